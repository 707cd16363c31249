/**
 * Routes an S3 request to its operation, by its path, method and query. It refuses what the caller may not do, as far as
 * the request's head shows that. An operation asks again once it knows the blob, the tags or the names in the body. A write with an unknown query parameter or an unsupported condition is refused, because treating it
 * as a plain PUT or DELETE could destroy data.
 */

import { type Action, forVersion, ruleOf } from "../access/terms/actions.ts";
import { LATER, type Question } from "../access/terms/question.ts";
import type { Setting } from "../blobs/buckets.ts";
import { emptyReply, type Reply } from "../net/exchange.ts";
import { conditionsOf } from "../web/conditions.ts";
import { getBucketAcl, getObjectAcl, putBucketAcl, putObjectAcl } from "./buckets/acl.ts";
import { getBucketTagging, putBucketTagging } from "./buckets/bucket-tags.ts";
import { createBucket, deleteBucket, getBucketLocation, headBucket, listBuckets } from "./buckets/buckets.ts";
import { getBucketCors, putBucketCors } from "./buckets/cors.ts";
import { getBucketLifecycle, putBucketLifecycle } from "./buckets/lifecycle-rules.ts";
import { listMultipartUploads, listObjects, listObjectVersions } from "./buckets/list-objects.ts";
import {
  deleteBucketPolicy,
  deletePublicAccessBlock,
  getBucketPolicy,
  getBucketPolicyStatus,
  getPublicAccessBlock,
  putBucketPolicy,
  putPublicAccessBlock,
} from "./buckets/policies.ts";
import { UNSET_SETTINGS } from "./buckets/unset-settings.ts";
import {
  addressOf,
  type Call,
  checkVersionId,
  existingBucket,
  type Offer,
  type Operation,
  OWNER,
} from "./call/call.ts";
import { sentHeadersOf } from "./call/copy-source.ts";
import { deleteObject, deleteObjects } from "./objects/delete-objects.ts";
import { getObject, getObjectAttributes } from "./objects/get-object.ts";
import {
  abortMultipartUpload,
  completeMultipartUpload,
  createMultipartUpload,
  listParts,
  uploadPart,
} from "./objects/multipart.ts";
import { writeConditionOf } from "./objects/object-headers.ts";
import { deleteObjectTagging, getObjectTagging, putObjectTagging } from "./objects/object-tags.ts";
import { postObject } from "./objects/post-object.ts";
import { putObject } from "./objects/put-object.ts";
import { notImplemented, S3Error } from "./protocol/errors.ts";
import type { S3Request } from "./protocol/request.ts";

/** Operations by the query parameter that selects them, and then by method, each with the action that it takes. */
type Table = Record<string, Partial<Record<string, Offer>>>;

function deleteSetting(setting: Setting): Operation {
  return async (call) => {
    await existingBucket(call);
    await call.api.buckets.set(call.request.bucket, setting, undefined);
    return emptyReply(204);
  };
}

const OF_SERVICE: Table = { "": { GET: ["HeadBucket", listBuckets] } };

const OF_BUCKET: Table = {
  ...UNSET_SETTINGS,
  "": {
    GET: ["ListBucket", listObjects],
    HEAD: ["HeadBucket", headBucket],
    PUT: ["CreateBucket", createBucket],
    DELETE: ["DeleteBucket", deleteBucket],
    POST: ["PutObject", postObject],
  },
  acl: { GET: ["GetBucketAcl", getBucketAcl], PUT: ["PutBucketAcl", putBucketAcl] },
  cors: {
    GET: ["GetBucketCORS", getBucketCors],
    PUT: ["PutBucketCORS", putBucketCors],
    DELETE: ["PutBucketCORS", deleteSetting("cors")],
  },
  delete: { POST: ["DeleteObject", deleteObjects] },
  lifecycle: {
    GET: ["GetLifecycleConfiguration", getBucketLifecycle],
    PUT: ["PutLifecycleConfiguration", putBucketLifecycle],
    DELETE: ["PutLifecycleConfiguration", deleteSetting("lifecycle")],
  },
  location: { GET: ["GetBucketLocation", getBucketLocation] },
  policy: {
    GET: ["GetBucketPolicy", getBucketPolicy],
    PUT: ["PutBucketPolicy", putBucketPolicy],
    DELETE: ["DeleteBucketPolicy", deleteBucketPolicy],
  },
  policyStatus: { GET: ["GetBucketPolicyStatus", getBucketPolicyStatus] },
  publicAccessBlock: {
    GET: ["GetBucketPublicAccessBlock", getPublicAccessBlock],
    PUT: ["PutBucketPublicAccessBlock", putPublicAccessBlock],
    DELETE: ["PutBucketPublicAccessBlock", deletePublicAccessBlock],
  },
  tagging: {
    GET: ["GetBucketTagging", getBucketTagging],
    PUT: ["PutBucketTagging", putBucketTagging],
    DELETE: ["PutBucketTagging", deleteSetting("tagging")],
  },
  uploads: { GET: ["ListBucketMultipartUploads", listMultipartUploads] },
  versions: { GET: ["ListBucketVersions", listObjectVersions] },
};

const OF_OBJECT: Table = {
  "": {
    GET: ["GetObject", getObject],
    HEAD: ["GetObject", getObject],
    PUT: ["PutObject", putObject],
    DELETE: ["DeleteObject", deleteObject],
  },
  acl: { GET: ["GetObjectAcl", getObjectAcl], PUT: ["PutObjectAcl", putObjectAcl] },
  attributes: { GET: ["GetObjectAttributes", getObjectAttributes] },
  tagging: {
    GET: ["GetObjectTagging", getObjectTagging],
    PUT: ["PutObjectTagging", putObjectTagging],
    DELETE: ["DeleteObjectTagging", deleteObjectTagging],
  },
  uploadId: {
    GET: ["ListMultipartUploadParts", listParts],
    PUT: ["PutObject", uploadPart],
    POST: ["PutObject", completeMultipartUpload],
    DELETE: ["AbortMultipartUpload", abortMultipartUpload],
  },
  uploads: { POST: ["PutObject", createMultipartUpload] },
};

/** Every operation, by what its path names. */
export const OPERATIONS = { service: OF_SERVICE, bucket: OF_BUCKET, object: OF_OBJECT };

/** The operations for which nothing can be decided beforehand, because an ACL or a signature in the body may allow them. */
const CHECKS_ACCESS = new Set<Operation>([listBuckets, getObject, listObjects, headBucket, postObject]);

/** The operations that check If-Match and the other conditions at the moment of their write. */
const CHECKS_CONDITIONS = new Set<Operation>([
  putObject,
  deleteObject,
  completeMultipartUpload,
  putObjectAcl,
  putObjectTagging,
  deleteObjectTagging,
]);
/** S3's own conditions, each with the one operation that has it. */
const CONDITIONS: [header: string, Operation][] = [
  ["x-amz-if-match-size", deleteObject],
  ["x-amz-if-match-last-modified-time", deleteObject],
  ["x-amz-if-match-initiated-time", abortMultipartUpload],
];
const OWNER_HEADERS = ["x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner"];

const ARGUMENT =
  /^(?:x-.*|response-.*|max-.*|.*marker|prefix|delimiter|encoding-type|list-type|continuation-token|start-after|fetch-owner|bucket-region|versionId|AWSAccessKeyId|Signature|Expires|content-(?:type|md5))$/i;
const OTHER_OBJECT_READS = ["legal-hold", "retention", "torrent"];

/** The query parameter that selects the operation, or "" for a plain request. Throws for an operation that is not offered. */
function selectorOf({ method, key, query }: S3Request, table: Table): string {
  const names = [...query.keys()].filter((name) => name !== "" && !ARGUMENT.test(name));
  const known = names.filter((name) => Object.hasOwn(table, name));
  const isRead = method === "GET" || method === "HEAD";
  const unknown = names.find((name) => {
    if (known.includes(name) || (name === "partNumber" && (isRead || query.has("uploadId")))) return false;
    // A link to an object may carry any parameter, for example to bypass a cache.
    return isRead && key !== "" ? OTHER_OBJECT_READS.includes(name) : !isRead || query.get(name) === "";
  });
  if (unknown !== undefined) throw notImplemented(`${method} with ?${unknown.slice(0, 64)}`);
  if (known.length > 1) throw new S3Error("InvalidArgument", `Conflicting query parameters: ${known.join(", ")}.`);
  return known[0] ?? "";
}

function questionOf(general: Action, { bucket, key, query, headers }: S3Request): Question {
  const action = query.has("versionId") ? forVersion(general) : general;
  const { on } = ruleOf(action);
  if (on === "listing") return { action, bucket, name: query.get("prefix") ?? "", query };
  if (on !== "object") return { action, bucket, headers };
  const sent = sentHeadersOf(headers);
  // An upload's ACL has been given, and judged, at its start.
  const ofUpload: Question["headers"] = { get: (name) => (name === "x-amz-acl" ? LATER : sent?.get(name)) };
  return {
    action,
    bucket,
    name: key || LATER,
    blob: LATER,
    newTags: LATER,
    headers: query.has("uploadId") ? ofUpload : sent,
  };
}

export function perform({ api, request, signer, permit, body }: Omit<Call, "question">): Reply | Promise<Reply> {
  const { method, bucket, key, query, headers } = request;
  const table = bucket === "" ? OF_SERVICE : key === "" ? OF_BUCKET : OF_OBJECT;
  const selector = query.size === 0 ? "" : selectorOf(request, table);
  const offer = table[selector][method];
  if (!offer) {
    if (selector !== "") throw notImplemented(`${method} with ?${selector}`);
    throw new S3Error("MethodNotAllowed", "The specified method is not allowed against this resource.");
  }
  const [action, operation] = offer;
  const call = { api, request, signer, permit, body, question: questionOf(action, request) };
  if (!CHECKS_ACCESS.has(operation)) permit.check(call.question);
  for (const name of OWNER_HEADERS)
    if ((headers.get(name) ?? OWNER.ID) !== OWNER.ID)
      throw new S3Error("AccessDenied", `Every bucket here has the owner ${OWNER.ID}.`);
  checkVersionId(query.get("versionId"));
  if (method === "GET" || method === "HEAD") return operation(call);
  for (const [name, own] of CONDITIONS)
    if (headers.has(name) && own !== operation) throw notImplemented(`${name} on this request`);
  return CHECKS_CONDITIONS.has(operation) || !conditionsOf(headers)
    ? operation(call)
    : ifObjectMatches(call, operation);
}

/**
 * Checks the conditions for an operation that does not check them itself. Such operations leave the object as it is, so one
 * read beforehand is enough.
 */
async function ifObjectMatches(call: Call, operation: Operation): Promise<Reply> {
  if (call.request.key === "") throw notImplemented("conditions on a bucket");
  await existingBucket(call);
  writeConditionOf(call.request.headers)?.((await call.api.blobs.read(addressOf(call), "none"))?.head);
  return operation(call);
}
