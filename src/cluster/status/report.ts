/** What each member tells the host that has been asked for `status`, so that one verdict covers what only that member can see. */

import { marginsOf } from "../../../engine/warm/sites.ts";
import type { HostReport } from "../../health/host-report.ts";
import { BEHIND_MS } from "../node/missed-writes.ts";
import type { MemberReport } from "../wire/calls.ts";
import type { Observed } from "./observed.ts";

/** How long a member must be silent to be reported as unreachable, so that one lost message is not taken for a partition. */
const SILENT_MS = 2000;

export function reportOf(
  { store, membership, remotes, missed, antiEntropy, handover }: Observed,
  host: HostReport,
): MemberReport {
  const nowMs = store.clock.monotonicMs();
  return {
    ...host,
    troubles: [...host.troubles, ...antiEntropy.troubles(), ...handover.troubles()],
    missed: membership.map.members.map((_, member) => missed.overdueOf(member)),
    uncompared: antiEntropy.uncompared,
    unheard: membership.inUse.filter((member) => nowMs - (remotes[member]?.silentSinceMs ?? nowMs) >= SILENT_MS),
    slow: membership.inUse.filter((member) => (remotes[member]?.writeWaitedMs ?? 0) >= BEHIND_MS),
    ...siteReportOf({ store, membership }),
  };
}

function siteReportOf({
  store: { warm },
  membership,
}: Pick<Observed, "store" | "membership">): Pick<MemberReport, "warmHostsPerSite" | "keyless"> {
  const versions = warm.map.sites.length > 0 ? membership.held.flatMap((group) => warm.versionsOf(group)) : [];
  if (versions.length === 0) return {};
  const keyless = [...new Set(versions.filter((version) => warm.lacksKeys(version)).map(({ group }) => group))];
  if (!versions.every(({ spansSites }) => spansSites)) return { warmHostsPerSite: null, keyless };
  const spares = versions.map((version) => {
    const valid = warm.map.copiesOf(version).filter(({ isDamaged }) => !isDamaged);
    const { hosts, hostsPerSite } = marginsOf(version, valid);
    // Once a part is lost, the version's own margin is that of the weaker of the other two.
    return Math.max(0, hostsPerSite < 0 ? hosts : hostsPerSite);
  });
  return { warmHostsPerSite: spares.reduce((least, spare) => Math.min(least, spare)), keyless };
}
