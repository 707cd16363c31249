import { InputError } from "../../engine/errors.ts";
import type { NeedleHead } from "../../engine/needle/needle.ts";
import { type ByteRange, boundsOf, type ReadNeedle, type Span } from "../../engine/needle/read-needle.ts";
import { etagOf, MAX_PAGE_BLOBS } from "../blobs/blob-service.ts";
import { unauthorized } from "./access.ts";
import type { BlobApi } from "./blob-api.ts";
import { conditionsOf, isNotModified, modifiedMsOf, passesIfRange, rangeOf } from "./conditions.ts";
import { Problem, problemResponse } from "./problem.ts";
import { blobNameOf, queryOf, type RequestTarget } from "./request-target.ts";

/** Types that no browser runs script from. The sandbox would only break their viewers. */
const INERT_TYPE = /^(?:image\/(?:png|jpeg|gif|webp|avif)|(?:video|audio)\/[\w.-]+|application\/(?:octet-stream|pdf))$/;

export const NO_SUCH_BLOB = "There is no such blob, or the cookie is not its own. Check the name, alt and cookie.";

/** GET and HEAD of one blob. It checks access itself, since a cookie is known only once the blob is read. */
export async function readBlob(
  { blobs, access, load }: BlobApi,
  request: Request,
  target: RequestTarget,
): Promise<Response> {
  const { headers } = request;
  const query = queryOf(target);
  const name = blobNameOf(target, query);
  const cookie = query.get("cookie");
  const hasToken = access.hasToken(headers);
  if (!hasToken && cookie === undefined && !access.isOpen(name.bucket)) throw unauthorized();

  const isHead = request.method === "HEAD";
  const conditions = conditionsOf(headers);
  const asked = isHead ? undefined : rangeOf(headers.get("range"));
  // The head comes first, and a small body with it. A large one is read only once it is known to be wanted and allowed.
  let found = await blobs.read(name, "none");
  for (let reads = 1; ; reads++) {
    if (!found || !(hasToken || access.maySee(name.bucket, found.head, cookie)))
      return problemResponse(404, NO_SUCH_BLOB);
    const { head } = found;
    const { sizeBytes } = head.summary;
    if (conditions && isNotModified(conditions, head.summary)) {
      return new Response(null, { status: 304, headers: cacheHeadersOf(head) });
    }
    if (isHead) return new Response(null, { headers: { ...headersOf(head), "content-length": String(sizeBytes) } });

    const range =
      asked && passesIfRange(headers.get("if-range"), head.summary) ? satisfiable(asked, sizeBytes) : undefined;
    const [startBytes, endBytes] = boundsOf(range ?? "all", sizeBytes);
    const body = bytesOf(found, startBytes, endBytes);
    if (body) {
      load.checkDownload(body.length);
      if (!range) return new Response(body, { headers: headersOf(head) });
      const contentRange = `bytes ${startBytes}-${endBytes - 1}/${sizeBytes}`;
      return new Response(body, { status: 206, headers: { ...headersOf(head), "content-range": contentRange } });
    }
    // The blob may change between two reads, and a whole one answers any request.
    const span: Span = reads === 1 && range ? range : "all";
    found = await load.withRoomToRead(span === "all" ? sizeBytes : endBytes - startBytes, () => blobs.read(name, span));
  }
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
