import type { Clock } from "../clock.ts";
import { CancelledError } from "../errors.ts";
import { Mutex } from "./mutex.ts";

/** How the owner of a long job watches, slows and stops it. */
export interface JobControl {
  /** The job's rate limit. Absent or 0 means no limit. */
  bytesPerSecond?: number;
  signal?: AbortSignal;
  /** Is called with the number of bytes done since the previous call. */
  onBytes?(bytes: number): void;
}

/** A long job calls this after each piece of work. It may wait, and throws once the job is cancelled. */
export type Pace = (bytes: number) => Promise<void>;

const LONGEST_NAP_MS = 100;

export function createPace(clock: Clock, { bytesPerSecond, signal, onBytes }: JobControl): Pace {
  let lastMs = clock.monotonicMs();
  let owedMs = 0;
  const turn = new Mutex();
  const pace: Pace = async (bytes) => {
    onBytes?.(bytes);
    if (bytesPerSecond) {
      owedMs += (bytes * 1000) / bytesPerSecond - (clock.monotonicMs() - lastMs);
      while (owedMs >= 1 && !signal?.aborted) {
        const napMs = Math.min(owedMs, LONGEST_NAP_MS);
        await clock.sleep(napMs);
        owedMs -= napMs;
      }
      owedMs = Math.max(0, owedMs);
      lastMs = clock.monotonicMs();
    }
    await clock.sleep(0);
    if (signal?.aborted) throw new CancelledError("The job was stopped before it was done.");
  };
  // Calls take turns, because concurrent callers would sleep off the same debt together and exceed the rate.
  return bytesPerSecond ? (bytes) => turn.run(() => pace(bytes)) : pace;
}
