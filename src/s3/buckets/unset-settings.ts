/**
 * Bucket settings that Hayloft does not offer. Tools ask for them, and get what S3 answers for a bucket on which they were
 * never set.
 */

import type { Action } from "../../access/terms/actions.ts";
import { emptyReply } from "../../net/exchange.ts";
import { existingBucket, type Offer, type Operation, xmlReply } from "../call/call.ts";
import { type ErrorCode, S3Error } from "../protocol/errors.ts";
import type { Tree } from "../protocol/xml.ts";

function absent(code: ErrorCode, what: string, get: Action, remove?: Action): { GET: Offer; DELETE?: Offer } {
  const refuse: Operation = async (call) => {
    await existingBucket(call);
    throw new S3Error(code, `The bucket has no ${what}.`);
  };
  const agree: Operation = (call) => existingBucket(call).then(() => emptyReply(204));
  return { GET: [get, refuse], ...(remove && { DELETE: [remove, agree] }) };
}

function byDefault(action: Action, root: string, tree: Tree = ""): { GET: Offer } {
  return { GET: [action, (call) => existingBucket(call).then(() => xmlReply(root, tree))] };
}

/** The operations by the query parameter that selects them, and then by method. */
export const UNSET_SETTINGS = {
  accelerate: byDefault("GetAccelerateConfiguration", "AccelerateConfiguration"),
  encryption: absent(
    "ServerSideEncryptionConfigurationNotFoundError",
    "encryption configuration",
    "GetEncryptionConfiguration",
    "PutEncryptionConfiguration",
  ),
  logging: byDefault("GetBucketLogging", "BucketLoggingStatus"),
  notification: byDefault("GetBucketNotification", "NotificationConfiguration"),
  "object-lock": absent(
    "ObjectLockConfigurationNotFoundError",
    "object lock configuration",
    "GetBucketObjectLockConfiguration",
  ),
  ownershipControls: absent(
    "OwnershipControlsNotFoundError",
    "ownership controls",
    "GetBucketOwnershipControls",
    "PutBucketOwnershipControls",
  ),
  replication: absent(
    "ReplicationConfigurationNotFoundError",
    "replication configuration",
    "GetReplicationConfiguration",
    "PutReplicationConfiguration",
  ),
  requestPayment: byDefault("GetBucketRequestPayment", "RequestPaymentConfiguration", { Payer: "BucketOwner" }),
  versioning: byDefault("GetBucketVersioning", "VersioningConfiguration"),
  website: absent("NoSuchWebsiteConfiguration", "website configuration", "GetBucketWebsite", "DeleteBucketWebsite"),
};
