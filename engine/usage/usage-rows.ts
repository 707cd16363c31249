/**
 * Counts blobs and their bytes by bucket. A blob counts at the size that a client sees, and inner needles do not count.
 *
 * Blobs that expire are kept in rows of their own, by the time at which they stop counting. That time depends only on the needle,
 * so an overwrite or a delete can take a blob out of the very row to which it was added.
 */
import { bucketIn, isInner } from "../needle/address.ts";
import { timeMsOf } from "../needle/stamp.ts";
import { isTombstone, type NamedSummary } from "../needle/summary.ts";

/** A version counts this many buckets at most. */
export const MOST_COUNTED_BUCKETS = 10_000;
/** An expired blob counts for up to this share of its lifetime longer, or for up to a second. */
const EXPIRY_SLACK = 1 / 16;

/** `untilMs` is 0 for the blobs that never expire. */
export type UsageRow = [bucket: string, untilMs: number, blobs: number, bytes: number];

/** What a version records. The rows are sorted. `isPartial` says that some buckets did not fit, and have no rows. */
export interface VersionUsage {
  rows: UsageRow[];
  isPartial: boolean;
}

function untilMsOf({ expiresMs, stamp }: NamedSummary): number {
  if (expiresMs === 0) return 0;
  const slackMs = (expiresMs - timeMsOf(stamp)) * EXPIRY_SLACK;
  let stepMs = 1000;
  while (2 * stepMs <= slackMs) stepMs *= 2;
  return Math.ceil(expiresMs / stepMs) * stepMs;
}

/** The row of one needle, or undefined if it is not a blob. */
export function rowOf(needle: NamedSummary): UsageRow | undefined {
  const { id } = needle;
  if (isTombstone(needle) || isInner(id)) return undefined;
  return [bucketIn(id), untilMsOf(needle), 1, needle.blobBytes];
}

export function isCounting([, untilMs]: UsageRow, nowMs: number): boolean {
  return untilMs === 0 || untilMs > nowMs;
}

/** One bucket's rows among sorted ones. */
export function rowsOfBucket(sorted: readonly UsageRow[], bucket: string): UsageRow[] {
  let [first, end] = [0, sorted.length];
  while (first < end) {
    const middle = (first + end) >>> 1;
    if (sorted[middle][0] < bucket) first = middle + 1;
    else end = middle;
  }
  while (sorted[end]?.[0] === bucket) end++;
  return sorted.slice(first, end);
}

/** Adds rows up. A sum may be negative, if it stands for a change. */
export class RowSums {
  readonly #buckets = new Map<string, UsageRow[]>();
  readonly #mostBuckets: number;
  #isPartial = false;

  /** Once it has `mostBuckets`, it ignores all others. */
  constructor(mostBuckets = Number.POSITIVE_INFINITY) {
    this.#mostBuckets = mostBuckets;
  }

  static startingFrom({ rows, isPartial }: VersionUsage): RowSums {
    const sums = new RowSums(MOST_COUNTED_BUCKETS);
    for (const row of rows) sums.add(row, 1);
    sums.#isPartial = isPartial;
    return sums;
  }

  add(row: UsageRow | undefined, sign: 1 | -1): void {
    if (!row) return;
    const [bucket, untilMs, blobs, bytes] = row;
    let rows = this.#buckets.get(bucket);
    if (!rows) {
      this.#isPartial ||= this.#buckets.size >= this.#mostBuckets;
      if (this.#isPartial) return;
      rows = [];
      this.#buckets.set(bucket, rows);
    }
    const sum = rows.findLast((other) => other[1] === untilMs);
    if (sum) {
      sum[2] += sign * blobs;
      sum[3] += sign * bytes;
    } else rows.push([bucket, untilMs, sign * blobs, sign * bytes]);
  }

  rowsOf(bucket: string): readonly UsageRow[] {
    return this.#buckets.get(bucket) ?? [];
  }

  get rows(): UsageRow[] {
    return [...this.#buckets.values()].flat();
  }

  /** The sums as a version records them, without the rows that are empty or have expired by `nowMs`. */
  toUsage(nowMs: number): VersionUsage {
    const rows = this.rows.filter((row) => row[2] > 0 && isCounting(row, nowMs));
    rows.sort((a, b) => (a[0] === b[0] ? a[1] - b[1] : a[0] < b[0] ? -1 : 1));
    return { rows, isPartial: this.#isPartial };
  }
}
