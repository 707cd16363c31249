/**
 * A blob's tags. They are stored in its header `x-amz-tagging`, encoded like the query of a URL, so they go wherever the blob's
 * metadata goes. An imported tar may have stored any text there, so reading never fails.
 */

import type { Metadata } from "../../engine/needle/needle.ts";

export const TAGGING = "x-amz-tagging";

export type Tags = ReadonlyMap<string, string>;

const NO_TAGS: Tags = new Map();

/** The pairs of a query, with repeated keys. The text holds one byte per character, as HTTP carries it. */
export function tagPairsIn(queryText: string): [key: string, value: string][] {
  // The "&" keeps a leading "?" as a part of the first key.
  return [...new URLSearchParams(`&${Buffer.from(queryText, "latin1").toString()}`)];
}

/** The tags in the value of an `x-amz-tagging` header. Of a repeated key, the last value counts. */
export function tagsIn(queryText: string): Tags {
  return queryText === "" ? NO_TAGS : new Map(tagPairsIn(queryText));
}

export function tagsOf({ headers }: Pick<Metadata, "headers">): Tags {
  return tagsIn(headers.find(([name]) => name === TAGGING)?.[1] ?? "");
}

/** The value of `x-amz-tagging` for the tags. Only what a query gives a meaning is escaped, so that tags in any script stay short. */
export function tagTextOf(tags: Tags): string {
  const escaped = (text: string): string => text.replace(/[%&=+]/g, encodeURIComponent).replaceAll(" ", "+");
  return Buffer.from(Array.from(tags, (pair) => pair.map(escaped).join("=")).join("&")).toString("latin1");
}
