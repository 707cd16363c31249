/** Answers conditional, range and HEAD requests from a cached copy, as a store would. */

import { boundsOf } from "../../engine/needle/read-needle.ts";
import { stampAt } from "../../engine/needle/stamp.ts";
import { Download, SMALLEST_WINDOW_BYTES, type Source, type Windows } from "../net/download.ts";
import { emptyReply, type Reply, type Request } from "../net/exchange.ts";
import { cacheHeadersOf, contentRangeOf } from "../web/blob-headers.ts";
import { conditionsOf, isNotModified, passesIfRange, rangeOf, satisfiable } from "../web/conditions.ts";
import type { Copy } from "./blob-cache.ts";

/** A slow reader must not keep a copy in memory, so `readAgain` fetches the bytes that it has yet to receive. */
export interface Sending {
  windows: Windows;
  readAgain: Source["read"];
}

/** Builds the reply to this request from a store's answer to a plain GET. */
export function replyFrom(
  { method, headers: asked }: Request,
  { status, headers: stored, body }: Copy,
  outcome: "hit" | "miss",
  sending: Sending,
): Reply | Promise<Reply> {
  const headers: Record<string, string> = { ...stored, "x-hayloft-cache": outcome };
  if (status !== 200) return { status, headers, body };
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
  if (summary && conditions && isNotModified(conditions, summary)) return emptyReply(304, cacheHeadersOf(headers));
  if (method === "HEAD") return emptyReply(200, { ...headers, "content-length": String(body.length) });
  const range = summary && wanted && passesIfRange(asked.get("if-range"), summary) && satisfiable(wanted, body.length);
  const [startBytes, endBytes] = boundsOf(range || "all", body.length);
  if (range) headers["content-range"] = contentRangeOf(startBytes, endBytes, body.length);
  const reply = { status: range ? 206 : 200, headers };
  const bytes = body.subarray(startBytes, endBytes);
  if (bytes.length <= SMALLEST_WINDOW_BYTES) return { ...reply, body: bytes };
  return downloadOf(bytes, startBytes, sending).then((download) => ({ ...reply, body: download }));
}

function downloadOf(
  first: Uint8Array | undefined,
  startBytes: number,
  { windows, readAgain }: Sending,
): Promise<Download> {
  const lengthBytes = first?.length ?? 0;
  const read: Source["read"] = async (offsetBytes, mostBytes) => {
    const bytes = first?.subarray(0, mostBytes);
    first = undefined;
    return bytes ?? readAgain(startBytes + offsetBytes, mostBytes);
  };
  return new Download(windows, { lengthBytes, read }, lengthBytes).begin();
}
