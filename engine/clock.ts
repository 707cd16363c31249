/** This machine's clocks, behind an interface so that tests can skew them and need not wait. */
export interface Clock {
  /** The wall clock, which may be wrong and may jump. Stamps and expiry go by `StoreTime`, which checks it. */
  nowMs(): number;
  /** A clock for measuring durations. It never jumps, and its origin means nothing. */
  monotonicMs(): number;
  /** A sleep of 0 ms yields to the event loop, so that waiting requests can run. */
  sleep(durationMs: number): Promise<void>;
  /** Runs `action` after the delay. Returns a function that cancels the timer. */
  after(durationMs: number, action: () => void): () => void;
}

export const systemClock: Clock = {
  nowMs: () => Date.now(),
  monotonicMs: () => performance.now(),
  sleep: (durationMs) =>
    new Promise((resolve) => (durationMs > 0 ? setTimeout(resolve, durationMs) : setImmediate(resolve))),
  after(durationMs, action) {
    const timer = setTimeout(action, durationMs);
    return () => clearTimeout(timer);
  },
};
