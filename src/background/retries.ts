/** Background work that has failed: when each chore is tried again, and which of them `status` has to name. */
import type { Clock } from "../../engine/clock.ts";
import { CancelledError, StoreError } from "../../engine/errors.ts";
import type { Trouble } from "./trouble.ts";

/** A chore that fails quickly is tried at least this often, so that it goes on soon after its cause is gone. */
const CHEAP_WAIT_MS = 10_000;
/** One that fails slowly takes at most a tenth of the time. */
const WAIT_PER_ATTEMPT = 10;
/** A chore is named once it has failed for this long, and for as long as it is still asked about. */
const STUCK_MS = 5000;

interface Failed {
  sinceMs: number;
  atMs: number;
  askedMs: number;
  waitMs: number;
  cause?: string;
}

/** A chore's name completes the sentence "Could not ...". After each failure it waits twice as long as the time before. */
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

  /** For a chore whose failure `status` shows in some other way. */
  note(chore: string, hasSucceeded: boolean): void {
    if (hasSucceeded) this.#failed.delete(chore);
    else this.#fail(chore, this.#longestMs);
  }

  /** Runs the chore and notes its outcome. A failure is thrown on. */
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

  /** At most one, which stands for all the chores that are stuck. */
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
