import { InputError } from "../../engine/errors.ts";
import type { Address } from "../../engine/needle/address.ts";
import type { NeedleHead } from "../../engine/needle/needle.ts";
import { type ByteRange, boundsOf, type ReadNeedle, type Span } from "../../engine/needle/read-needle.ts";
import { etagOf, MAX_PAGE_BLOBS } from "../blobs/blob-service.ts";
import { unauthorized } from "./access.ts";
import type { BlobApi } from "./blob-api.ts";
import { type Conditions, conditionsOf, isNotModified, modifiedMsOf, passesIfRange, rangeOf } from "./conditions.ts";
import { Problem, problemResponse } from "./problem.ts";
import { blobNameOf, queryOf, type RequestTarget } from "./request-target.ts";

/** Types that no browser runs script from. The sandbox would only break their viewers. */
const INERT_TYPE = /^(?:image\/(?:png|jpeg|gif|webp|avif)|(?:video|audio)\/[\w.-]+|application\/(?:octet-stream|pdf))$/;

export const NO_SUCH_BLOB = "There is no such blob, or the cookie is not its own. Check the name, alt and cookie.";

/** What a request asks of a blob. */
interface Wish {
  bucket: string;
  hasToken: boolean;
  cookie: string | undefined;
  isHead: boolean;
  conditions: Conditions | undefined;
  range: ByteRange | undefined;
  ifRange: string | null;
}

/** The part of a body that has yet to be read. */
interface Lack {
  span: Span;
  sizeBytes: number;
  spanBytes: number;
}

/** GET and HEAD of one blob. It checks access itself, since a cookie is known only once the blob is read. */
export function readBlob(api: BlobApi, request: Request, target: RequestTarget): Response | Promise<Response> {
  const { blobs, access } = api;
  const { headers } = request;
  const query = queryOf(target);
  const name = blobNameOf(target, query);
  const cookie = query.get("cookie");
  const hasToken = access.hasToken(headers);
  if (!hasToken && cookie === undefined && !access.isOpen(name.bucket)) throw unauthorized();

  const isHead = request.method === "HEAD";
  const range = isHead ? undefined : rangeOf(headers.get("range"));
  const ifRange = range ? headers.get("if-range") : null;
  const wish: Wish = {
    bucket: name.bucket,
    hasToken,
    cookie,
    isHead,
    conditions: conditionsOf(headers),
    range,
    ifRange,
  };
  const address = blobs.locate(name);
  // A Response copies its body, so a lent one will do.
  const cached = blobs.readCached(address);
  return cached ? (answer(api, wish, cached) as Response) : readAndAnswer(api, wish, address);
}

async function readAndAnswer(api: BlobApi, wish: Wish, address: Address): Promise<Response> {
  // The head comes first, and a small body with it. A large one is read only once it is known to be wanted and allowed.
  let outcome = answer(api, wish, await api.blobs.read(address, "none"));
  for (let reads = 1; !(outcome instanceof Response); reads++) {
    // The blob may change between two reads, and a whole one answers any request.
    const [span, bytes] = reads === 1 ? [outcome.span, outcome.spanBytes] : ["all" as const, outcome.sizeBytes];
    outcome = answer(api, wish, await api.load.withRoomToRead(bytes, () => api.blobs.read(address, span)));
  }
  return outcome;
}

function answer({ access, load }: BlobApi, wish: Wish, found: ReadNeedle | undefined): Response | Lack {
  if (!found || !(wish.hasToken || access.maySee(wish.bucket, found.head, wish.cookie)))
    return problemResponse(404, NO_SUCH_BLOB);
  const { head } = found;
  const { sizeBytes } = head.summary;
  if (wish.conditions && isNotModified(wish.conditions, head.summary)) {
    return new Response(null, { status: 304, headers: cacheHeadersOf(head) });
  }
  if (wish.isHead) return new Response(null, { headers: { ...headersOf(head), "content-length": String(sizeBytes) } });

  const range =
    wish.range && passesIfRange(wish.ifRange, head.summary) ? satisfiable(wish.range, sizeBytes) : undefined;
  const [startBytes, endBytes] = boundsOf(range ?? "all", sizeBytes);
  const body = bytesOf(found, startBytes, endBytes);
  if (!body) return { span: range ?? "all", sizeBytes, spanBytes: endBytes - startBytes };
  load.checkDownload(body.length);
  if (!range) return new Response(body, { headers: headersOf(head) });
  const contentRange = `bytes ${startBytes}-${endBytes - 1}/${sizeBytes}`;
  return new Response(body, { status: 206, headers: { ...headersOf(head), "content-range": contentRange } });
}

/** Undefined if the whole blob is to be sent: no range of an empty blob can be written down. */
function satisfiable(range: ByteRange, sizeBytes: number): ByteRange | undefined {
  if ("suffix" in range ? range.suffix > 0 : range.first < sizeBytes) return sizeBytes > 0 ? range : undefined;
  throw new Problem(416, `The range lies outside the blob's ${sizeBytes} bytes.`, {
    "content-range": `bytes */${sizeBytes}`,
  });
}

function bytesOf({ body, bodyStartBytes }: ReadNeedle, startBytes: number, endBytes: number): Buffer | undefined {
  if (startBytes < bodyStartBytes || endBytes > bodyStartBytes + body.length) return undefined;
  return endBytes - startBytes === body.length
    ? body
    : body.subarray(startBytes - bodyStartBytes, endBytes - bodyStartBytes);
}

function headersOf({ summary, contentType, headers: stored }: NeedleHead): Record<string, string> {
  const headers: Record<string, string> = {
    "content-type": contentType,
    etag: etagOf(summary),
    "last-modified": new Date(Math.min(modifiedMsOf(summary), Date.now())).toUTCString(),
    "accept-ranges": "bytes",
    "x-content-type-options": "nosniff",
  };
  // A stored page or drawing gets an origin of its own, and no script.
  if (!INERT_TYPE.test(contentType)) headers["content-security-policy"] = "sandbox";
  if (summary.expiresMs !== 0) headers["x-hayloft-expires"] = new Date(summary.expiresMs).toUTCString();
  for (const [name, value] of stored) headers[name] = value;
  return headers;
}

function cacheHeadersOf(head: NeedleHead): [string, string][] {
  return Object.entries(headersOf(head)).filter(([name]) => ["etag", "last-modified", "cache-control"].includes(name));
}

export async function listBlobs({ blobs }: BlobApi, _request: Request, target: RequestTarget): Promise<Response> {
  const query = queryOf(target);
  const limit = query.get("limit") || String(MAX_PAGE_BLOBS);
  if (!/^\d+$/.test(limit) || Number(limit) < 1 || Number(limit) > MAX_PAGE_BLOBS) {
    throw new InputError(`limit must be a whole number from 1 to ${MAX_PAGE_BLOBS}. Pass next as after for more.`);
  }
  const listQuery = { prefix: query.get("prefix") ?? "", after: query.get("after") ?? "", limit: Number(limit) };
  return Response.json(await blobs.list(blobNameOf(target, query).bucket, listQuery));
}
