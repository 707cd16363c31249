/** What buckets hold, as `status`, the metrics and `GET /buckets` show it. */

import type { Topology } from "../../cluster/topology.ts";

/** `status` and the metrics show this many of the largest buckets. */
const MOST_SHOWN = 1000;

export interface BucketStatus {
  name: string;
  blobs: number;
  bytes: number;
  quota_bytes: number | null;
  quota_blobs: number | null;
}

export interface BucketsStatus {
  buckets: BucketStatus[];
  /** Set if smaller buckets have been left out. */
  more_buckets?: true;
  /** Set if the counts of some group are unknown. */
  usage_incomplete?: true;
}

/** The buckets of these names, empty ones too. Without names, the largest buckets, in the order of their sizes. */
export async function bucketsStatusOf(
  topology: Pick<Topology, "usage">,
  names?: readonly string[],
): Promise<BucketsStatus> {
  const { buckets, isComplete, hasMore } = await topology.usage(names ? { names } : { largest: MOST_SHOWN });
  const counted = new Map(buckets.map((bucket) => [bucket.name, bucket]));
  return {
    buckets: (names ?? [...counted.keys()]).map((name) => {
      const { blobs = 0, bytes = 0 } = counted.get(name) ?? {};
      return { name, blobs, bytes, quota_bytes: null, quota_blobs: null };
    }),
    ...(hasMore && { more_buckets: true }),
    ...(!isComplete && { usage_incomplete: true }),
  };
}
