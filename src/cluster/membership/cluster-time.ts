/**
 * The time that the members of a cluster agree on. Each answer from a member carries its wall clock, which is kept as an offset
 * from this host's monotonic clock. A message's delay only makes a reading too early, so a time that a majority of readings has
 * reached has truly been reached on those hosts.
 *
 * A host goes by its own clock while that is within a minute of the agreed time, and by the agreed time otherwise.
 */
import type { Clock } from "../../../engine/clock.ts";
import type { TimeSource } from "../../../engine/time/store-time.ts";

/** Clocks that are this close agree. */
export const CLOCK_TOLERANCE_MS = 60_000;
/** A reading older than this is not used by `reachedMs`, which decides what may be destroyed. A slower answer is ignored. */
const FRESH_MS = 5000;
/** A smaller change in a clock is not worth a new vote. */
const JITTER_MS = 1500;

interface Reading {
  offsetMs: number;
  atMs: number;
  /** The reading agreed with the majority in the last vote. Only such a reading keeps counting while its member is silent. */
  agrees: boolean;
}

export interface Electorate {
  /** The other members that have not been removed. */
  others(): readonly number[];
  /** The time of the highest stamp that this host has seen. */
  newestStampMs(): number;
}

export class ClusterTime implements TimeSource {
  readonly #clock: Clock;
  readonly #electorate: Electorate;
  readonly #readings = new Map<number, Reading>();
  #ownOffsetMs = Number.NaN;
  #agreedOffsetMs?: number;
  /** Undefined while this host goes by its own clock. */
  #usedOffsetMs?: number;
  #votedAtMs = 0;

  constructor(clock: Clock, electorate: Electorate) {
    this.#clock = clock;
    this.#electorate = electorate;
  }

  /** Takes a member's clock from its answer to a message that was sent at `sentAtMs`, by the monotonic clock. */
  hear(member: number, wallMs: number, sentAtMs: number): void {
    const atMs = this.#clock.monotonicMs();
    if (atMs - sentAtMs > FRESH_MS) return;
    const before = this.#readings.get(member);
    const offsetMs = wallMs - atMs;
    this.#readings.set(member, { offsetMs, atMs, agrees: before?.agrees ?? false });
    if (!before || Math.abs(before.offsetMs - offsetMs) > JITTER_MS || atMs - this.#votedAtMs > JITTER_MS) this.#vote();
  }

  /** False while no two clocks are known to agree, or those that do are no majority of the known ones. */
  get isAgreed(): boolean {
    this.nowMs();
    return this.#agreedOffsetMs !== undefined;
  }

  /** Whether some other member's clock counts in the choice of the time. */
  get hasWitness(): boolean {
    return this.#counted().length > 0;
  }

  /**
   * How far a member's clock is ahead of the cluster's time, or undefined if it has not been read lately. Pass undefined for
   * this host's own clock.
   */
  offsetMsOf(member: number | undefined): number | undefined {
    this.nowMs();
    const offsetMs = member === undefined ? this.#ownOffsetMs : this.#fresh(member)?.offsetMs;
    const clusterOffsetMs = this.#agreedOffsetMs ?? this.#usedOffsetMs ?? this.#ownOffsetMs;
    return offsetMs === undefined ? undefined : Math.round(offsetMs - clusterOffsetMs);
  }

  nowMs(): number {
    const wallMs = this.#clock.nowMs();
    const monotonicMs = this.#clock.monotonicMs();
    if (!(Math.abs(wallMs - monotonicMs - this.#ownOffsetMs) <= JITTER_MS)) this.#vote();
    return this.#usedOffsetMs === undefined ? wallMs : Math.floor(monotonicMs + this.#usedOffsetMs);
  }

  reachedMs(): number {
    const nowMs = this.nowMs();
    const others = this.#electorate.others();
    const offsets = [this.#ownOffsetMs, ...others.flatMap((member) => this.#fresh(member)?.offsetMs ?? [])];
    const reached = offsets.sort((a, b) => b - a).at(Math.floor((others.length + 1) / 2));
    return reached === undefined ? 0 : Math.min(nowMs, Math.floor(this.#clock.monotonicMs() + reached));
  }

  latestMs(): number {
    const nowMs = this.nowMs();
    if (this.#agreedOffsetMs !== undefined) return nowMs;
    const offsetMs = Math.max(this.#ownOffsetMs, ...this.#counted().map((reading) => reading.offsetMs));
    return Math.max(nowMs, Math.floor(this.#clock.monotonicMs() + offsetMs), this.#electorate.newestStampMs());
  }

  #fresh(member: number): Reading | undefined {
    const reading = this.#readings.get(member);
    return reading && this.#clock.monotonicMs() - reading.atMs <= FRESH_MS ? reading : undefined;
  }

  #counted(): Reading[] {
    return this.#electorate.others().flatMap((member) => {
      const reading = this.#readings.get(member);
      return reading && (reading.agrees || this.#fresh(member)) ? [reading] : [];
    });
  }

  #vote(): void {
    const monotonicMs = this.#clock.monotonicMs();
    this.#votedAtMs = monotonicMs;
    this.#ownOffsetMs = this.#clock.nowMs() - monotonicMs;
    const counted = this.#counted();
    const offsets = [this.#ownOffsetMs, ...counted.map(({ offsetMs }) => offsetMs)].sort((a, b) => a - b);
    const isNear = (a: number, b: number): boolean => Math.abs(a - b) <= CLOCK_TOLERANCE_MS;
    const median = offsets[(offsets.length - 1) >> 1];
    const near = offsets.filter((offsetMs) => isNear(offsetMs, median)).length;
    const isAgreed = near >= 2 && 2 * near > offsets.length;
    this.#agreedOffsetMs = isAgreed ? median : undefined;
    for (const reading of counted) reading.agrees = isAgreed && isNear(reading.offsetMs, median);

    // With no majority, the clock that is closest to the newest write is the most likely to be right.
    const newest = this.#electorate.newestStampMs() - monotonicMs;
    const best = isAgreed ? median : offsets.reduce((a, b) => (Math.abs(b - newest) < Math.abs(a - newest) ? b : a));
    this.#usedOffsetMs = isNear(this.#ownOffsetMs, best) ? undefined : best;
  }
}
