/**
 * Routes an S3 request to its operation, by its path, method and query. Anonymous requests reach only the few operations that
 * check access themselves. A write with an unknown query parameter or an unsupported condition is refused, because treating it
 * as a plain PUT or DELETE could destroy data.
 */

import type { Setting } from "../blobs/buckets.ts";
import { emptyReply, type Reply } from "../net/exchange.ts";
import { conditionsOf } from "../web/conditions.ts";
import { getBucketAcl, getObjectAcl, putBucketAcl, putObjectAcl } from "./buckets/acl.ts";
import { getBucketTagging, putBucketTagging } from "./buckets/bucket-tags.ts";
import { createBucket, deleteBucket, getBucketLocation, headBucket, listBuckets } from "./buckets/buckets.ts";
import { getBucketCors, putBucketCors } from "./buckets/cors.ts";
import { getBucketLifecycle, putBucketLifecycle } from "./buckets/lifecycle-rules.ts";
import { listMultipartUploads, listObjects, listObjectVersions } from "./buckets/list-objects.ts";
import { UNSET_SETTINGS } from "./buckets/unset-settings.ts";
import { addressOf, type Call, checkVersionId, existingBucket, type Operation, OWNER } from "./call/call.ts";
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
import { accessDenied, notImplemented, S3Error } from "./protocol/errors.ts";
import type { S3Request } from "./protocol/request.ts";

/** Operations by the query parameter that selects them, and then by method. */
type Table = Record<string, Partial<Record<string, Operation>>>;

function deleteSetting(setting: Setting): Operation {
  return async (call) => {
    await existingBucket(call);
    await call.api.buckets.set(call.request.bucket, setting, undefined);
    return emptyReply(204);
  };
}

const OF_SERVICE: Table = { "": { GET: listBuckets } };

const OF_BUCKET: Table = {
  ...UNSET_SETTINGS,
  "": { GET: listObjects, HEAD: headBucket, PUT: createBucket, DELETE: deleteBucket, POST: postObject },
  acl: { GET: getBucketAcl, PUT: putBucketAcl },
  cors: { GET: getBucketCors, PUT: putBucketCors, DELETE: deleteSetting("cors") },
  delete: { POST: deleteObjects },
  lifecycle: { GET: getBucketLifecycle, PUT: putBucketLifecycle, DELETE: deleteSetting("lifecycle") },
  location: { GET: getBucketLocation },
  tagging: { GET: getBucketTagging, PUT: putBucketTagging, DELETE: deleteSetting("tagging") },
  uploads: { GET: listMultipartUploads },
  versions: { GET: listObjectVersions },
};

const OF_OBJECT: Table = {
  "": { GET: getObject, HEAD: getObject, PUT: putObject, DELETE: deleteObject },
  acl: { GET: getObjectAcl, PUT: putObjectAcl },
  attributes: { GET: getObjectAttributes },
  tagging: { GET: getObjectTagging, PUT: putObjectTagging, DELETE: deleteObjectTagging },
  uploadId: { GET: listParts, PUT: uploadPart, POST: completeMultipartUpload, DELETE: abortMultipartUpload },
  uploads: { POST: createMultipartUpload },
};

/** The operations that decide for themselves what an anonymous request may do. */
const OPEN = new Set<Operation>([getObject, listObjects, headBucket, postObject]);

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

export function perform(call: Call): Reply | Promise<Reply> {
  const { request, signer } = call;
  const { method, bucket, key, query, headers } = request;
  const table = bucket === "" ? OF_SERVICE : key === "" ? OF_BUCKET : OF_OBJECT;
  const selector = query.size === 0 ? "" : selectorOf(request, table);
  const operation = table[selector][method];
  if (!operation) {
    if (selector !== "") throw notImplemented(`${method} with ?${selector}`);
    throw new S3Error("MethodNotAllowed", "The specified method is not allowed against this resource.");
  }
  if (!signer && !OPEN.has(operation)) throw accessDenied();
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
