/**
 * Decides when a background chore that has failed is tried again, and which failures `status` reports. The wait doubles after
 * each failure, up to a limit.
 */

import type { Clock } from "../../engine/clock.ts";
import { CancelledError, StoreError } from "../../engine/errors.ts";
import type { Trouble } from "./trouble.ts";

/** A chore that fails quickly is retried at least this often, so that it resumes soon after the cause is gone. */
const CHEAP_WAIT_MS = 10_000;
/** A chore that fails slowly may wait this many times as long as its attempt took, so that attempts use little of the time. */
const WAIT_PER_ATTEMPT = 10;
/** `status` reports a chore once it has failed for this long, and for as long as `isDue` is still called for it. */
const STUCK_MS = 5000;

interface Failed {
  sinceMs: number;
  atMs: number;
  askedMs: number;
  waitMs: number;
  cause?: string;
}

/** Tracks failed chores by name. A chore's name completes the sentence "Could not ...". */
export class Retries {
  readonly #clock: Clock;
  readonly #firstMs: number;
  readonly #longestMs: number;
  readonly #failed = new Map<string, Failed>();

  constructor(clock: Clock, firstMs: number, longestMs: number) {
    this.#clock = clock;
    this.#firstMs = firstMs;
    this.#longestMs = longestMs;
  }

  isDue(chore: string): boolean {
    const failed = this.#failed.get(chore);
    if (!failed) return true;
    failed.askedMs = this.#clock.monotonicMs();
    return failed.askedMs - failed.atMs >= failed.waitMs;
  }

  /** Records an outcome without reporting it, for a chore whose failure `status` shows in some other way. */
  note(chore: string, hasSucceeded: boolean): void {
    if (hasSucceeded) this.#failed.delete(chore);
    else this.#fail(chore, this.#longestMs);
  }

  /** Runs the chore and records its outcome. A failure is rethrown. */
  async attempt<T>(chore: string, action: () => Promise<T> | T): Promise<T> {
    const startMs = this.#clock.monotonicMs();
    try {
      const result = await action();
      this.#failed.delete(chore);
      return result;
    } catch (error) {
      const limitMs = Math.max(CHEAP_WAIT_MS, WAIT_PER_ATTEMPT * (this.#clock.monotonicMs() - startMs));
      if (error instanceof StoreError && !(error instanceof CancelledError)) this.#fail(chore, limitMs, error.message);
      throw error;
    }
  }

  /** Returns at most one trouble, which stands for all the chores that are stuck. */
  troubles(): Trouble[] {
    const nowMs = this.#clock.monotonicMs();
    const stuck = [...this.#failed].filter(
      ([, { sinceMs, atMs, askedMs, cause }]) => cause && atMs - sinceMs >= STUCK_MS && nowMs - askedMs < STUCK_MS,
    );
    if (stuck.length === 0) return [];
    const [[chore, { cause }]] = stuck;
    const others = stuck.length > 1 ? ` Other background jobs that keep failing: ${stuck.length - 1}.` : "";
    return [
      {
        problem: `Could not ${chore}: ${cause}${others}`,
        next: "Remove the cause. Background jobs are tried again by themselves.",
      },
    ];
  }

  #fail(chore: string, limitMs: number, cause?: string): void {
    const [before, atMs] = [this.#failed.get(chore), this.#clock.monotonicMs()];
    const waitMs = before ? Math.min(2 * before.waitMs, this.#longestMs, limitMs) : this.#firstMs;
    this.#failed.set(chore, { sinceMs: before?.sinceMs ?? atMs, atMs, askedMs: atMs, waitMs, cause });
  }
}
