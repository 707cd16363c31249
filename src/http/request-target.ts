import { InputError } from "../../engine/errors.ts";
import type { BlobName } from "../../engine/needle/address.ts";

/**
 * A request's path and query, still percent-encoded. The permission and the address both come from this one parse:
 * Bun resolves dot segments in `request.url` but not in its own router, so the two must never be mixed.
 */
export interface RequestTarget {
  path: string;
  query: string;
}

export type Query = ReadonlyMap<string, string>;

const NO_QUERY: Query = new Map();

export function targetOf(url: string): RequestTarget {
  // With no usable Host header, Bun gives the path alone.
  const pathAt = url.startsWith("/") ? 0 : url.indexOf("/", 8);
  const fragmentAt = url.indexOf("#");
  const rest = pathAt < 0 ? "/" : url.slice(pathAt, fragmentAt < 0 ? url.length : fragmentAt);
  const queryAt = rest.indexOf("?");
  return queryAt < 0 ? { path: rest, query: "" } : { path: rest.slice(0, queryAt), query: rest.slice(queryAt + 1) };
}

export function percentDecode(text: string, what: string): string {
  if (!text.includes("%")) return text;
  try {
    return decodeURIComponent(text);
  } catch {
    throw new InputError(`${what} is not percent-encoded UTF-8. Write a percent sign as %25.`);
  }
}

/** As in a form, a plus is a space. Of a repeated parameter, the last counts. */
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

/** Whether the path is of one blob, and not of a bucket. */
export function isBlobPath(path: string): boolean {
  const slashAt = path.indexOf("/", "/blobs/".length);
  return path.startsWith("/blobs/") && slashAt > 0 && slashAt < path.length - 1;
}
