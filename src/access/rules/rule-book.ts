/**
 * One thread's copy of the access rules, by which requests are decided without a read. While requests come, it asks the host for a
 * newer edition a few times a second. A request waits for that only if the copy is too old, as after a quiet time, or if another thread has
 * changed the rules. A host that cannot read the rules goes on with the newest that it has seen, because otherwise the loss of one
 * group would refuse every blob.
 */

import type { Clock } from "../../../engine/clock.ts";
import { Gauge } from "../../../engine/concurrency/gauges.ts";
import { Mutex } from "../../../engine/concurrency/mutex.ts";
import { within } from "../../../engine/concurrency/patience.ts";
import { StoreError } from "../../../engine/errors.ts";
import { type Stamp, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import { Rules } from "./rules.ts";
import { type Edition, NO_RULES, type RuleChange } from "./stored-rules.ts";

const ASK_EVERY_MS = 400;
/** A change that is made through another host holds here after at most this long. */
const TOO_OLD_MS = 1500;
const PATIENCE_MS = 1000;
/** One failure proves little: it may be a timer that has run out while the process was paused. */
const FAILURES_TO_STOP_WAITING = 2;

export interface RuleNews {
  /** Absent unless the host has an edition that is newer than the asker's. */
  edition?: Edition;
  /** How long ago the host began its last successful read of the rules. */
  ageMs: number;
}

export interface RuleSource {
  /** Reads the rules first, unless that was done at most `mostAgeMs` ago. Only that read can fail. */
  newsAfter(args: { stamp: Stamp; mostAgeMs: number }): Promise<RuleNews>;
  /** Resolves once the change is on disk, with whether it has changed anything. */
  change(change: RuleChange): Promise<boolean>;
}

export class RuleBook {
  /** The newest rules that this thread has, however old they are. */
  rules = new Rules({ stamp: ZERO_STAMP, rules: NO_RULES });
  readonly #source: RuleSource;
  readonly #clock: Clock;
  readonly #changes = new Gauge("rule changes");
  readonly #turn = new Mutex();
  #changesSeen = 0;
  #askedMs = Number.NEGATIVE_INFINITY;
  #confirmedMs = Number.NEGATIVE_INFINITY;
  /** When the host was last asked, if only for the newest edition that it had seen. */
  #heardMs = Number.NEGATIVE_INFINITY;
  #hearing?: Promise<void>;
  #failures = 0;
  #needsRead = false;
  #next?: Promise<void>;
  /** The read under way. No other starts beside it, so that reads do not pile up behind a disk that hangs. */
  #reading?: Promise<boolean>;

  constructor(source: RuleSource, clock: Clock) {
    this.#source = source;
    this.#clock = clock;
  }

  /** Returns a promise if `rules` must not be used before it has resolved. */
  whenCurrent(): Promise<void> | undefined {
    const nowMs = this.#clock.monotonicMs();
    const isTooOld = nowMs - this.#confirmedMs > TOO_OLD_MS && !this.#isFailing;
    if (isTooOld || this.#changes.value !== this.#changesSeen) return this.#nextRound();
    if (nowMs - this.#askedMs > ASK_EVERY_MS && !this.#turn.isHeld) void this.#nextRound();
    if (!this.#isFailing || nowMs - this.#heardMs <= ASK_EVERY_MS) return undefined;
    // The failures may be long past, and the host's own reads may have found changes since. Asking for those waits for no other host.
    this.#hearing ??= this.#hear(Number.POSITIVE_INFINITY).finally(() => {
      this.#hearing = undefined;
    });
    return this.#hearing;
  }

  /** Has the rules read anew, to find what another host has only just changed, such as a new key. */
  refresh(): Promise<void> {
    this.#needsRead = true;
    return this.#nextRound();
  }

  /** Once this has resolved, every thread of this host goes by the change. */
  async change(change: RuleChange): Promise<boolean> {
    try {
      return await this.#source.change(change);
    } finally {
      this.#changes.add(1);
    }
  }

  get #isFailing(): boolean {
    return this.#failures >= FAILURES_TO_STOP_WAITING;
  }

  /** Calls during one round share the next. */
  #nextRound(): Promise<void> {
    this.#next ??= this.#turn.run(async () => {
      const mostAgeMs = this.#needsRead ? 0 : TOO_OLD_MS - ASK_EVERY_MS;
      [this.#next, this.#needsRead] = [undefined, false];
      do await this.#ask(mostAgeMs);
      while (this.#failures > 0 && !this.#isFailing);
    });
    return this.#next;
  }

  async #ask(mostAgeMs: number): Promise<void> {
    const changes = this.#changes.value;
    this.#askedMs = this.#clock.monotonicMs();
    const readAnew = async (): Promise<boolean> => {
      await this.#reading;
      this.#reading ??= this.#read(mostAgeMs);
      return this.#reading;
    };
    if (!(this.#reading && this.#isFailing) && (await within(this.#clock, PATIENCE_MS, readAnew()))) {
      this.#failures = 0;
    } else {
      await this.#hear(Number.POSITIVE_INFINITY);
      this.#failures++;
    }
    this.#changesSeen = changes;
  }

  async #read(mostAgeMs: number): Promise<boolean> {
    try {
      await this.#hear(mostAgeMs);
      return true;
    } catch (error) {
      if (error instanceof StoreError) return false;
      throw error;
    } finally {
      this.#reading = undefined;
    }
  }

  async #hear(mostAgeMs: number): Promise<void> {
    const askedMs = this.#clock.monotonicMs();
    const { edition, ageMs } = await this.#source.newsAfter({ stamp: this.rules.stamp, mostAgeMs });
    if (edition && edition.stamp > this.rules.stamp) this.rules = new Rules(edition);
    this.#heardMs = Math.max(this.#heardMs, askedMs);
    this.#confirmedMs = Math.max(this.#confirmedMs, askedMs - ageMs);
  }
}
