import type { Clock } from "../clock.ts";
import { CancelledError } from "../errors.ts";
import { Mutex } from "./mutex.ts";

/** How the owner of a long job watches, slows and stops it. */
export interface JobControl {
  /** Absent or 0 means no limit. */
  bytesPerSecond?: number;
  signal?: AbortSignal;
  /** Told how many more bytes are done. */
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
  // Callers that waited side by side would each be let off the same debt.
  return bytesPerSecond ? (bytes) => turn.run(() => pace(bytes)) : pace;
}
