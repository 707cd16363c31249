/** Everything that a request can ask to do, on any port, with the right that it takes. A policy names these as `s3:NAME`. */

export interface ActionRule {
  /**
   * What the action is about. "object" is one blob, and "listing" the names under a prefix. "bucket" takes the right on the whole
   * bucket, while for "any part" a right on any prefix of it is enough.
   */
  on: "object" | "listing" | "bucket" | "any part" | "host";
  right: "monitor" | "read" | "write" | "admin";
  /** A statement that names this other action covers this one too, so that a variant of a call cannot slip past a Deny. */
  like?: string;
  /** The decision is made once the blob has been read, so a policy may look at its tags. */
  seesBlob?: true;
  /** S3 has no action of this name, so a policy cannot name it. */
  isOwn?: true;
}

const OBJECT_READ = { on: "object", right: "read", seesBlob: true } as const;
const OBJECT_CHANGE = { on: "object", right: "write", seesBlob: true } as const;
const OBJECT_WRITE = { on: "object", right: "write" } as const;
const LISTING = { on: "listing", right: "read" } as const;
/** Clients ask for these before they do anything else, and the answers reveal no names. */
const PROBE = { on: "any part", right: "read" } as const;
const SETTING_READ = { on: "bucket", right: "read" } as const;
const SETTING_WRITE = { on: "bucket", right: "write" } as const;
/** A key that could change these could lift its own limits. */
const GUARD = { on: "bucket", right: "admin" } as const;

export const ACTIONS = {
  GetObject: OBJECT_READ,
  GetObjectVersion: { ...OBJECT_READ, like: "GetObject" },
  GetObjectAttributes: { ...OBJECT_READ, like: "GetObject" },
  GetObjectAcl: OBJECT_READ,
  GetObjectTagging: OBJECT_READ,
  PutObjectAcl: OBJECT_CHANGE,
  PutObjectTagging: OBJECT_CHANGE,
  DeleteObjectTagging: OBJECT_CHANGE,
  PutObject: OBJECT_WRITE,
  DeleteObject: OBJECT_WRITE,
  DeleteObjectVersion: { ...OBJECT_WRITE, like: "DeleteObject" },
  AbortMultipartUpload: OBJECT_WRITE,
  ListMultipartUploadParts: { on: "object", right: "read" },

  ListBucket: LISTING,
  ListBucketVersions: { ...LISTING, like: "ListBucket" },
  ListBucketMultipartUploads: LISTING,

  HeadBucket: { ...PROBE, like: "ListBucket", isOwn: true },
  GetBucketLocation: PROBE,
  GetBucketVersioning: PROBE,
  GetBucketObjectLockConfiguration: PROBE,
  GetEncryptionConfiguration: PROBE,
  CreateBucket: { on: "any part", right: "write" },

  GetAccelerateConfiguration: SETTING_READ,
  GetBucketAcl: SETTING_READ,
  GetBucketCORS: SETTING_READ,
  GetBucketLogging: SETTING_READ,
  GetBucketNotification: SETTING_READ,
  GetBucketOwnershipControls: SETTING_READ,
  GetBucketPolicyStatus: SETTING_READ,
  GetBucketPublicAccessBlock: SETTING_READ,
  GetBucketRequestPayment: SETTING_READ,
  GetBucketTagging: SETTING_READ,
  GetBucketWebsite: SETTING_READ,
  GetLifecycleConfiguration: SETTING_READ,
  GetReplicationConfiguration: SETTING_READ,

  DeleteBucket: SETTING_WRITE,
  DeleteBucketWebsite: SETTING_WRITE,
  PutBucketAcl: SETTING_WRITE,
  PutBucketCORS: SETTING_WRITE,
  PutBucketOwnershipControls: SETTING_WRITE,
  PutBucketTagging: SETTING_WRITE,
  PutEncryptionConfiguration: SETTING_WRITE,
  PutLifecycleConfiguration: SETTING_WRITE,
  PutReplicationConfiguration: SETTING_WRITE,

  GetBucketPolicy: GUARD,
  PutBucketPolicy: GUARD,
  DeleteBucketPolicy: GUARD,
  PutBucketPublicAccessBlock: GUARD,

  Monitor: { on: "host", right: "monitor", isOwn: true },
  Administer: { on: "host", right: "admin", isOwn: true },
} as const satisfies Record<string, ActionRule>;

export type Action = keyof typeof ACTIONS;

export function ruleOf(action: Action): ActionRule {
  return ACTIONS[action];
}

/** The action of a request that names an S3 version. */
export function forVersion(action: Action): Action {
  return action === "GetObject" || action === "DeleteObject" ? `${action}Version` : action;
}

/** No policy can deny these to an admin, who could otherwise never undo it. */
export const POLICY_ACTIONS: readonly Action[] = ["GetBucketPolicy", "PutBucketPolicy", "DeleteBucketPolicy"];
