/** Time, behind an interface so that tests can skew it and need not wait for it. */
export interface Clock {
  nowMs(): number;
  /** With 0, lets waiting requests run. */
  sleep(durationMs: number): Promise<void>;
}

export const systemClock: Clock = {
  nowMs: () => Date.now(),
  sleep: (durationMs) =>
    new Promise((resolve) => (durationMs > 0 ? setTimeout(resolve, durationMs) : setImmediate(resolve))),
};
