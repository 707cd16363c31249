/**
 * The native API's reads: GET and HEAD of one blob, and listings. A wrong cookie gets the same 404 as a missing blob, so that
 * it does not reveal which blobs exist.
 */

import { InputError } from "../../engine/errors.ts";
import type { NeedleHead } from "../../engine/needle/needle.ts";
import { type ByteRange, boundsOf, type ReadNeedle } from "../../engine/needle/read-needle.ts";
import { timeMsOf } from "../../engine/needle/stamp.ts";
import { accessNotesOf } from "../access/cache-notes.ts";
import type { Permit } from "../access/permit.ts";
import { LATER, type Question } from "../access/terms/question.ts";
import { MAX_PAGE_BLOBS } from "../blobs/service/blob-service.ts";
import { emptyReply, jsonReply, type Reply, type Request } from "../net/exchange.ts";
import { answerFrom, type NEEDS_WHOLE, withBytes } from "../web/blob-body.ts";
import { cacheHeadersOf, commonHeadersOf, contentRangeOf } from "../web/blob-headers.ts";
import {
  type Conditions,
  conditionsOf,
  isNotModified,
  passesIfRange,
  rangeOf,
  satisfiable,
} from "../web/conditions.ts";
import { problemReply } from "../web/problem.ts";
import { blobNameOf, queryOf, type RequestTarget } from "../web/request-target.ts";
import type { BlobApi } from "./blob-api.ts";

export const NO_SUCH_BLOB = "There is no such blob, or the cookie is not its own. Check the name, alt and cookie.";

/** What a request asks of a blob. */
interface ReadRequest {
  permit: Permit;
  question: Question;
  isHead: boolean;
  /** Whether to say which tier holds the blob. A cache asks this to decide whether to keep it. */
  wantsTier: boolean;
  conditions: Conditions | undefined;
  range: ByteRange | undefined;
  ifRange: string | undefined;
}

/** GET and HEAD of one blob. It checks access itself, since a cookie is known only once the blob is read. */
export function readBlob(
  api: BlobApi,
  request: Request,
  target: RequestTarget,
  permit: Permit,
): Reply | Promise<Reply> {
  const { blobs } = api;
  const { headers } = request;
  const query = queryOf(target);
  const name = blobNameOf(target, query);
  const question: Question = {
    action: "GetObject",
    bucket: name.bucket,
    name: name.name,
    blob: LATER,
    cookie: query.get("cookie"),
  };
  permit.check(question);

  const isHead = request.method === "HEAD";
  const range = isHead ? undefined : rangeOf(headers.get("range"));
  const ifRange = range ? headers.get("if-range") : undefined;
  const asked: ReadRequest = {
    permit,
    question,
    isHead,
    wantsTier: query.has("tier"),
    conditions: conditionsOf(headers),
    range,
    ifRange,
  };
  return answerFrom(api, blobs.locate(name), isHead, (found) => answer(api, asked, found));
}

function answer(
  api: BlobApi,
  asked: ReadRequest,
  found: ReadNeedle | undefined,
): Reply | Promise<Reply> | typeof NEEDS_WHOLE {
  const { permit, question } = asked;
  question.blob = found?.head;
  if (!found || !permit.allows(question)) {
    // What is hidden from this reader has to look like what is missing.
    if (question.cookie === undefined) permit.check(found?.head.cookie ? { ...question, blob: undefined } : question);
    return problemReply(404, NO_SUCH_BLOB);
  }
  const { head } = found;
  const nowMs = api.blobs.time.nowMs();
  const sizeBytes = head.summary.blobBytes;
  if (asked.conditions && isNotModified(asked.conditions, head.summary, nowMs)) {
    return emptyReply(304, cacheHeadersOf(headersOf(head, nowMs)));
  }
  if (asked.isHead) return emptyReply(200, { ...headersOf(head, nowMs), "content-length": String(sizeBytes) });

  const range =
    asked.range && passesIfRange(asked.ifRange, head.summary, nowMs) ? satisfiable(asked.range, sizeBytes) : undefined;
  const [startBytes, endBytes] = boundsOf(range ?? "all", sizeBytes);
  const headers = headersOf(head, nowMs);
  if (range) headers["content-range"] = contentRangeOf(startBytes, endBytes, sizeBytes);
  else if (asked.wantsTier) Object.assign(headers, notesForCacheOf(asked, found));
  return withBytes(api, { status: range ? 206 : 200, headers, body: undefined }, found, startBytes, endBytes);
}

/** Tells a cache whether to keep the blob, and what it needs beside Last-Modified to judge conditions with dates. */
function notesForCacheOf(
  { permit, question: { bucket } }: ReadRequest,
  { isHot, head: { summary } }: ReadNeedle,
): Record<string, string> {
  const notes = accessNotesOf(permit, bucket);
  // A cache of release 0.1 reads no other note, and keeps nothing that has no tier.
  if (permit.lastsMsIn(bucket) > 0) notes["x-hayloft-tier"] = isHot ? "hot" : "merged";
  if (summary.recordedMs) notes["x-hayloft-stamped"] = new Date(timeMsOf(summary.stamp)).toUTCString();
  return notes;
}

function headersOf({ summary, contentType, headers: stored }: NeedleHead, nowMs: number): Record<string, string> {
  const headers = commonHeadersOf(summary, contentType, nowMs);
  if (summary.expiresMs !== 0) headers["x-hayloft-expires"] = new Date(summary.expiresMs).toUTCString();
  for (const [name, value] of stored) if (!name.startsWith("x-amz-")) headers[name] = value;
  return headers;
}

export async function listBlobs(
  { blobs }: BlobApi,
  _request: Request,
  target: RequestTarget,
  permit: Permit,
): Promise<Reply> {
  const query = queryOf(target);
  const limit = query.get("limit") || String(MAX_PAGE_BLOBS);
  if (!/^\d+$/.test(limit) || Number(limit) < 1 || Number(limit) > MAX_PAGE_BLOBS) {
    throw new InputError(`limit must be a whole number from 1 to ${MAX_PAGE_BLOBS}. Pass next as after for more.`);
  }
  const [prefix = "", after = "", delimiter = ""] = ["prefix", "after", "delimiter"].map((name) => query.get(name));
  const listQuery = { prefix, after, delimiter, limit: Number(limit) };
  const { bucket } = blobNameOf(target, query);
  const asInS3 = { get: (name: string) => query.get(name === "max-keys" ? "limit" : name) };
  permit.check({ action: "ListBucket", bucket, name: prefix, query: asInS3 });
  return jsonReply(await blobs.list(bucket, listQuery));
}
