/**
 * Reads cached records again before they expire, for a while after their last use. With sites, reading one takes a round trip to
 * another site, which a request would otherwise pay on top of its own.
 */
import type { Clock } from "../../engine/clock.ts";

const EVERY_MS = 400;
const KEPT_MS = 15 * 60_000;
const MOST_KEPT = 128;

interface Kept {
  usedAtMs: number;
  isReading: boolean;
  renew(): Promise<boolean>;
}

export class ReadAhead {
  readonly #clock: Clock;
  readonly #isWanted: () => boolean;
  readonly #kept = new Map<string, Kept>();
  #isTicking = false;

  constructor(clock: Clock, isWanted: () => boolean) {
    this.#clock = clock;
    this.#isWanted = isWanted;
  }

  noteUse(key: string, atMs: number): void {
    const kept = this.#kept.get(key);
    if (kept) kept.usedAtMs = atMs;
  }

  /** Calls `renew` regularly, until it fails or returns false. Beyond the bound, the key that was added first makes room. */
  keep(key: string, renew: Kept["renew"]): void {
    if (!this.#isWanted()) return;
    this.#kept.set(key, { usedAtMs: this.#clock.monotonicMs(), isReading: false, renew });
    if (this.#kept.size > MOST_KEPT) this.#kept.delete(this.#kept.keys().next().value as string);
    if (!this.#isTicking) this.#clock.after(EVERY_MS, () => this.#tick());
    this.#isTicking = true;
  }

  #tick(): void {
    if (!this.#isWanted()) this.#kept.clear();
    for (const [key, kept] of this.#kept) {
      if (this.#clock.monotonicMs() - kept.usedAtMs > KEPT_MS) this.#kept.delete(key);
      else if (!kept.isReading) void this.#renew(key, kept);
    }
    this.#isTicking = this.#kept.size > 0;
    if (this.#isTicking) this.#clock.after(EVERY_MS, () => this.#tick());
  }

  async #renew(key: string, kept: Kept): Promise<void> {
    kept.isReading = true;
    // The next request reads the record itself, and reports what is wrong.
    const isRenewed = await kept.renew().catch(() => false);
    kept.isReading = false;
    if (!isRenewed && this.#kept.get(key) === kept) this.#kept.delete(key);
  }
}
