/** What each member tells the host that has been asked for `status`, so that one verdict covers what only that member can see. */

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
  };
}
