/** This machine's clocks, behind an interface so that tests can skew them and need not wait. */
export interface Clock {
  /** The wall clock, which may be wrong and may jump. Stamps and expiry go by `StoreTime`, which checks it. */
  nowMs(): number;
  /** For durations. It never jumps, and its origin means nothing. */
  monotonicMs(): number;
  /** With 0, lets waiting requests run. */
  sleep(durationMs: number): Promise<void>;
  /** Returns how to call it off. */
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
