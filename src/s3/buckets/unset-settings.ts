/**
 * Bucket settings that Hayloft does not offer. Tools ask for them, and get what S3 answers for a bucket on which they were
 * never set.
 */

import { emptyReply } from "../../net/exchange.ts";
import { existingBucket, type Operation, xmlReply } from "../call/call.ts";
import { type ErrorCode, S3Error } from "../protocol/errors.ts";
import type { Tree } from "../protocol/xml.ts";

function absent(code: ErrorCode, what: string): { GET: Operation; DELETE?: Operation } {
  return {
    async GET(call) {
      await existingBucket(call);
      throw new S3Error(code, `The bucket has no ${what}.`);
    },
    DELETE: (call) => existingBucket(call).then(() => emptyReply(204)),
  };
}

function byDefault(root: string, tree: Tree = ""): { GET: Operation } {
  return { GET: (call) => existingBucket(call).then(() => xmlReply(root, tree)) };
}

/** The operations by the query parameter that selects them, and then by method. */
export const UNSET_SETTINGS = {
  accelerate: byDefault("AccelerateConfiguration"),
  encryption: absent("ServerSideEncryptionConfigurationNotFoundError", "encryption configuration"),
  logging: byDefault("BucketLoggingStatus"),
  notification: byDefault("NotificationConfiguration"),
  "object-lock": { GET: absent("ObjectLockConfigurationNotFoundError", "object lock configuration").GET },
  ownershipControls: absent("OwnershipControlsNotFoundError", "ownership controls"),
  policy: absent("NoSuchBucketPolicy", "policy"),
  publicAccessBlock: absent("NoSuchPublicAccessBlockConfiguration", "public access block"),
  replication: absent("ReplicationConfigurationNotFoundError", "replication configuration"),
  requestPayment: byDefault("RequestPaymentConfiguration", { Payer: "BucketOwner" }),
  versioning: byDefault("VersioningConfiguration"),
  website: absent("NoSuchWebsiteConfiguration", "website configuration"),
};
