/**
 * Pitchfork judges the members by their answers to health probes. After several failed probes in a row it marks a member as
 * failing, which keeps new blobs away from it, and after `evacuateAfterMs` it has the member's groups moved elsewhere. It holds
 * back if the unhealthy members that hold groups are in more than one zone, or if a mark would leave a group without a majority.
 * Two hosts that both run it do no harm, since only one of two competing changes to the map succeeds.
 */

import type { Clock } from "../../../engine/clock.ts";
import type { ClusterMap, MemberEntry } from "../map/cluster-map.ts";
import { isStaying } from "../map/cluster-map.ts";
import type { Health } from "../wire/calls.ts";
import { groupsShortOf } from "./map-changes.ts";

/** How many probes in a row must agree, so that a restart or one slow answer changes nothing. */
const PROBES_TO_BELIEVE = 4;

export class Pitchfork {
  readonly #clock: Clock;
  readonly #evacuateAfterMs: number;
  /** For each member: its last probe, the epoch in which that was sent, and how many probes in a row have had that outcome. */
  readonly #runs: { health: Health; epoch: number; count: number }[] = [];
  /** When this process first saw each fault, by its monotonic clock. */
  readonly #markedMs = new Map<number, number>();

  constructor(clock: Clock, evacuateAfterMs: number) {
    this.#clock = clock;
    this.#evacuateAfterMs = evacuateAfterMs;
  }

  note(member: number, health: Health, epoch = 0): void {
    const last = this.#runs[member];
    this.#runs[member] = {
      health,
      epoch,
      count: last && !last.health.problem === !health.problem ? last.count + 1 : 1,
    };
  }

  healthOf(member: number): Health | undefined {
    return this.#runs[member]?.health;
  }

  /** Marks failing members read-only, has them evacuated in time, and clears those that are well again. */
  judge(map: ClusterMap): void {
    const { members } = map;
    const isSure = (member: number): boolean => (this.#runs[member]?.count ?? 0) >= PROBES_TO_BELIEVE;
    for (const [member, entry] of members.entries()) {
      if (entry.fault && isSure(member) && !this.healthOf(member)?.problem) {
        map.isBalancing ||= entry.fault.isEvacuating;
        entry.fault = null;
      }
      if (!entry.fault) this.#markedMs.delete(member);
      entry.hasShards = this.#mayHaveShards(map, member, isSure(member));
    }

    const holders = new Set(map.replicas.flat());
    map.shardHosts = Math.max(
      0,
      ...Array.from(
        holders,
        (member) => this.healthOf(member)?.shardHosts ?? (this.#runs[member] ? 0 : map.shardHosts),
      ),
    );
    const unwell = [...members.keys()].filter(
      (member) => members[member].role !== "removed" && (members[member].fault || this.healthOf(member)?.problem),
    );
    // Failures in two zones may be a fault of this host's own network, or a problem that copying would make worse.
    const isOneDomain =
      new Set(unwell.filter((member) => holders.has(member)).map((member) => members[member].zone)).size <= 1;
    for (const member of unwell.filter((each) => isSure(each) && (isOneDomain || !holders.has(each)))) {
      const entry = members[member];
      if (
        !entry.fault &&
        groupsShortOf(map, (other) => other !== entry && !other.fault).some((group) =>
          map.replicas[group].includes(member),
        )
      )
        continue;
      entry.fault ??= { reason: this.healthOf(member)?.problem ?? "", isEvacuating: false };
      const markedMs = this.#markedMs.get(member) ?? this.#clock.monotonicMs();
      this.#markedMs.set(member, markedMs);
      if (this.#clock.monotonicMs() - markedMs >= this.#evacuateAfterMs) entry.fault.isEvacuating = true;
    }
  }

  /**
   * Whether warm versions may still need the member. A leaving member is removed once this is false, so only answers to probes
   * of the current epoch count: whoever gave one knew that the member is leaving, and will put no shard there. A member that
   * does not answer is needed until every staying member has said that no warm version lacks a shard. `draft` is the map of
   * the next epoch.
   */
  #mayHaveShards(draft: ClusterMap, member: number, isSure: boolean): boolean {
    const entry = draft.members[member];
    const said = this.healthOf(member)?.hasShards;
    if (isStaying(entry) || said) return said ?? entry.hasShards;
    const isCurrent = (at: number): boolean => this.#runs[at]?.epoch === draft.epoch - 1;
    if (said === false) return entry.hasShards && !isCurrent(member);
    const hasAll = (other: MemberEntry, at: number): boolean =>
      other.role === "removed" || (isCurrent(at) && !(this.healthOf(at)?.lacksShards ?? isStaying(other)));
    return entry.hasShards && !(isSure && draft.members.every(hasAll));
  }
}
