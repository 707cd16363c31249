/** Makes the header x-amz-expiration, which says when an object will expire, by its TTL or by a lifecycle rule. */

import type { Metadata } from "../../../engine/needle/needle.ts";
import { firstExpiryOf, type Lifecycle, type LifecycleRule } from "../../blobs/lifecycle.ts";
import { tagsOf } from "../../blobs/tags.ts";
import type { Call } from "../call/call.ts";
import { childrenOf, parseDocument, textOf } from "../protocol/xml.ts";

/** HTTP's dates end with the year 9999. */
const END_OF_DATES_MS = Date.UTC(10_000, 0);

interface Expiring extends Pick<Metadata, "headers"> {
  blobBytes: number;
  expiresMs: number;
}

/** The ids of rules that the previous release has stored, which only their document has. */
const parsedIds = new WeakMap<Lifecycle, string[]>();

function idOf(lifecycle: Lifecycle, rule: LifecycleRule): string {
  if (rule.id !== undefined) return rule.id;
  const ids =
    parsedIds.get(lifecycle) ??
    childrenOf(parseDocument(Buffer.from(`<Rules>${lifecycle.document}</Rules>`), "Rules")).map(
      (element) => textOf(element, "ID") ?? "",
    );
  parsedIds.set(lifecycle, ids);
  return ids[lifecycle.rules.indexOf(rule)] ?? "";
}

/** The header for the object with this key, or undefined if nothing will expire it. */
export function expirationOf(
  lifecycle: Lifecycle | undefined,
  name: string,
  object: Expiring,
  ageStartMs: number,
): Record<string, string> | undefined {
  const header = (timeMs: number, id: string): Record<string, string> => ({
    "x-amz-expiration": `expiry-date="${new Date(timeMs).toUTCString()}", rule-id="${encodeURIComponent(id)}"`,
  });
  const { blobBytes, expiresMs } = object;
  const first = lifecycle && firstExpiryOf(lifecycle, { name, blobBytes, ageStartMs, tags: tagsOf(object) });
  if (first && first.dueMs < (expiresMs || END_OF_DATES_MS)) return header(first.dueMs, idOf(lifecycle, first.rule));
  return expiresMs === 0 ? undefined : header(expiresMs, "ttl");
}

/** The header for an object that the request has just written. */
export async function expirationOfNew(
  { api, request }: Call,
  { headers, expiresMs }: Omit<Expiring, "blobBytes">,
  { blobBytes }: Pick<Expiring, "blobBytes">,
  key = request.key,
): Promise<Record<string, string> | undefined> {
  const writtenMs = api.blobs.time.nowMs();
  return expirationOf(
    await api.buckets.lifecycleHint<Lifecycle>(request.bucket),
    key,
    { headers, expiresMs, blobBytes },
    writtenMs,
  );
}
