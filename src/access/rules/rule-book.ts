/**
 * One thread's copy of the access rules, by which requests are decided without a read. While requests come, it asks for a newer
 * edition twice a second. A request waits for that only if the copy is too old, as after a quiet time, or if another thread has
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

const REFRESH_AFTER_MS = 500;
/** A change that is made through another host holds here after at most this long. */
const TOO_OLD_MS = 1500;
const PATIENCE_MS = 1000;
/** One failure proves little: it may be a timer that has run out while the process was paused. */
const FAILURES_TO_STOP_WAITING = 2;

export interface RuleSource {
  /** Reads the rules, and returns them if their stamp is above this one. */
  newerThan(stamp: Stamp): Promise<Edition | undefined>;
  /** The same without the read, so it cannot fail. */
  knownAfter(stamp: Stamp): Promise<Edition | undefined>;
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
  #failures = 0;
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
    if (isTooOld || this.#changes.value !== this.#changesSeen) return this.refresh();
    if (nowMs - this.#askedMs > REFRESH_AFTER_MS && !this.#turn.isHeld) void this.refresh();
    return undefined;
  }

  /** Looks for a newer edition, such as one with a key that another host has just created. Calls during one round share the next. */
  refresh(): Promise<void> {
    this.#next ??= this.#turn.run(async () => {
      this.#next = undefined;
      do await this.#ask();
      while (this.#failures > 0 && !this.#isFailing);
    });
    return this.#next;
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

  async #ask(): Promise<void> {
    const changes = this.#changes.value;
    const askedMs = this.#clock.monotonicMs();
    this.#askedMs = askedMs;
    const readAnew = async (): Promise<boolean> => {
      await this.#reading;
      this.#reading ??= this.#read();
      return this.#reading;
    };
    if (!(this.#reading && this.#isFailing) && (await within(this.#clock, PATIENCE_MS, readAnew()))) {
      this.#confirmedMs = askedMs;
      this.#failures = 0;
    } else {
      this.#take(await this.#source.knownAfter(this.rules.stamp));
      this.#failures++;
    }
    this.#changesSeen = changes;
  }

  async #read(): Promise<boolean> {
    try {
      this.#take(await this.#source.newerThan(this.rules.stamp));
      return true;
    } catch (error) {
      if (error instanceof StoreError) return false;
      throw error;
    } finally {
      this.#reading = undefined;
    }
  }

  #take(edition: Edition | undefined): void {
    if (edition && edition.stamp > this.rules.stamp) this.rules = new Rules(edition);
  }
}
