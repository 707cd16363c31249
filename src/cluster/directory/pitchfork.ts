import type { Clock } from "../../../engine/clock.ts";
import type { ClusterMap, MemberEntry } from "../map/cluster-map.ts";
import { isStaying } from "../map/cluster-map.ts";
import type { Health } from "../wire/calls.ts";
import { groupsShortOf } from "./map-changes.ts";

/** A restart, or one slow answer, changes nothing. */
const PROBES_TO_BELIEVE = 4;

/** Judges the members by their probes. Two hosts that think they run it do no harm, since only one's change of the map gets in. */
export class Pitchfork {
  readonly #clock: Clock;
  readonly #evacuateAfterMs: number;
  /** For each member: its last probe, the epoch in which that was sent, and how many in a row have been as good or as bad. */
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
    // Failures in two domains may be this host's own view, or something that copying would make worse.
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
   * A member that is to go is removed once this is false, so only answers to probes of the present epoch count. Whoever gave one knew
   * that the member is leaving, and will put no shard there. One that does not answer is needed until every member that stays has said
   * that no warm version lacks a shard. `draft` is the map of the next epoch.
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
