import type { Clock } from "../../engine/clock.ts";

/** Chores that have failed, by name. Each waits twice as long as the time before. */
export class Retries {
  readonly #clock: Clock;
  readonly #firstMs: number;
  readonly #longestMs: number;
  readonly #failed = new Map<string, { atMs: number; waitMs: number }>();

  constructor(clock: Clock, firstMs: number, longestMs: number) {
    this.#clock = clock;
    this.#firstMs = firstMs;
    this.#longestMs = longestMs;
  }

  isDue(chore: string): boolean {
    const failed = this.#failed.get(chore);
    return !failed || this.#clock.monotonicMs() - failed.atMs >= failed.waitMs;
  }

  note(chore: string, hasSucceeded: boolean): void {
    const before = this.#failed.get(chore);
    if (hasSucceeded) this.#failed.delete(chore);
    else
      this.#failed.set(chore, {
        atMs: this.#clock.monotonicMs(),
        waitMs: before ? Math.min(2 * before.waitMs, this.#longestMs) : this.#firstMs,
      });
  }
}
