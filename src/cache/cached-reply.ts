/** Answers conditional, range and HEAD requests from a cached copy, as a store would. */

import { EARLIEST_FILE_MS } from "../../engine/needle/blob-time.ts";
import { boundsOf } from "../../engine/needle/read-needle.ts";
import { stampAt } from "../../engine/needle/stamp.ts";
import { FILE_TIME, type Summary } from "../../engine/needle/summary.ts";
import { Download, SMALLEST_WINDOW_BYTES, type Source, type Windows } from "../net/download.ts";
import { emptyReply, type Reply, type Request } from "../net/exchange.ts";
import { cacheHeadersOf, contentRangeOf } from "../web/blob-headers.ts";
import { conditionsOf, isNotModified, passesIfRange, rangeOf, satisfiable } from "../web/conditions.ts";
import type { Copy } from "./blob-cache.ts";
import { WindowBuffer } from "./window-buffers.ts";

/** A slow reader must not keep a copy in memory, so the bytes that it has yet to receive are read again. */
export interface Sending {
  windows: Windows;
  /** Reads from the cache. Undefined if the copy has gone. */
  peek(firstByte: number, room: Uint8Array): Uint8Array | undefined;
  /** Reads from a store. */
  fetchRange: Source["read"];
}

/** Builds the reply to this request from a store's answer to a plain GET. */
export function replyFrom(
  { method, headers: asked }: Request,
  { status, headers: stored, bodyBytes, body }: Copy,
  outcome: "hit" | "miss",
  sending: Sending,
): Reply | Promise<Reply> {
  const headers: Record<string, string> = { ...stored, "x-hayloft-cache": outcome };
  if (status !== 200) return { status, headers, body };
  const conditions = conditionsOf(asked);
  const wanted = method === "HEAD" ? undefined : rangeOf(asked.get("range"));
  const summary = (conditions || wanted) && summaryIn(stored);
  if (summary && conditions && isNotModified(conditions, summary)) return emptyReply(304, cacheHeadersOf(headers));
  if (method === "HEAD") return emptyReply(200, { ...headers, "content-length": String(bodyBytes) });
  const range = summary && wanted && passesIfRange(asked.get("if-range"), summary) && satisfiable(wanted, bodyBytes);
  const [startBytes, endBytes] = boundsOf(range || "all", bodyBytes);
  if (range) headers["content-range"] = contentRangeOf(startBytes, endBytes, bodyBytes);
  const reply = { status: range ? 206 : 200, headers };
  const bytes = body?.subarray(startBytes, endBytes);
  if (bytes && bytes.length <= SMALLEST_WINDOW_BYTES) return { ...reply, body: bytes };
  return downloadOf(bytes, startBytes, endBytes - startBytes, sending).then((download) => ({
    ...reply,
    body: download,
  }));
}

/** As much of the blob's summary as conditions need. */
function summaryIn(headers: Copy["headers"]): Summary {
  const [md5, parts = 0] = headers.etag.slice(1, -1).split("-");
  const modifiedMs = Date.parse(headers["last-modified"]);
  const stamped = headers["x-hayloft-stamped"];
  return {
    stamp: stampAt(stamped ? Date.parse(stamped) : modifiedMs),
    md5,
    partCount: Number(parts),
    // Any recorded time is taken for a file's, which is the kind that proves less.
    flags: stamped ? FILE_TIME : 0,
    recordedMs: Math.max(modifiedMs, EARLIEST_FILE_MS),
    sizeBytes: 0,
    blobBytes: 0,
    expiresMs: 0,
  };
}

function downloadOf(
  first: Uint8Array | undefined,
  startBytes: number,
  lengthBytes: number,
  { windows, peek, fetchRange }: Sending,
): Promise<Download> {
  const buffer = new WindowBuffer();
  const read: Source["read"] = async (offsetBytes, mostBytes) => {
    const bytes = first?.subarray(0, mostBytes);
    first = undefined;
    const firstByte = startBytes + offsetBytes;
    return bytes ?? peek(firstByte, buffer.take(mostBytes)) ?? fetchRange(firstByte, mostBytes);
  };
  return new Download(windows, { lengthBytes, read, close: () => buffer.release() }, lengthBytes).begin();
}
