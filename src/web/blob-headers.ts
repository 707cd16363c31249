/** The headers of a blob that the native API and S3 both send. */
import type { Summary } from "../../engine/needle/summary.ts";
import { etagOf } from "../blobs/service/blob-service.ts";
import { modifiedSecondOf } from "./conditions.ts";

/** The types from which no browser runs scripts. A sandbox would only break their viewers. */
const INERT_TYPE = /^(?:image\/(?:png|jpeg|gif|webp|avif)|(?:video|audio)\/[\w.-]+|application\/(?:octet-stream|pdf))$/;
const CACHE_HEADERS = ["etag", "last-modified", "cache-control", "expires"];

/** `nowMs` is the store's time, which Last-Modified never passes. */
export function commonHeadersOf(summary: Summary, contentType: string, nowMs: number): Record<string, string> {
  const headers: Record<string, string> = {
    "content-type": contentType,
    etag: etagOf(summary),
    "last-modified": new Date(Math.min(modifiedSecondOf(summary), nowMs)).toUTCString(),
    "accept-ranges": "bytes",
    "x-content-type-options": "nosniff",
  };
  // The sandbox gives a stored HTML page or SVG an origin of its own, and stops its scripts.
  if (!INERT_TYPE.test(contentType)) headers["content-security-policy"] = "sandbox";
  return headers;
}

/** Picks the headers that are sent with a 304. */
export function cacheHeadersOf(headers: Record<string, string>): Record<string, string> {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => CACHE_HEADERS.includes(name)));
}

export function contentRangeOf(startBytes: number, endBytes: number, sizeBytes: number): string {
  return `bytes ${startBytes}-${endBytes - 1}/${sizeBytes}`;
}
