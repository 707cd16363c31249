/**
 * Slows clients' writes down while they arrive faster than merges empty the hot tier. The more needles are hot, the longer each new
 * one takes, so the rate settles at what the merges can do, and the merges get the CPU that the writes leave. No write is refused.
 *
 * It acts only while a merge is under way, or a compaction that the next merge has to wait for. If merges cannot run,
 * slowing the writes down would help nobody.
 */
import type { Clock } from "../clock.ts";

/** Writes are slowed from the first of these numbers of hot needles, and are at their slowest at the second. */
const [FREE_NEEDLES, MOST_NEEDLES] = [400_000, 490_000];
const SLOWEST_MS_PER_NEEDLE = 4;
/** Clients commonly give up after 30 seconds. */
export const MOST_CLIENT_WAIT_MS = 20_000;
/** A waiting write looks this often whether a merge has made room. */
const LONGEST_NAP_MS = 100;
/** The throttle stays on for this long after such work, which covers the pause before the next merge. */
const LINGER_MS = 1000;

/** The time that each new needle takes when that many are hot. */
export function msPerNeedleAt(hotNeedles: number): number {
  const excess = Math.min(1, Math.max(0, hotNeedles - FREE_NEEDLES) / (MOST_NEEDLES - FREE_NEEDLES));
  return SLOWEST_MS_PER_NEEDLE * excess ** 4;
}

export class Throttle {
  readonly #clock: Clock;
  readonly #countHot: () => number;
  #running = 0;
  #onUntilMs = 0;
  /** The writes form one queue. These count the needles that have joined it, and those that have had their time. */
  #queuedNeedles = 0;
  #servedNeedles = 0;
  #servedAtMs = 0;
  #counted = { atMs: Number.NEGATIVE_INFINITY, needles: 0 };

  constructor(clock: Clock, countHot: () => number) {
    this.#clock = clock;
    this.#countHot = countHot;
  }

  /** Runs a merge or a compaction that writes should make way for. `hasWorked` is false for one that found nothing to do. */
  async during<T>(work: () => Promise<T>, hasWorked: (result: T) => boolean = () => true): Promise<T> {
    this.#running++;
    try {
      const result = await work();
      if (hasWorked(result)) this.#onUntilMs = this.#clock.monotonicMs() + LINGER_MS;
      return result;
    } finally {
      this.#running--;
    }
  }

  /** Returns a promise if a write of that many needles should wait. It resolves after `mostWaitMs` at the latest. */
  admit(needles: number, mostWaitMs: number): Promise<void> | undefined {
    const msPerNeedle = this.#serve();
    if (msPerNeedle === 0) return undefined;
    this.#queuedNeedles += needles;
    const waitMs = (this.#queuedNeedles - this.#servedNeedles) * msPerNeedle;
    return waitMs >= 1 ? this.#wait(needles, this.#clock.monotonicMs() + mostWaitMs) : undefined;
  }

  async #wait(needles: number, deadlineMs: number): Promise<void> {
    const place = this.#queuedNeedles;
    for (;;) {
      const msPerNeedle = this.#serve();
      const waitMs = (place - this.#servedNeedles) * msPerNeedle;
      const leftMs = deadlineMs - this.#clock.monotonicMs();
      if (waitMs < 1) return;
      if (leftMs <= 0) break;
      await this.#clock.sleep(Math.min(waitMs, LONGEST_NAP_MS, Math.ceil(leftMs)));
    }
    // Later writes must not wait for needles that have gone ahead.
    this.#servedNeedles += Math.min(needles, place - this.#servedNeedles);
  }

  /** Moves the queue on by the time that has passed, and returns the time that a needle takes now. */
  #serve(): number {
    const nowMs = this.#clock.monotonicMs();
    const isOn = this.#running > 0 || nowMs <= this.#onUntilMs;
    // Counting takes a pass over the groups.
    if (isOn && nowMs - this.#counted.atMs >= 10) this.#counted = { atMs: nowMs, needles: this.#countHot() };
    const msPerNeedle = isOn ? msPerNeedleAt(this.#counted.needles) : 0;
    const served = msPerNeedle > 0 ? (nowMs - this.#servedAtMs) / msPerNeedle : Number.POSITIVE_INFINITY;
    this.#servedNeedles = Math.min(this.#queuedNeedles, this.#servedNeedles + served);
    this.#servedAtMs = nowMs;
    return msPerNeedle;
  }
}
