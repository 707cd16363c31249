import { boundsOf } from "../../engine/needle/read-needle.ts";
import { stampAt } from "../../engine/needle/stamp.ts";
import { cacheHeadersOf, contentRangeOf } from "../http/blob-headers.ts";
import { conditionsOf, isNotModified, passesIfRange, rangeOf } from "../http/conditions.ts";
import { satisfiable } from "../http/read-blob.ts";
import type { Answer } from "./blob-cache.ts";

/** What a store would answer to the request, from its answer to a plain GET. */
export function responseTo(
  { method, headers: asked }: Request,
  { status, headers: stored, body }: Answer,
  outcome: "hit" | "miss",
): Response {
  const headers = { ...stored, "x-hayloft-cache": outcome };
  if (status !== 200) return new Response(body as Uint8Array<ArrayBuffer>, { status, headers });
  const conditions = conditionsOf(asked);
  const wanted = method === "HEAD" ? undefined : rangeOf(asked.get("range"));
  const [md5, parts = 0] = conditions || wanted ? stored.etag.slice(1, -1).split("-") : [];
  const summary = md5 && {
    stamp: stampAt(Date.parse(stored["last-modified"])),
    md5,
    partCount: Number(parts),
    flags: 0,
    sizeBytes: 0,
    blobBytes: 0,
    expiresMs: 0,
  };
  if (summary && conditions && isNotModified(conditions, summary))
    return new Response(null, { status: 304, headers: cacheHeadersOf(headers) });
  if (method === "HEAD") return new Response(null, { headers: { ...headers, "content-length": String(body.length) } });
  const range = summary && wanted && passesIfRange(asked.get("if-range"), summary) && satisfiable(wanted, body.length);
  if (!range) return new Response(body as Uint8Array<ArrayBuffer>, { headers });
  const [startBytes, endBytes] = boundsOf(range, body.length);
  return new Response(body.subarray(startBytes, endBytes) as Uint8Array<ArrayBuffer>, {
    status: 206,
    headers: { ...headers, "content-range": contentRangeOf(startBytes, endBytes, body.length) },
  });
}
