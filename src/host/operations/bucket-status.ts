/** What buckets hold and may hold, as `status`, the metrics, `GET /buckets` and `hayloft quota` show it. */

import { checkBucket } from "../../../engine/needle/address.ts";
import { type Amount, type BucketUsage, largestFirst } from "../../../engine/usage/bucket-usage.ts";
import type { RuleBook } from "../../access/rules/rule-book.ts";
import type { Topology } from "../../cluster/topology.ts";
import type { Quotas } from "../quota/quotas.ts";

/** `status` and the metrics show this many of the largest buckets, and up to as many others that have a quota. */
const MOST_SHOWN = 1000;

export interface BucketStatus extends BucketUsage {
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

export type QuotaAnswer = BucketStatus & Pick<BucketsStatus, "usage_incomplete">;

/** Shows a bucket, after replacing its quota if one is given. Null removes the quota. `book` is the calling thread's. */
export async function answerQuota(
  book: RuleBook,
  host: { usage(names: readonly string[]): Promise<BucketsStatus> },
  bucket: string,
  quota?: Partial<Amount> | null,
): Promise<QuotaAnswer> {
  checkBucket(bucket);
  if (quota === undefined) await book.whenCurrent();
  else await book.change({ kind: "set bucket", bucket, settings: { quota: quota ?? undefined } });
  const { buckets, usage_incomplete } = await host.usage([bucket]);
  return { ...buckets[0], usage_incomplete };
}

/** The buckets of these names, empty ones too. Without names, the largest buckets and those with a quota, in the order of their sizes. */
export async function bucketsStatusOf(
  topology: Pick<Topology, "usage">,
  quotas: Quotas,
  names?: readonly string[],
): Promise<BucketsStatus> {
  const report = await topology.usage(names ? { names } : { largest: MOST_SHOWN });
  const counted = new Map(report.buckets.map((bucket) => [bucket.name, bucket]));
  const unlisted = names ? [] : [...quotas.keys()].filter((name) => !counted.has(name));
  const added = unlisted.slice(0, MOST_SHOWN);
  const rest = report.hasMore && added.length > 0 ? await topology.usage({ names: added }) : undefined;
  for (const bucket of rest?.buckets ?? []) counted.set(bucket.name, bucket);

  const buckets = [...(names ?? new Set([...counted.keys(), ...added]))].map((name) => {
    const { blobs = 0, bytes = 0 } = counted.get(name) ?? {};
    const quota = quotas.get(name);
    return { name, blobs, bytes, quota_bytes: quota?.bytes ?? null, quota_blobs: quota?.blobs ?? null };
  });
  return {
    buckets: names ? buckets : buckets.sort(largestFirst),
    ...((report.hasMore || added.length < unlisted.length) && { more_buckets: true }),
    ...((!report.isComplete || rest?.isComplete === false) && { usage_incomplete: true }),
  };
}
