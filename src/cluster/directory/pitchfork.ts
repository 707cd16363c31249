import type { Clock } from "../../../engine/clock.ts";
import type { Health } from "../health.ts";
import type { ClusterMap } from "../membership/cluster-map.ts";
import { groupsShortOf } from "./map-changes.ts";

/** A restart, or one slow answer, changes nothing. */
const PROBES_TO_BELIEVE = 4;

/** Judges the members by their probes. Two hosts that think they run it do no harm, since only one's change of the map gets in. */
export class Pitchfork {
  readonly #clock: Clock;
  readonly #evacuateAfterMs: number;
  /** For each member: its last probe, and how many in a row have been as good or as bad. */
  readonly #runs: { health: Health; count: number }[] = [];
  /** When this process first saw each fault, by its monotonic clock. */
  readonly #markedMs = new Map<number, number>();

  constructor(clock: Clock, evacuateAfterMs: number) {
    this.#clock = clock;
    this.#evacuateAfterMs = evacuateAfterMs;
  }

  note(member: number, health: Health): void {
    const last = this.#runs[member];
    this.#runs[member] = { health, count: last && !last.health.problem === !health.problem ? last.count + 1 : 1 };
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
      // One that does not answer is needed until its shards have been made again.
      const isMadeUpFor =
        isSure(member) && members.every((other, at) => other.role === "removed" || !this.healthOf(at)?.lacksShards);
      entry.hasShards = this.healthOf(member)?.hasShards ?? (entry.hasShards && !isMadeUpFor);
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
}
