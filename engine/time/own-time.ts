/**
 * The time of a standalone host, which has nobody to ask. It compares the wall clock with the time that it last trusted, carried
 * forward by the monotonic clock and kept across restarts in the `clock` file. A wall clock that has leapt by more than a day is
 * believed only after an hour of running. That gives a time daemon or an operator the chance to set it right before anything is
 * destroyed by it.
 */
import type { Clock } from "../clock.ts";
import { Mutex } from "../concurrency/mutex.ts";
import type { Disk } from "../disk/disk.ts";
import { decodeDocument, encodeDocument } from "../disk/file-header.ts";
import { readWhole, replaceWhole } from "../disk/whole-file.ts";
import type { DriveSet } from "../drives/drive-set.ts";
import { DamageError, ignoreDiskError, keepDamage } from "../errors.ts";
import { clockPath } from "../file-names.ts";
import type { TimeSource } from "./store-time.ts";

const LEAP_MS = 24 * 3600_000;
const DOUBT_MS = 3600_000;
const SAVE_EVERY_MS = 10 * 60_000;

export interface Leap {
  /** How far the wall clock is ahead of the trusted time. It is negative for a clock that has gone back. */
  byMs: number;
  /** How much longer the host has to run before it believes the wall clock. */
  leftMs: number;
  /** True if the store has no `clock` file. The leap is then measured from its newest write, so it may only have been idle. */
  isGuessed: boolean;
}

export class OwnTime implements TimeSource {
  readonly #clock: Clock;
  readonly #disk: Disk;
  readonly #drives: DriveSet;
  readonly #saving = new Mutex();
  /** The trusted time minus the monotonic clock. */
  #offsetMs: number;
  #doubtSinceMs?: number;
  #isGuessed = false;
  #savedMs = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock, disk: Disk, drives: DriveSet) {
    this.#clock = clock;
    this.#disk = disk;
    this.#drives = drives;
    this.#offsetMs = clock.nowMs() - clock.monotonicMs();
  }

  /**
   * Loads the trusted time from the `clock` files. If there is none, it goes by `newestWriteMs`, which is 0 in an empty store.
   */
  async load(newestWriteMs: number): Promise<void> {
    const saved: number[] = [];
    await this.#drives.onEach(async ({ path }) => {
      const document = await readWhole(this.#disk, clockPath(path), 4096)
        .then((bytes) => decodeDocument<{ trustedMs: number }>("clock", bytes))
        .catch(keepDamage);
      if (!(document instanceof DamageError)) saved.push(document.trustedMs);
    });
    const wallMs = this.#clock.nowMs();
    this.#isGuessed = saved.length === 0;
    const trustedMs = this.#isGuessed ? Math.min(newestWriteMs || wallMs, wallMs) : Math.max(...saved);
    this.#offsetMs = trustedMs - this.#clock.monotonicMs();
    this.#trustedMs();
  }

  /**
   * Checks the wall clock, and now and then saves the trusted time, unless that is a guess. A serving host calls this every few
   * seconds, so that a leap is noticed when it happens.
   */
  keep(): Promise<void> {
    return this.#saving.run(async () => {
      const trustedMs = this.#trustedMs();
      if (this.#isGuessed || Math.abs(trustedMs - this.#savedMs) < SAVE_EVERY_MS) return;
      const bytes = encodeDocument("clock", { trustedMs });
      await this.#drives.onEach(({ path }) => replaceWhole(this.#disk, clockPath(path), bytes));
      this.#savedMs = trustedMs;
    });
  }

  /** The leap that is in doubt, or undefined while the wall clock is believed. */
  get leap(): Leap | undefined {
    const byMs = this.#clock.nowMs() - this.#trustedMs();
    if (this.#doubtSinceMs === undefined) return undefined;
    return { byMs, leftMs: this.#doubtSinceMs + DOUBT_MS - this.#clock.monotonicMs(), isGuessed: this.#isGuessed };
  }

  /** Believes the wall clock at once, because the operator has said that it is right. The next start believes it too. */
  async trustClock(): Promise<void> {
    this.#offsetMs = this.#clock.nowMs() - this.#clock.monotonicMs();
    // A full disk must not stop the merge that is about to free its space.
    await this.keep().catch(ignoreDiskError);
  }

  nowMs(): number {
    return this.#clock.nowMs();
  }

  reachedMs(): number {
    return Math.min(this.#trustedMs(), this.#clock.nowMs());
  }

  latestMs(): number {
    return Math.max(this.#trustedMs(), this.#clock.nowMs());
  }

  #trustedMs(): number {
    const [wallMs, monotonicMs] = [this.#clock.nowMs(), this.#clock.monotonicMs()];
    const carriedMs = Math.floor(monotonicMs + this.#offsetMs);
    if (Math.abs(wallMs - carriedMs) > LEAP_MS) {
      this.#doubtSinceMs ??= monotonicMs;
      if (monotonicMs - this.#doubtSinceMs < DOUBT_MS) return carriedMs;
    }
    this.#offsetMs = wallMs - monotonicMs;
    this.#doubtSinceMs = undefined;
    this.#isGuessed = false;
    return wallMs;
  }
}
