/** The headers of a blob that the native API and S3 both send. */
import type { Summary } from "../../engine/needle/summary.ts";
import { etagOf } from "../blobs/service/blob-service.ts";
import { modifiedMsOf } from "./conditions.ts";

/** Types that no browser runs script from. The sandbox would only break their viewers. */
const INERT_TYPE = /^(?:image\/(?:png|jpeg|gif|webp|avif)|(?:video|audio)\/[\w.-]+|application\/(?:octet-stream|pdf))$/;
const CACHE_HEADERS = ["etag", "last-modified", "cache-control", "expires"];

/** `nowMs` is the store's time, which Last-Modified never passes. */
export function commonHeadersOf(summary: Summary, contentType: string, nowMs: number): Record<string, string> {
  const headers: Record<string, string> = {
    "content-type": contentType,
    etag: etagOf(summary),
    "last-modified": new Date(Math.min(modifiedMsOf(summary), nowMs)).toUTCString(),
    "accept-ranges": "bytes",
    "x-content-type-options": "nosniff",
  };
  // A stored page or drawing gets an origin of its own, and no script.
  if (!INERT_TYPE.test(contentType)) headers["content-security-policy"] = "sandbox";
  return headers;
}

/** Those that go with a 304. */
export function cacheHeadersOf(headers: Record<string, string>): Record<string, string> {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => CACHE_HEADERS.includes(name)));
}

export function contentRangeOf(startBytes: number, endBytes: number, sizeBytes: number): string {
  return `bytes ${startBytes}-${endBytes - 1}/${sizeBytes}`;
}
