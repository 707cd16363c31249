/**
 * Runs a host's background work as loops that all stop together. An expected failure (a `StoreError`) is logged, and the loop
 * goes on. Any other error is a bug, and stops the process.
 */

import type { Clock } from "../../engine/clock.ts";
import { BusyError, CancelledError, StoreError } from "../../engine/errors.ts";
import type { Log } from "../../engine/log.ts";
import { JobBoard } from "./job-board.ts";
import { Retries } from "./retries.ts";
import type { Trouble } from "./trouble.ts";

const LOG_EVERY_MS = 10_000;
const LONGEST_REST_MS = 10_000;

export class Loops {
  readonly jobs: JobBoard;
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #stopping = new AbortController();
  readonly #running: Promise<void>[] = [];
  readonly #spawned = new Map<string, Promise<unknown>>();
  readonly #wakers = new Set<() => void>();
  readonly #loggedMs = new Map<string, number>();
  readonly #retries: Retries[] = [];

  constructor(clock: Clock, log: Log) {
    this.jobs = new JobBoard(clock);
    this.#clock = clock;
    this.#log = log;
  }

  get signal(): AbortSignal {
    return this.#stopping.signal;
  }

  /** Makes a `Retries` whose stuck chores show in `troubles`. */
  retries(firstMs: number, longestMs: number): Retries {
    const retries = new Retries(this.#clock, firstMs, longestMs);
    this.#retries.push(retries);
    return retries;
  }

  troubles(): Trouble[] {
    return this.#retries.flatMap((retries) => retries.troubles());
  }

  /** Runs `round` again and again, with a pause between. With `restsLonger`, a slow round takes at most a fifth of the time. */
  repeat(pauseMs: number, chore: string, round: () => Promise<unknown>, { restsLonger = false } = {}): void {
    const loop = async (): Promise<void> => {
      while (!this.signal.aborted) {
        const startMs = this.#clock.monotonicMs();
        await round().catch((error) => this.report(chore, error));
        const restMs = restsLonger ? Math.min(4 * (this.#clock.monotonicMs() - startMs), LONGEST_REST_MS) : 0;
        if (!this.signal.aborted) await this.#pause(Math.max(pauseMs, restMs));
      }
    };
    this.#running.push(loop());
  }

  /** Starts work that runs once, beside the loops, unless work of that name is still running. */
  spawn(chore: string, work: () => Promise<unknown>): void {
    if (this.#spawned.has(chore) || this.signal.aborted) return;
    const running = work()
      .catch((error) => this.report(chore, error))
      .finally(() => this.#spawned.delete(chore));
    this.#spawned.set(chore, running);
  }

  /** Waits until nothing that `spawn` has started is running. */
  async settled(): Promise<void> {
    while (this.#spawned.size > 0) await Promise.all(this.#spawned.values());
  }

  /** Logs a chore's failure, at most once every 10 seconds. A bug is rethrown, and stops the process. */
  report(chore: string, error: unknown): void {
    if (!(error instanceof StoreError)) throw error;
    if (error instanceof CancelledError || error instanceof BusyError) return;
    const nowMs = this.#clock.monotonicMs();
    if (nowMs - (this.#loggedMs.get(chore) ?? -LOG_EVERY_MS) < LOG_EVERY_MS) return;
    this.#loggedMs.set(chore, nowMs);
    this.#log.error({ cause: error.message }, `Could not ${chore}. It will be tried again.`);
  }

  /** Cancels the rounds under way, and waits for them. */
  async stop(): Promise<void> {
    this.#stopping.abort();
    for (const wake of this.#wakers) wake();
    await Promise.all(this.#running);
    await this.settled();
  }

  #pause(durationMs: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        cancel();
        this.#wakers.delete(wake);
        resolve();
      };
      const cancel = this.#clock.after(durationMs, wake);
      this.#wakers.add(wake);
    });
  }
}
