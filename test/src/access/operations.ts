/**
 * A request for every operation of both APIs, with the right that it takes and the action by which a policy names it. Each is about
 * the blob `in/a` of the bucket `own`. A new route or S3 operation fails table.test.ts until it has a row here.
 */
import { createHmac } from "node:crypto";
import { formOf } from "../../support/requests.ts";

const A = "/own/in/a";
const xml = (root, content) => `<${root}>${content}</${root}>`;
const TAGS = xml("Tagging", xml("TagSet", "<Tag><Key>k</Key><Value>v</Value></Tag>"));
const CORS = xml(
  "CORSConfiguration",
  xml("CORSRule", "<AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod>"),
);
const LIFECYCLE = xml(
  "LifecycleConfiguration",
  xml("Rule", "<Status>Enabled</Status><Prefix>x</Prefix><Expiration><Days>9</Days></Expiration>"),
);
const POLICY = JSON.stringify({
  Statement: { Effect: "Allow", Principal: { AWS: "nobody" }, Action: "s3:GetObject", Resource: "arn:aws:s3:::own/*" },
});
const copyOf = (source) => ({ "x-amz-copy-source": source });

/** A browser's form, signed with Signature V2 if there are credentials. */
function formFor({ credentials }) {
  const conditions = [{ bucket: "own" }, { key: "in/a" }];
  const policy = btoa(JSON.stringify({ expiration: "2999-01-01T00:00:00Z", conditions }));
  const signed = credentials && {
    policy,
    AWSAccessKeyId: credentials.accessKeyId,
    signature: createHmac("sha1", credentials.secretAccessKey).update(policy).digest("base64"),
  };
  const parts = Object.entries({ key: "in/a", ...signed, file: "x" }).map(
    ([name, value]) => `--B\r\nContent-Disposition: form-data; name="${name}"\r\n\r\n${value}\r\n`,
  );
  return {
    isUnsigned: true,
    body: `${parts.join("")}--B--\r\n`,
    headers: { "content-type": "multipart/form-data; boundary=B" },
  };
}

/**
 * [the operation, its right, its action, the target, the status if it is allowed, the rest of the request]. `UPLOAD` in a target is
 * the id of an open upload. Every caller may use the bucket `common`, so a copy shows the check of its other end.
 */
export const S3_ROWS = [
  ["service GET", "a credential", undefined, "/", 200],

  ["bucket GET", "read the prefix", "ListBucket", "/own?prefix=in%2F", 200],
  ["bucket GET", "read the prefix", "ListBucket", "/own?list-type=2&prefix=in%2F", 200],
  ["bucket GET", "read the bucket", "ListBucket", "/own", 200],
  ["bucket GET", "read the bucket", "ListBucket", "/own?prefix=i", 200],
  ["bucket HEAD", "read a part", "ListBucket", "/own", 200],
  ["bucket PUT", "write a part", "CreateBucket", "/own", 200],
  ["bucket PUT", "write the bucket", undefined, "/own", 409, { headers: { "x-amz-acl": "public-read" } }],
  ["bucket DELETE", "write the bucket", "DeleteBucket", "/own", 409],
  ["bucket POST", "write the prefix", "PutObject", "/own", 204, formFor],
  [
    "bucket POST delete",
    "write the prefix",
    "DeleteObject",
    "/own?delete=",
    200,
    { body: xml("Delete", "<Object><Key>in/a</Key></Object>") },
  ],
  ["bucket GET uploads", "read the prefix", "ListBucketMultipartUploads", "/own?prefix=in%2F&uploads=", 200],
  ["bucket GET uploads", "read the bucket", "ListBucketMultipartUploads", "/own?uploads=", 200],
  ["bucket GET versions", "read the prefix", "ListBucket", "/own?prefix=in%2F&versions=", 200],
  ["bucket GET versions", "read the bucket", "ListBucketVersions", "/own?versions=", 200],
  ["bucket GET location", "read a part", "GetBucketLocation", "/own?location=", 200],
  ["bucket GET versioning", "read a part", "GetBucketVersioning", "/own?versioning=", 200],
  ["bucket GET object-lock", "read a part", "GetBucketObjectLockConfiguration", "/own?object-lock=", 404],
  ["bucket GET encryption", "read a part", "GetEncryptionConfiguration", "/own?encryption=", 404],
  ["bucket DELETE encryption", "write the bucket", "PutEncryptionConfiguration", "/own?encryption=", 204],
  ["bucket GET accelerate", "read the bucket", "GetAccelerateConfiguration", "/own?accelerate=", 200],
  ["bucket GET logging", "read the bucket", "GetBucketLogging", "/own?logging=", 200],
  ["bucket GET notification", "read the bucket", "GetBucketNotification", "/own?notification=", 200],
  ["bucket GET requestPayment", "read the bucket", "GetBucketRequestPayment", "/own?requestPayment=", 200],
  ["bucket GET ownershipControls", "read the bucket", "GetBucketOwnershipControls", "/own?ownershipControls=", 404],
  ["bucket DELETE ownershipControls", "write the bucket", "PutBucketOwnershipControls", "/own?ownershipControls=", 204],
  ["bucket GET replication", "read the bucket", "GetReplicationConfiguration", "/own?replication=", 404],
  ["bucket DELETE replication", "write the bucket", "PutReplicationConfiguration", "/own?replication=", 204],
  ["bucket GET website", "read the bucket", "GetBucketWebsite", "/own?website=", 404],
  ["bucket DELETE website", "write the bucket", "DeleteBucketWebsite", "/own?website=", 204],
  ["bucket GET acl", "read the bucket", "GetBucketAcl", "/own?acl=", 200],
  ["bucket PUT acl", "write the bucket", "PutBucketAcl", "/own?acl=", 200, { headers: { "x-amz-acl": "private" } }],
  ["bucket PUT cors", "write the bucket", "PutBucketCORS", "/own?cors=", 200, { body: CORS }],
  ["bucket GET cors", "read the bucket", "GetBucketCORS", "/own?cors=", 200],
  ["bucket DELETE cors", "write the bucket", "PutBucketCORS", "/own?cors=", 204],
  [
    "bucket PUT lifecycle",
    "write the bucket",
    "PutLifecycleConfiguration",
    "/own?lifecycle=",
    200,
    { body: LIFECYCLE },
  ],
  ["bucket GET lifecycle", "read the bucket", "GetLifecycleConfiguration", "/own?lifecycle=", 200],
  ["bucket DELETE lifecycle", "write the bucket", "PutLifecycleConfiguration", "/own?lifecycle=", 204],
  ["bucket PUT tagging", "write the bucket", "PutBucketTagging", "/own?tagging=", 204, { body: TAGS }],
  ["bucket GET tagging", "read the bucket", "GetBucketTagging", "/own?tagging=", 200],
  ["bucket DELETE tagging", "write the bucket", "PutBucketTagging", "/own?tagging=", 204],
  ["bucket PUT policy", "admin", undefined, "/own?policy=", 204, { body: POLICY }],
  ["bucket GET policy", "admin", undefined, "/own?policy=", 200],
  ["bucket DELETE policy", "admin", undefined, "/own?policy=", 204],
  ["bucket GET policyStatus", "read the bucket", "GetBucketPolicyStatus", "/own?policyStatus=", 200],
  [
    "bucket PUT publicAccessBlock",
    "admin",
    undefined,
    "/own?publicAccessBlock=",
    200,
    { body: xml("PublicAccessBlockConfiguration", "") },
  ],
  ["bucket GET publicAccessBlock", "read the bucket", "GetBucketPublicAccessBlock", "/own?publicAccessBlock=", 200],
  ["bucket DELETE publicAccessBlock", "admin", undefined, "/own?publicAccessBlock=", 204],

  ["object GET", "read the prefix", "GetObject", A, 200],
  ["object GET", "read the prefix", "GetObject", `${A}?versionId=null`, 200],
  ["object GET", "read the prefix", undefined, "/own/in/missing", 404],
  ["object GET", "read the prefix", "GetObject", A, 200, { isPresigned: true }],
  ["object HEAD", "read the prefix", "GetObject", A, 200],
  ["object PUT", "write the prefix", "PutObject", A, 200, { body: "x" }],
  ["object PUT", "write the prefix", "PutObject", A, 200, { body: "x", isPresigned: true }],
  ["object PUT", "write the prefix", "PutObject", A, 200, { headers: copyOf("common/a") }],
  ["object PUT", "read the prefix", "GetObject", "/common/copy", 200, { headers: copyOf(A) }],
  ["object PUT", "read the prefix", "GetObject", "/common/copy", 200, { headers: copyOf("own/%69n/a?versionId=null") }],
  ["object DELETE", "write the prefix", "DeleteObject", A, 204],
  ["object DELETE", "write the prefix", "DeleteObject", `${A}?versionId=null`, 204],
  ["object GET acl", "read the prefix", "GetObjectAcl", `${A}?acl=`, 200],
  ["object PUT acl", "write the prefix", "PutObjectAcl", `${A}?acl=`, 200, { headers: { "x-amz-acl": "public-read" } }],
  ["object GET attributes", "read the prefix", "GetObject", `${A}?attributes=`, 200],
  ["object GET tagging", "read the prefix", "GetObjectTagging", `${A}?tagging=`, 200],
  ["object PUT tagging", "write the prefix", "PutObjectTagging", `${A}?tagging=`, 200, { body: TAGS }],
  ["object DELETE tagging", "write the prefix", "DeleteObjectTagging", `${A}?tagging=`, 204],
  ["object POST uploads", "write the prefix", "PutObject", `${A}?uploads=`, 200],
  ["object GET uploadId", "read the prefix", "ListMultipartUploadParts", `${A}?uploadId=UPLOAD`, 200],
  ["object PUT uploadId", "write the prefix", "PutObject", `${A}?partNumber=1&uploadId=UPLOAD`, 200, { body: "x" }],
  [
    "object PUT uploadId",
    "read the prefix",
    "GetObject",
    "/common/copy?partNumber=1&uploadId=UPLOAD",
    200,
    { headers: copyOf(A) },
  ],
  [
    "object POST uploadId",
    "write the prefix",
    "PutObject",
    `${A}?uploadId=UPLOAD`,
    200,
    {
      body: xml(
        "CompleteMultipartUpload",
        `<Part><PartNumber>1</PartNumber><ETag>${Bun.MD5.hash("part", "hex")}</ETag></Part>`,
      ),
    },
  ],
  ["object DELETE uploadId", "write the prefix", "AbortMultipartUpload", `${A}?uploadId=UPLOAD`, 204],
];

const BLOB = "/blobs/{bucket}/{name}";
const TAR = await new Bun.Archive({ "in/a": "x" }).bytes();

/** The same for the native API. `LINK` is a link that the caller makes first, and `SPARE` the name of a key that may be deleted. */
export const NATIVE_ROWS = [
  [`${BLOB} GET`, "read the prefix", "GetObject", `/blobs${A}`, 200],
  [`${BLOB} GET`, "read the prefix", "GetObject", "/blobs/own/in/missing?alt=x", 404],
  [`${BLOB} GET`, "read the prefix", "GetObject", "/blobs/common/..%2F/../../own/in/a", 200],
  [`${BLOB} HEAD`, "read the prefix", "GetObject", `/blobs${A}`, 200],
  [`${BLOB} PUT`, "write the prefix", "PutObject", `/blobs${A}`, 201, { body: "x" }],
  [`${BLOB} DELETE`, "write the prefix", "DeleteObject", `/blobs${A}`, 204],
  ["/blobs/{bucket} GET", "read the prefix", "ListBucket", "/blobs/own?prefix=in/", 200],
  ["/blobs/{bucket} GET", "read the bucket", "ListBucket", "/blobs/own?delimiter=/", 200],
  ["/blobs/{bucket} POST", "write the bucket", "PutObject", "/blobs/own", 201, { body: "x" }],
  ["/batch/{bucket} POST", "write the prefix", "PutObject", "/batch/own", 201, formOf([["in/a", "x"]])],
  [
    "/batch/{bucket} POST",
    "write the bucket",
    "PutObject",
    "/batch/own",
    201,
    formOf([
      ["in/a", "x"],
      ["out/a", "x"],
      ["z", "x"],
    ]),
  ],
  ["/export/{bucket} GET", "read the bucket", ["ListBucket", "GetObject", "GetObjectTagging"], "/export/own", 200],
  ["/import/{bucket} POST", "write the prefix", "PutObject", "/import/own", 200, { body: TAR }],
  ["/links/{bucket}/{name} POST", "read the prefix", "GetObject", `/links${A}`, 201],
  ["/links/{bucket}/{name} GET", "read the prefix", "GetObject", "LINK", 200],
  ["/access GET", "a credential", undefined, "/access", 200],
  ["/access/edition GET", "nothing", undefined, "/access/edition", 200],
  ["/buckets GET", "a credential that is not for monitoring", undefined, "/buckets", 200],
  ["/openapi.json GET", "a credential", undefined, "/openapi.json", 200],
  ["/healthz GET", "nothing", undefined, "/healthz", 200],
  ["/readyz GET", "nothing", undefined, "/readyz", 200],
  ["/status GET", "monitor", undefined, "/status", 200],
  ["/metrics GET", "monitor", undefined, "/metrics", 200],
  ["/peer POST", "admin", undefined, "/peer", 400, { body: "x" }],
  ["/admin/keys GET", "admin", undefined, "/admin/keys", 200],
  [
    "/admin/keys POST",
    "admin",
    undefined,
    "/admin/keys",
    201,
    ({ name }) => ({ body: JSON.stringify({ name: `by-${name}` }) }),
  ],
  ["/admin/keys/{name} DELETE", "admin", undefined, "/admin/keys/SPARE", 204],
  ["/admin/quotas/{bucket} GET", "admin", undefined, "/admin/quotas/own", 200],
  ["/admin/quotas/{bucket} PUT", "admin", undefined, "/admin/quotas/limited", 200, { body: '{"blobs":1}' }],
  ["/admin/quotas/{bucket} DELETE", "admin", undefined, "/admin/quotas/limited", 200],
  ["/admin/inspect GET", "admin", undefined, "/admin/inspect?bucket=own&name=in/a", 200],
  ["/admin/merge POST", "admin", undefined, "/admin/merge?dry_run=true", 200],
  ["/admin/verify POST", "admin", undefined, "/admin/verify?group=0", 200],
  ["/admin/recover POST", "admin", undefined, "/admin/recover?group=0", 200],
  ["/admin/upgrade POST", "admin", undefined, "/admin/upgrade", 200],
];
