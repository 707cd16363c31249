/** The answer to the question of how much buckets hold, in a form that can be added up over groups and sent between hosts. */

export interface Amount {
  blobs: number;
  bytes: number;
}

export interface BucketUsage extends Amount {
  name: string;
}

export interface UsageReport {
  /** The buckets that hold blobs, the largest first. */
  buckets: BucketUsage[];
  /** False if the counts of some group are unknown, in whole or in part. */
  isComplete: boolean;
  /** True if smaller buckets have been left out of `buckets`. */
  hasMore: boolean;
}

/** The buckets of these names, or else the largest ones. */
export type UsageQuery = { names: readonly string[] } | { largest: number };

export function largestFirst(a: BucketUsage, b: BucketUsage): number {
  return b.bytes - a.bytes || b.blobs - a.blobs || (a.name < b.name ? -1 : 1);
}

export class BucketTotals {
  readonly #totals = new Map<string, BucketUsage>();

  add(name: string, blobs: number, bytes: number): void {
    const total = this.#totals.get(name);
    if (total) {
      total.blobs += blobs;
      total.bytes += bytes;
    } else this.#totals.set(name, { name, blobs, bytes });
  }

  report(query: UsageQuery, isComplete: boolean): UsageReport {
    const all = [...this.#totals.values()].filter(({ blobs }) => blobs > 0).sort(largestFirst);
    const buckets = "largest" in query ? all.slice(0, query.largest) : all;
    return { buckets, isComplete, hasMore: buckets.length < all.length };
  }
}
