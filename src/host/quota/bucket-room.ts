/**
 * Decides whether writes fit into one bucket's quota. It goes by the last count of the bucket, plus all that this host has admitted
 * since. That errs towards full, so it is only good enough to admit a write. Before it refuses one, it finds out what the write
 * replaces, lets the writes under way finish, and counts again.
 */

import type { Clock } from "../../../engine/clock.ts";
import { Mutex } from "../../../engine/concurrency/mutex.ts";
import { within } from "../../../engine/concurrency/patience.ts";
import { QuotaError } from "../../../engine/errors.ts";
import type { Amount } from "../../../engine/usage/bucket-usage.ts";

const RECOUNT_AFTER_MS = 250;
/** A write waits for a new count if the last one is older than this, because other hosts may have filled the bucket. */
const TOO_OLD_MS = 1000;
const MOST_SETTLING_MS = 2000;

/** A write, as far as a quota cares. */
export interface Claim {
  quota: Partial<Amount>;
  /** What the write adds if it replaces nothing. */
  most: Amount;
  /** What it adds to the blobs that are there. This reads the blobs that it replaces. */
  growth(): Promise<Amount>;
}

function add(to: Amount, { blobs, bytes }: Amount, sign: 1 | -1): void {
  to.blobs += sign * blobs;
  to.bytes += sign * bytes;
}

export class BucketRoom {
  readonly #bucket: string;
  readonly #clock: Clock;
  readonly #count: () => Promise<Amount>;
  readonly #turn = new Mutex();
  readonly #underWay = new Set<Promise<void>>();
  #counted: Amount = { blobs: 0, bytes: 0 };
  #countedMs = Number.NEGATIVE_INFINITY;
  /** What has been admitted, and may be missing from `counted`. */
  readonly #admitted: Amount = { blobs: 0, bytes: 0 };
  /** The part of `admitted` whose writes have ended since the last count began, so that the next count covers it. */
  #ended: Amount = { blobs: 0, bytes: 0 };
  #nextCount?: Promise<void>;
  #doubtful = 0;

  /** `count` must cover the writes that have ended before the call, and must not fail. */
  constructor(bucket: string, clock: Clock, count: () => Promise<Amount>) {
    this.#bucket = bucket;
    this.#clock = clock;
    this.#count = count;
  }

  /** Runs `write` if the claim fits, and otherwise throws a `QuotaError`. Without `write`, it only checks. */
  async admit({ quota, most, growth }: Claim, write?: () => Promise<void>): Promise<void> {
    const ageMs = this.#clock.monotonicMs() - this.#countedMs;
    if (ageMs > TOO_OLD_MS) await this.#recount();
    else if (ageMs > RECOUNT_AFTER_MS && !this.#turn.isHeld) void this.#recount();
    // While a write is in doubt, no other may be taken for larger than it is.
    if (this.#doubtful === 0 && !this.#excessOf(quota, most)) return write && this.#run(most, write);

    this.#doubtful++;
    try {
      let amount = await growth();
      if (this.#excessOf(quota, amount)) {
        await within(this.#clock, MOST_SETTLING_MS, Promise.allSettled(this.#underWay));
        await this.#recount();
        amount = await growth();
      }
      const excess = this.#excessOf(quota, amount);
      if (excess) throw this.#refusal(excess, quota[excess] as number, amount[excess]);
      return write && this.#run(amount, write);
    } finally {
      this.#doubtful--;
    }
  }

  /** The limit that the amount would pass. What does not grow passes none, even in a bucket that is over its quota. */
  #excessOf(quota: Partial<Amount>, amount: Amount): keyof Amount | undefined {
    return (["blobs", "bytes"] as const).find(
      (unit) =>
        amount[unit] > 0 &&
        this.#counted[unit] + this.#admitted[unit] + amount[unit] > (quota[unit] ?? Number.POSITIVE_INFINITY),
    );
  }

  #refusal(unit: keyof Amount, limit: number, added: number): QuotaError {
    return new QuotaError(
      `This would add ${added} to the ${unit} in the bucket ${this.#bucket}, and take it past its quota of ${limit}. Delete some blobs, or have the quota raised.`,
    );
  }

  #run(amount: Amount, write: () => Promise<void>): Promise<void> {
    add(this.#admitted, amount, 1);
    const writing = Promise.try(write).finally(() => {
      this.#underWay.delete(writing);
      add(this.#ended, amount, 1);
    });
    this.#underWay.add(writing);
    return writing;
  }

  /** Resolves after a count that begins after the call. Calls during one count share the next. */
  #recount(): Promise<void> {
    this.#nextCount ??= this.#turn.run(async () => {
      this.#nextCount = undefined;
      const [covered, startMs] = [this.#ended, this.#clock.monotonicMs()];
      this.#ended = { blobs: 0, bytes: 0 };
      this.#counted = await this.#count();
      this.#countedMs = startMs;
      add(this.#admitted, covered, -1);
    });
    return this.#nextCount;
  }
}
