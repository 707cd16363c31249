/** What each member tells the host that has been asked for `status`, so that one verdict covers what only that member can see. */
import type { HostReport } from "../../host/host-report.ts";
import type { Member } from "../member.ts";
import { BEHIND_MS } from "../missed-writes.ts";

/** One lost message is no partition. */
const SILENT_MS = 2000;

export interface MemberReport extends HostReport {
  /** For each member, the groups in which writes through this one have lacked that copy for seconds. */
  missed: number[][];
  /** See `Levelling.uncompared`. */
  uncompared: number[];
  /** The members that it cannot reach, and those that leave its writes unanswered for seconds. */
  unheard: number[];
  slow: number[];
}

export function reportOf(
  { store, membership, remotes, missed, levelling, handover }: Member,
  host: HostReport,
): MemberReport {
  const nowMs = store.options.clock.monotonicMs();
  return {
    ...host,
    troubles: [...host.troubles, ...levelling.troubles(), ...handover.troubles()],
    missed: membership.map.members.map((_, member) => missed.overdueOf(member)),
    uncompared: levelling.uncompared,
    unheard: membership.inUse.filter((member) => nowMs - (remotes[member]?.silentSinceMs ?? nowMs) >= SILENT_MS),
    slow: membership.inUse.filter((member) => (remotes[member]?.writeWaitedMs ?? 0) >= BEHIND_MS),
  };
}
