/** The S3 operations that read an object: GetObject, HeadObject and GetObjectAttributes. */

import type { Address } from "../../../engine/needle/address.ts";
import { ageStartMsOf, modifiedMsOf } from "../../../engine/needle/blob-time.ts";
import type { NeedleHead } from "../../../engine/needle/needle.ts";
import { boundsOf, type ReadNeedle } from "../../../engine/needle/read-needle.ts";
import { manifestIn, type Part } from "../../blobs/large/layout.ts";
import type { Lifecycle } from "../../blobs/lifecycle.ts";
import { etagOf } from "../../blobs/service/blob-service.ts";
import { tagsOf } from "../../blobs/tags.ts";
import { deferrable, emptyReply, type Reply } from "../../net/exchange.ts";
import { answerFrom, isWhole, NEEDS_WHOLE, withBytes } from "../../web/blob-body.ts";
import { cacheHeadersOf, contentRangeOf } from "../../web/blob-headers.ts";
import { conditionsOf, isNotModified, passesIfRange, rangeOf } from "../../web/conditions.ts";
import { sendable } from "../../web/upload-headers.ts";
import { addressOf, type Call, existingBucket, xmlReply } from "../call/call.ts";
import { hasPublicAcl, mayList } from "../call/public-access.ts";
import { checksumTree, checksumTypeOf } from "../protocol/checksums.ts";
import { noSuchKey, S3Error } from "../protocol/errors.ts";
import { countIn } from "../protocol/request.ts";
import { expirationOf } from "./expiration.ts";
import { checkOffered, checksumHeadersOf, KEPT, replyHeadersOf, storedChecksumOf } from "./object-headers.ts";

/** The bytes that a request asks for. */
interface Selection {
  startBytes: number;
  endBytes: number;
  isPartial: boolean;
  part?: Part;
}

/** GET and HEAD. It checks access itself, since an object may be public. */
export function getObject(call: Call): Reply | Promise<Reply> {
  if (call.request.headers.has("x-amz-server-side-encryption-customer-key")) checkOffered(call.request.headers);
  const address = addressOf(call);
  // The rules come first, because the body of a cached blob is borrowed and cannot wait for them.
  const lifecycle = call.api.buckets.lifecycleHint<Lifecycle>(call.request.bucket);
  return lifecycle instanceof Promise
    ? lifecycle.then((read) => deferrable(serve(call, address, read)))
    : serve(call, address, lifecycle);
}

function serve(call: Call, address: Address, lifecycle: Lifecycle | undefined): Reply | Promise<Reply> {
  const { permit, question } = call;
  return answerFrom(call.api, address, call.request.method === "HEAD", (found) => {
    question.blob = found?.head;
    question.hasPublicAcl = found && hasPublicAcl(found.head);
    return found && permit.allows(question) ? answer(call, found, lifecycle) : refuse(call, found !== undefined);
  });
}

/** Chooses between NoSuchKey and AccessDenied, so that a private bucket does not reveal which keys it has. */
async function refuse(call: Call, isThere: boolean, question = call.question): Promise<never> {
  const { permit } = call;
  const { bucket, name, blob } = question;
  await existingBucket(call, bucket);
  const wouldBeAllowed = permit.allows({ ...question, blob: undefined, hasPublicAcl: false });
  const looksAbsent = isThere
    ? wouldBeAllowed && typeof blob === "object" && blob.cookie !== ""
    : wouldBeAllowed || (await mayList(call, { action: "ListBucket", bucket, name }));
  throw looksAbsent ? noSuchKey().with({ Key: name as string }) : permit.refusalOf(question);
}

function answer(
  call: Call,
  found: ReadNeedle,
  lifecycle: Lifecycle | undefined,
): Reply | Promise<Reply> | typeof NEEDS_WHOLE {
  const { api, request } = call;
  const { summary } = found.head;
  const nowMs = api.blobs.time.nowMs();
  const headers =
    request.query.size > 0 ? overriddenHeadersOf(call, found.head, nowMs) : replyHeadersOf(found.head, nowMs);
  const conditions = conditionsOf(request.headers);
  if (conditions && isNotModified(conditions, summary, nowMs)) return emptyReply(304, cacheHeadersOf(headers));

  const selection = select(call, found, nowMs);
  if (selection === NEEDS_WHOLE) return selection;
  const { startBytes, endBytes, isPartial, part } = selection;
  const status = isPartial ? 206 : 200;
  headers["content-length"] = String(endBytes - startBytes);
  if (isPartial) headers["content-range"] = contentRangeOf(startBytes, endBytes, summary.blobBytes);
  if (lifecycle || summary.expiresMs !== 0) {
    const object = { headers: found.head.headers, blobBytes: summary.blobBytes, expiresMs: summary.expiresMs };
    Object.assign(headers, expirationOf(lifecycle, request.key, object, ageStartMsOf(summary, nowMs)));
  }
  const tagCount = tagsOf(found.head).size;
  if (tagCount > 0 && call.permit.allows({ ...call.question, action: "GetObjectTagging", hasPublicAcl: false }))
    headers["x-amz-tagging-count"] = String(tagCount);
  if (part) headers["x-amz-mp-parts-count"] = String(summary.partCount);
  if (request.headers.get("x-amz-checksum-mode") === "ENABLED") {
    const whole = storedChecksumOf(found.head);
    Object.assign(
      headers,
      checksumHeadersOf(part ? part.checksum : endBytes - startBytes < summary.blobBytes ? undefined : whole, whole),
    );
  }
  const reply = { status, headers, body: undefined };
  return request.method === "HEAD" ? reply : withBytes(api, reply, found, startBytes, endBytes);
}

function overriddenHeadersOf(
  { request: { query }, signer }: Call,
  head: NeedleHead,
  nowMs: number,
): Record<string, string> {
  const overrides = ["content-type", ...KEPT].flatMap((name) => {
    const value = query.get(`response-${name}`);
    return value === undefined ? [] : [[name, sendable(name, Buffer.from(value).toString("latin1"))]];
  });
  if (overrides.length > 0 && !signer)
    throw new S3Error("InvalidRequest", "Request specific response headers cannot be used for anonymous GET requests.");
  const own: Record<string, string> = Object.fromEntries(overrides);
  return { ...replyHeadersOf(head, nowMs, own["content-type"]), ...own };
}

function select(
  { request: { headers, query } }: Call,
  found: ReadNeedle,
  nowMs: number,
): Selection | typeof NEEDS_WHOLE {
  const { summary } = found.head;
  const range = rangeOf(headers.get("range"));
  const number = countIn(query, "partNumber");
  if (number !== undefined) {
    if (range) throw new S3Error("InvalidRequest", "Cannot specify both Range header and partNumber query parameter.");
    if (number < 1 || number > Math.max(1, summary.partCount))
      throw new S3Error("InvalidPart", "The object has no such part.");
    if (summary.partCount > 0) return isWhole(found) ? selectPart(manifestIn(found)?.parts ?? [], number) : NEEDS_WHOLE;
    return { startBytes: 0, endBytes: summary.blobBytes, isPartial: summary.blobBytes > 0 };
  }
  // The last bytes of an empty object are all of it, and no Content-Range could say so.
  const isAllOfEmpty = range && "suffix" in range && range.suffix > 0 && summary.blobBytes === 0;
  if (!range || isAllOfEmpty || !passesIfRange(headers.get("if-range"), summary, nowMs))
    return { startBytes: 0, endBytes: summary.blobBytes, isPartial: false };
  const [startBytes, endBytes] = boundsOf(range, summary.blobBytes);
  if (startBytes < endBytes) return { startBytes, endBytes, isPartial: true };
  throw new S3Error("InvalidRange", "The requested range is not satisfiable.", {
    "content-range": `bytes */${summary.blobBytes}`,
  }).with({ RangeRequested: headers.get("range"), ActualObjectSize: summary.blobBytes });
}

function selectPart(parts: Part[], number: number): Selection {
  const part = parts[number - 1];
  const startBytes = parts.slice(0, number - 1).reduce((bytes, { sizeBytes }) => bytes + sizeBytes, 0);
  return { startBytes, endBytes: startBytes + part.sizeBytes, isPartial: part.sizeBytes > 0, part };
}

/** Reads the object that the question names, if that is allowed. Throws NoSuchKey or NoSuchBucket if it does not exist. */
export async function readObject(call: Call, span: "all" | "none", question = call.question): Promise<ReadNeedle> {
  const found = await call.api.blobs.read(addressOf(call, question.name as string, question.bucket), span);
  const isCopySource = question !== call.question;
  const asked = { ...question, blob: found?.head, hasPublicAcl: isCopySource && found && hasPublicAcl(found.head) };
  return found && call.permit.allows(asked) ? found : refuse(call, found !== undefined, asked);
}

export async function getObjectAttributes(call: Call): Promise<Reply> {
  const { headers } = call.request;
  let found = await readObject(call, "none");
  if (found.head.summary.partCount > 0 && !isWhole(found)) found = await readObject(call, "all");
  const { summary } = found.head;
  const conditions = conditionsOf(headers);
  if (conditions && isNotModified(conditions, summary, call.api.blobs.time.nowMs())) return emptyReply(304);
  const checksum = storedChecksumOf(found.head);
  const parts = summary.partCount > 0 ? manifestIn(found)?.parts : undefined;
  const [after, most] = [
    countIn(headers, "x-amz-part-number-marker") ?? 0,
    countIn(headers, "x-amz-max-parts") ?? 1000,
  ];
  const all = {
    ETag: etagOf(summary).slice(1, -1),
    Checksum: checksum && { ...checksumTree(checksum), ChecksumType: checksumTypeOf(checksum) },
    ObjectParts: parts && {
      PartsCount: parts.length,
      PartNumberMarker: after,
      NextPartNumberMarker: Math.min(parts.length, after + most),
      MaxParts: most,
      IsTruncated: after + most < parts.length,
      Part: parts
        .slice(after, after + most)
        .map((part, at) => ({ PartNumber: after + at + 1, Size: part.sizeBytes, ...checksumTree(part.checksum) })),
    },
    StorageClass: "STANDARD",
    ObjectSize: summary.blobBytes,
  };
  const wanted = (headers.get("x-amz-object-attributes") ?? "").split(/\s*,\s*/);
  const tree = Object.fromEntries(Object.entries(all).filter(([name]) => wanted.includes(name)));
  return xmlReply("GetObjectAttributesResponse", tree, {
    "last-modified": new Date(Math.min(modifiedMsOf(summary), call.api.blobs.time.nowMs())).toUTCString(),
  });
}
