import { InputError } from "../../engine/errors.ts";
import {
  type Address,
  type BlobName,
  checkBucket,
  ID_END,
  idBytesOf,
  idOf,
  MAX_NAME_BYTES,
  nameOf,
} from "../../engine/needle/address.ts";
import { checkContent } from "../../engine/needle/needle.ts";
import type { ReadNeedle, Span } from "../../engine/needle/read-needle.ts";
import { timeMsOf } from "../../engine/needle/stamp.ts";
import { isLive, type NamedSummary } from "../../engine/needle/summary.ts";
import type { Store } from "../../engine/store.ts";
import type { AddressedWrite, BlobSource, WriteCondition } from "./blob-source.ts";
import { pageTokenOf, startAfter } from "./page-token.ts";

export const MAX_PAGE_BLOBS = 1000;
export const MAX_BATCH_PARTS = 1000;
export const MAX_BATCH_BYTES = 64 * 1024 * 1024;

export interface ListQuery {
  prefix: string;
  after: string;
  limit: number;
}

export interface ListedBlob {
  name: string;
  alt: string;
  size: number;
  etag: string;
  modified: string;
  expires?: string;
}

export interface Page {
  blobs: ListedBlob[];
  next: string | null;
  /** Set while the store has lost blobs whose names are unknown. */
  incomplete?: true;
}

export function md5Of(body: Uint8Array): string {
  return Bun.MD5.hash(body, "hex");
}

export function etagOf({ md5 }: { md5: string }): string {
  return `"${md5}"`;
}

/** Blobs by name. Every face of the product, and `import`, goes through it. */
export class BlobService {
  readonly #store: Store;
  readonly #source: BlobSource;

  constructor(store: Store, source: BlobSource) {
    this.#store = store;
    this.#source = source;
  }

  /** Throws for a name that cannot be. */
  locate(name: BlobName): Address {
    return this.#store.locate(idOf(name));
  }

  /** See `Store.readCached`. */
  readCached(address: Address): ReadNeedle | undefined {
    return this.#source.readCached?.(address);
  }

  read(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    return this.#source.read(address, span);
  }

  /** Resolves once all are synced. Bad input stores none of them. A condition applies to each. */
  write(writes: readonly AddressedWrite[], condition?: WriteCondition): Promise<void> {
    for (const { content } of writes) if (content) checkContent(content);
    return this.#source.write(writes, condition);
  }

  async list(bucket: string, { prefix, after, limit }: ListQuery): Promise<Page> {
    checkBucket(bucket);
    if (idBytesOf(prefix).length > MAX_NAME_BYTES) throw new InputError(`A prefix is at most ${MAX_NAME_BYTES} bytes.`);
    const firstId = `${bucket}\0${idBytesOf(prefix)}`;
    const afterId = after === "" ? firstId : startAfter(bucket, after);
    if (afterId.length > MAX_NAME_BYTES + 256) throw new InputError("`after` is longer than any name.");
    const range = { startId: afterId > firstId ? afterId : firstId, endId: firstId + ID_END };

    const nowMs = this.#store.options.clock.nowMs();
    const found: NamedSummary[] = [];
    let isIncomplete = false;
    for await (const { needles, hasUnnamedLosses } of this.#source.list(range, limit)) {
      isIncomplete ||= hasUnnamedLosses;
      for (const needle of needles) if (isLive(needle, nowMs)) found.push(needle);
      if (found.length > limit) break;
      // A long run of deleted names must not hold up other requests.
      await this.#store.options.clock.sleep(0);
    }
    const page: Page = {
      blobs: found.slice(0, limit).map(listedBlob),
      next: found.length > limit ? pageTokenOf(found[limit - 1].id) : null,
    };
    return isIncomplete ? { ...page, incomplete: true } : page;
  }
}

function listedBlob(summary: NamedSummary): ListedBlob {
  const { name, alt } = nameOf(summary.id);
  const modified = new Date(timeMsOf(summary.stamp)).toISOString();
  const expires = summary.expiresMs === 0 ? undefined : new Date(summary.expiresMs).toISOString();
  return { name, alt, size: summary.sizeBytes, etag: etagOf(summary), modified, expires };
}
