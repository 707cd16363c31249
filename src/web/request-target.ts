/**
 * Parses the path and query of a request to the native API or a cache. The route, the permission and the blob's address all
 * come from this one parse, so they cannot disagree.
 */

import { InputError } from "../../engine/errors.ts";
import type { BlobName } from "../../engine/needle/address.ts";

/** A request's path and query, still percent-encoded. */
export interface RequestTarget {
  path: string;
  query: string;
}

export type Query = ReadonlyMap<string, string>;

const NO_QUERY: Query = new Map();

/** Matches a target that may need normalising, such as one with a dot segment, a backslash, a fragment or raw UTF-8. */
const IRREGULAR = /^[^/]|\/\.|\/%2e|[^!-[\]-~]|#/i;

/** Splits a target, which has one character per byte. Dot segments and backslashes are resolved as a browser would. */
export function targetOf(sent: string): RequestTarget {
  const text = IRREGULAR.test(sent) ? normalised(sent) : sent;
  const queryAt = text.indexOf("?");
  return queryAt < 0 ? { path: text, query: "" } : { path: text.slice(0, queryAt), query: text.slice(queryAt + 1) };
}

function normalised(sent: string): string {
  const ascii = sent.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
  const url = /^(?:\/|https?:\/\/)/i.test(ascii) && URL.parse(ascii.startsWith("/") ? `http://host${ascii}` : ascii);
  if (!url) throw new InputError("The request's target is not a path.");
  return url.pathname + url.search;
}

export function percentDecode(text: string, what: string): string {
  if (!text.includes("%")) return text;
  try {
    return decodeURIComponent(text);
  } catch {
    throw new InputError(`${what} is not percent-encoded UTF-8. Write a percent sign as %25.`);
  }
}

/** Decodes the query. As in a form, a plus is a space. If a parameter is repeated, its last value counts. */
export function queryOf({ query }: RequestTarget): Query {
  if (query === "") return NO_QUERY;
  const values = new Map<string, string>();
  for (const pair of query.replaceAll("+", " ").split("&")) {
    const [name] = pair.split("=", 1);
    values.set(percentDecode(name, "The query"), percentDecode(pair.slice(name.length + 1), "The query"));
  }
  return values;
}

/** Splits `/blobs/{bucket}/{name}` or `/batch/{bucket}`. The name may be empty. */
export function blobNameOf({ path }: RequestTarget, query: Query): BlobName {
  const bucketAt = path.indexOf("/", 1) + 1;
  const slashAt = path.indexOf("/", bucketAt);
  return {
    bucket: percentDecode(path.slice(bucketAt, slashAt < 0 ? path.length : slashAt), "The bucket's name"),
    name: slashAt < 0 ? "" : percentDecode(path.slice(slashAt + 1), "The blob's name"),
    alt: query.get("alt") ?? "",
  };
}

export function bucketOf(target: RequestTarget): string {
  return blobNameOf(target, NO_QUERY).bucket;
}

/** Whether the path names one blob, and not a bucket. */
export function isBlobPath(path: string): boolean {
  const slashAt = path.indexOf("/", "/blobs/".length);
  return path.startsWith("/blobs/") && slashAt > 0 && slashAt < path.length - 1;
}

/** Whether the path is one that applications use, which a cache serves too and a bucket's CORS rules cover. */
export function isClientPath(path: string): boolean {
  return path.startsWith("/blobs/") || path.startsWith("/batch/");
}
