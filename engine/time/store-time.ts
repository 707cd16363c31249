/**
 * The time that a store goes by. No wall clock is trusted alone, so there are three answers to "what time is it", and they differ
 * only while a clock is in doubt. Each errs on the side that keeps data.
 */

export interface TimeSource {
  /** The best estimate. New stamps carry it, and reads hide what has expired by it, which can be undone. */
  nowMs(): number;
  /** A time that has surely been reached, or 0. Nothing may be destroyed for its age or its expiry by any later time. */
  reachedMs(): number;
  /** The latest that the time may be. */
  latestMs(): number;
}

export class StoreTime {
  /** A store starts with its own clock, and a cluster puts the members' agreed time in its place. */
  source: TimeSource;

  constructor(source: TimeSource) {
    this.source = source;
  }

  /** See `TimeSource`. */
  nowMs(): number {
    return this.source.nowMs();
  }

  /** See `TimeSource`. */
  reachedMs(): number {
    return this.source.reachedMs();
  }

  /** See `TimeSource`. */
  latestMs(): number {
    return this.source.latestMs();
  }

  /** When a blob that is written now expires. A clock that is behind must not shorten its life. */
  expiryOf(ttlMs: number): number {
    return this.source.latestMs() + ttlMs;
  }
}
