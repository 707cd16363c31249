/**
 * Reads one page of an S3 listing. The keys that share a prefix up to the delimiter become one entry, and long runs of them are
 * skipped with a new search. The listing fails if blobs have been lost with their names, because S3 cannot mark it as
 * incomplete.
 */

import { type AddressId, ID_END, idBytesOf, MAX_NAME_BYTES, nameOf } from "../../../engine/needle/address.ts";
import type { NamedSummary } from "../../../engine/needle/summary.ts";
import { type BlobService, startingWith } from "../../blobs/service/blob-service.ts";
import { firstOfEachFolder } from "../../blobs/service/folders.ts";
import { S3Error } from "../protocol/errors.ts";

export interface KeyQuery {
  bucket: string;
  prefix: string;
  delimiter: string;
  /** The page starts after this key, and after the common prefix that it has. */
  after: string;
  limit: number;
  /**
   * For listing inner needles: `space` is what their ids have before the bucket, and `afterId` is where to resume within the
   * key `after`.
   */
  space?: string;
  afterId?: AddressId;
  /** The key under which a needle is listed, or undefined to leave it out. */
  keyOf(id: AddressId): string | undefined;
}

export interface KeyPage {
  entries: { key: string; summary: NamedSummary }[];
  prefixes: string[];
  /** The page's last key or prefix. Set only if more follow. */
  last?: string;
}

/** A blob's S3 key. Undefined for a blob with an alternate key, for which S3 has no name. */
export function objectKeyOf(id: AddressId): string | undefined {
  return id.endsWith("\0") ? nameOf(id).name : undefined;
}

export async function keyPage(blobs: BlobService, query: KeyQuery): Promise<KeyPage> {
  const { bucket, prefix, delimiter, after, limit, space = "", keyOf } = query;
  const page: KeyPage = { entries: [], prefixes: [] };
  if (idBytesOf(after).length > 2 * MAX_NAME_BYTES)
    throw new S3Error("InvalidArgument", "The marker is longer than any key.");
  if (limit === 0 || idBytesOf(prefix).length > MAX_NAME_BYTES) return page;

  const idOf = (text: string): AddressId => `${space}${bucket}\0${idBytesOf(text).slice(0, MAX_NAME_BYTES + 1)}`;
  const commonPrefixOf = (key: string): string | undefined => {
    const at = delimiter === "" || !key.startsWith(prefix) ? -1 : key.indexOf(delimiter, prefix.length);
    return at < 0 ? undefined : key.slice(0, at + delimiter.length);
  };
  const { startId: firstId, endId } = startingWith(idOf(prefix));
  const afterPrefix = commonPrefixOf(after);
  let nextId = afterPrefix === undefined ? (query.afterId ?? `${idOf(after)}\0\xff`) : idOf(afterPrefix) + ID_END;
  if (after === "" || nextId < firstId) nextId = firstId;

  const folderOf = (id: AddressId): AddressId | undefined => {
    const common = delimiter === "" ? undefined : commonPrefixOf(keyOf(id) ?? "");
    return common && idOf(common);
  };
  const batches = firstOfEachFolder(blobs.scan.bind(blobs), { startId: nextId, endId }, limit + 1, {
    prefixBytes: firstId.length,
    mark: idBytesOf(delimiter),
    folderOf,
  });
  let last = "";
  for await (const { needles, hasUnnamedLosses } of batches) {
    // With an incomplete listing, a sync tool would take a lost object for a deleted one.
    if (hasUnnamedLosses)
      throw new S3Error(
        "InternalError",
        "Blobs have been lost with their names, so a listing would lack them. Run hayloft recover.",
      );
    for (const summary of needles) {
      const key = keyOf(summary.id);
      if (key === undefined) continue;
      if (page.entries.length + page.prefixes.length === limit) return { ...page, last };
      const common = commonPrefixOf(key);
      last = common ?? key;
      if (common === undefined) page.entries.push({ key, summary });
      else page.prefixes.push(common);
    }
  }
  return page;
}
