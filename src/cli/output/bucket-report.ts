/** How buckets' usage and quotas are printed. */

import type { BucketStatus, BucketsStatus } from "../../host/operations/bucket-status.ts";
import { counted, formatBytes } from "../settings/values.ts";
import { table } from "./output.ts";

const INCOMPLETE =
  "These figures are incomplete. If nothing else is wrong, hayloft upgrade and then hayloft merge complete them.";

function quotaText({ blobs, bytes, quota_blobs: mostBlobs, quota_bytes: mostBytes }: BucketStatus): string {
  const limits = [
    ...(mostBlobs === null ? [] : [counted(mostBlobs, "blob")]),
    ...(mostBytes === null ? [] : [formatBytes(mostBytes)]),
  ];
  const isFull = blobs >= (mostBlobs ?? Number.POSITIVE_INFINITY) || bytes >= (mostBytes ?? Number.POSITIVE_INFINITY);
  return limits.length === 0 ? "" : `quota of ${limits.join(" and ")}${isFull ? ": FULL" : ""}`;
}

/** A line for each of the first `most` buckets. A host of release 0.1.0 reports none. */
export function bucketLines(
  { buckets = [], more_buckets: hasMore, usage_incomplete }: BucketsStatus,
  most: number,
  withoutQuota = "",
): string[] {
  const rows = buckets
    .slice(0, most)
    .map((bucket) => [
      bucket.name,
      counted(bucket.blobs, "blob"),
      formatBytes(bucket.bytes),
      quotaText(bucket) || withoutQuota,
    ]);
  const more = buckets.length - rows.length;
  return [
    ...table(rows),
    ...(more > 0 ? [`... and ${hasMore ? "over " : ""}${more} more: see --json`] : []),
    ...(usage_incomplete ? [INCOMPLETE] : []),
  ];
}
