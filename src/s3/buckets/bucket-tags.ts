/** The S3 operations that put and get a bucket's tags, which are stored as a list of pairs. */

import { emptyReply, type Reply } from "../../net/exchange.ts";
import { type Call, existingBucket } from "../call/call.ts";
import { xmlBodyOf } from "../call/payload.ts";
import { checkUpgraded, MOST_BUCKET_TAGS, taggingReply, tagSetIn } from "../call/tag-sets.ts";
import { S3Error } from "../protocol/errors.ts";

export async function putBucketTagging(call: Call): Promise<Reply> {
  await existingBucket(call);
  const tags = tagSetIn(await xmlBodyOf(call, "Tagging"), MOST_BUCKET_TAGS);
  // The previous release would leave them behind when it deletes the bucket.
  checkUpgraded(call, "tags");
  await call.api.buckets.set(call.request.bucket, "tagging", tags.size > 0 ? [...tags] : undefined);
  return emptyReply(204);
}

export async function getBucketTagging(call: Call): Promise<Reply> {
  await existingBucket(call);
  const tags = await call.api.buckets.setting<[string, string][]>(call.request.bucket, "tagging");
  if (!tags) throw new S3Error("NoSuchTagSet", "The bucket has no tags.");
  return taggingReply(tags);
}
