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
const SLOWEST_MS_PER_NEEDLE = 1;
const MOST_WAIT_MS = 2000;
/** The throttle stays on for this long after such work, which covers the pause before the next merge. */
const LINGER_MS = 1000;

export class Throttle {
  readonly #clock: Clock;
  readonly #countHot: () => number;
  #running = 0;
  #onUntilMs = 0;
  /** When the writes that have been let in so far have had their time. */
  #freeAtMs = 0;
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

  /** Returns a promise if a write of that many needles should wait. */
  admit(needles: number): Promise<void> | undefined {
    const nowMs = this.#clock.monotonicMs();
    if (this.#running === 0 && nowMs > this.#onUntilMs) return undefined;
    // Counting takes a pass over the groups.
    if (nowMs - this.#counted.atMs >= 10) this.#counted = { atMs: nowMs, needles: this.#countHot() };
    const excess = Math.min(1, (this.#counted.needles - FREE_NEEDLES) / (MOST_NEEDLES - FREE_NEEDLES));
    if (excess <= 0) return undefined;
    const costMs = needles * SLOWEST_MS_PER_NEEDLE * excess ** 2;
    this.#freeAtMs = Math.min(Math.max(this.#freeAtMs, nowMs) + costMs, nowMs + MOST_WAIT_MS);
    return this.#freeAtMs - nowMs >= 1 ? this.#clock.sleep(this.#freeAtMs - nowMs) : undefined;
  }
}
