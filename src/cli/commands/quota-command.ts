/** `hayloft quota` shows a bucket's usage and quota, and sets or removes the quota. */

import { checkBucket } from "../../../engine/needle/address.ts";
import { bucketLines } from "../output/bucket-report.ts";
import { report } from "../output/output.ts";
import type { Settings } from "../settings/flags.ts";
import { UsageError } from "../settings/usage-error.ts";
import { withTarget } from "../target/target.ts";

export async function runQuotaCommand(settings: Settings, [bucket]: string[]): Promise<number> {
  const { bytes, blobs, none } = settings;
  const hasLimit = bytes !== undefined || blobs !== undefined;
  checkBucket(bucket);
  if (none && hasLimit) throw new UsageError("--none removes the quota, so it cannot go with --bytes or --blobs.");
  const quota = none ? null : hasLimit ? { bytes, blobs } : undefined;
  const answer = await withTarget(settings, quota === undefined ? "read" : "write", ({ operations }) =>
    operations.quota(bucket, quota),
  );
  return report(settings, answer, (own) => bucketLines({ ...own, buckets: [own] }, 1, "no quota"), true);
}
