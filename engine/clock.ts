/** Time, behind an interface so that tests can skew it and need not wait for it. */
export interface Clock {
  nowMs(): number;
  /** With 0, lets waiting requests run. */
  sleep(durationMs: number): Promise<void>;
  /** Returns how to call it off. */
  after(durationMs: number, action: () => void): () => void;
}

export const systemClock: Clock = {
  nowMs: () => Date.now(),
  sleep: (durationMs) =>
    new Promise((resolve) => (durationMs > 0 ? setTimeout(resolve, durationMs) : setImmediate(resolve))),
  after(durationMs, action) {
    const timer = setTimeout(action, durationMs);
    return () => clearTimeout(timer);
  },
};
