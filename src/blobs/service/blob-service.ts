/**
 * Reads, writes and lists needles by name. The native API, S3, transfers and the sweep all go through this service. It checks
 * names and limits, compresses and expands bodies, and hides deleted and expired blobs from listings. Where the needles are, in
 * one store or on replicas, is left to a `BlobSource`.
 */

import type { Clock } from "../../../engine/clock.ts";
import { InputError } from "../../../engine/errors.ts";
import type { IdRange } from "../../../engine/needle/address.ts";
import {
  type Address,
  type AddressId,
  type BlobName,
  checkBucket,
  ID_END,
  idBytesOf,
  idOf,
  MAX_NAME_BYTES,
  nameOf,
} from "../../../engine/needle/address.ts";
import { modifiedMsOf } from "../../../engine/needle/blob-time.ts";
import { expand } from "../../../engine/needle/compression.ts";
import { checkContent } from "../../../engine/needle/needle.ts";
import { ONE_READ_BYTES, type ReadNeedle, type Span } from "../../../engine/needle/read-needle.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import { isLive, type NamedSummary } from "../../../engine/needle/summary.ts";
import type { Store } from "../../../engine/store.ts";
import type { StoreTime } from "../../../engine/time/store-time.ts";
import { uploadBuffers } from "../../net/upload-buffers.ts";
import type { AddressedWrite, Amendment, BlobSource, Incoming, ListedBatch, WriteCondition } from "./blob-source.ts";
import { type Folders, firstOfEachFolder, folderIn, skipOf } from "./folders.ts";
import { pageTokenOf, startAfter } from "./page-token.ts";
import type { WriteEncoder } from "./write-encoding.ts";

type StoreParts = Pick<Store, "clock" | "locate" | "time">;

export const MAX_PAGE_BLOBS = 1000;
export const MAX_REQUEST_BYTES = 5 * 1024 ** 3;
export const MAX_BATCH_PARTS = 1000;
export const MAX_BATCH_BYTES = 64 * 1024 * 1024;

export interface ListQuery {
  prefix: string;
  after: string;
  limit: number;
  /** The names that have it after the prefix are listed as folders. */
  delimiter?: string;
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
  /** Only with a delimiter: the folders, each up to and including the delimiter. */
  prefixes?: string[];
  next: string | null;
  /** Set while the store has lost blobs whose names are unknown. */
  incomplete?: true;
}

export function md5Of(body: Uint8Array): string {
  return Bun.MD5.hash(body, "hex");
}

export function etagOf({ md5, partCount }: { md5: string; partCount?: number }): string {
  return partCount ? `"${md5}-${partCount}"` : `"${md5}"`;
}

export class BlobService {
  readonly clock: Clock;
  readonly time: StoreTime;
  readonly readers: BlobSource["readers"];
  readonly #store: StoreParts;
  readonly #source: BlobSource;
  readonly #encoder: WriteEncoder;

  constructor(store: StoreParts, source: BlobSource, encoder: WriteEncoder) {
    this.#encoder = encoder;
    this.clock = store.clock;
    this.time = store.time;
    this.readers = source.readers;
    this.#store = store;
    this.#source = source;
  }

  /** The format in which this host may write. In a cluster, it is the oldest that any member has. */
  get format(): number {
    return this.#encoder.format;
  }

  /** See {@link BlobSource.hasSites}. */
  get hasSites(): boolean {
    return this.#source.hasSites?.() ?? false;
  }

  /** Finds the address of a name. Throws if the name is not valid. */
  locate(name: BlobName): Address {
    return this.#store.locate(idOf(name));
  }

  addressOf(id: AddressId): Address {
    return this.#store.locate(id);
  }

  /** Waits until this host knows the cluster's time. Call it before `time.expiryOf`. */
  async learnTime(): Promise<void> {
    await this.#source.learnTime?.();
  }

  /** See `Store.readCached`. */
  readCached(address: Address): ReadNeedle | undefined {
    const found = this.#source.readCached?.(address);
    if (!found?.head.blockBytes) return found;
    return found.head.summary.blobBytes <= ONE_READ_BYTES ? expand(found, "all") : undefined;
  }

  async read(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const found = await this.#source.read(address, span);
    return found && expand(found, span);
  }

  /**
   * Resolves once all the writes are synced. If one is invalid, none is stored. The condition applies to each write. A body from a
   * `Spool` may move to another thread, so the caller must not look at it after this turn of the event loop.
   */
  write(writes: readonly AddressedWrite[], condition?: WriteCondition): Promise<void> {
    for (const { content } of writes) if (content) checkContent(content);
    const encoding = this.#encoder.encode(writes);
    return encoding?.then((encoded) => this.#source.write(encoded, condition)) ?? this.#source.write(writes, condition);
  }

  /** See {@link BlobSource.checkRoom}. */
  checkRoom(incoming: Incoming): Promise<void> | undefined {
    return this.#source.checkRoom?.(incoming);
  }

  /** Frees a body from a `Spool` whose write has succeeded, where that is safe. The caller must not use it again. */
  releaseBody(body: Uint8Array): void {
    if (this.#source.isDoneWithBodies) uploadBuffers.free(body);
  }

  /** See {@link BlobSource.isBeingRead}. */
  isBeingRead(upload: string): Promise<boolean> {
    return this.#source.isBeingRead(upload);
  }

  /** See {@link BlobSource.readEverywhere}. The bodies are as they are stored. */
  readEverywhere(address: Address): Promise<(ReadNeedle | undefined)[]> {
    return this.#source.readEverywhere(address);
  }

  /** See {@link BlobSource.amend}. */
  amend(address: Address, decide: Amendment, floor?: Stamp): ReturnType<BlobSource["amend"]> {
    const encoded: Amendment = async (current) => {
      const change = await decide(current);
      const [write] = (change && (await this.#encoder.encode([{ address, ...change }]))) ?? [];
      return write ? { content: write.content } : change;
    };
    return this.#source.amend(address, encoded, floor);
  }

  /** See {@link BlobSource.lacksFiles}. */
  async lacksFiles(bucket: string): Promise<boolean> {
    return (await this.#source.lacksFiles?.(bucket)) ?? false;
  }

  /** Deletes the blob if it is still the one that was listed. */
  async deleteExactly({ id, stamp }: NamedSummary): Promise<void> {
    await this.amend(this.addressOf(id), async (current) =>
      current?.summary.stamp === stamp ? { content: undefined } : undefined,
    );
  }

  /** The live needles of the range, in at least one batch. `expected` is about how many the caller will take. */
  async *scan(range: IdRange, expected: number, folders?: Folders): AsyncGenerator<ListedBatch> {
    // One time serves the whole scan, or a needle could stand for its folder and then be left out as expired.
    await this.learnTime();
    const nowMs = this.time.nowMs();
    const skipping = folders && {
      prefixBytes: folders.prefixBytes,
      mark: folders.mark,
      skip: skipOf(folders.folderOf, nowMs),
    };
    for await (const { needles, hasUnnamedLosses } of this.#source.list(range, expected, skipping)) {
      yield { needles: needles.filter((needle) => isLive(needle, nowMs)), hasUnnamedLosses };
      // A long run of deleted names must not hold up other requests.
      await this.clock.sleep(0);
    }
  }

  /** The first `limit` live needles of the range. */
  first(range: IdRange, limit: number): Promise<ListedBatch> {
    return firstOf(this.scan(range, limit), limit);
  }

  /** Lists the live needles in pages, for slow callers. Nothing is held open between two pages, so no merge has to wait. */
  async *pages({ startId, endId }: IdRange): AsyncGenerator<readonly NamedSummary[]> {
    for (let nextId = startId; ; ) {
      const { needles } = await this.first({ startId: nextId, endId }, MAX_PAGE_BLOBS);
      if (needles.length > 0) yield needles;
      if (needles.length < MAX_PAGE_BLOBS) return;
      nextId = `${needles[needles.length - 1].id}\0`;
    }
  }

  async list(bucket: string, { prefix, after, limit, delimiter = "" }: ListQuery): Promise<Page> {
    const { startId: firstId, endId } = prefixRange(bucket, prefix);
    const afterId = after === "" ? firstId : startAfter(bucket, after);
    if (afterId.length > MAX_NAME_BYTES + 256) throw new InputError("`after` is longer than any name.");
    if (delimiter.includes("\0")) throw new InputError("A delimiter cannot contain a NUL.");
    const mark = idBytesOf(delimiter);
    const marks = { prefixBytes: firstId.length, mark };
    const folderOf = (id: AddressId): AddressId | undefined =>
      id.startsWith(firstId) ? folderIn(id, marks) : undefined;
    const passedFolder = folderOf(afterId);
    const range = { startId: passedFolder ? passedFolder + ID_END : afterId > firstId ? afterId : firstId, endId };
    const batches = firstOfEachFolder(this.scan.bind(this), range, limit + 1, { ...marks, folderOf });
    const { needles, hasUnnamedLosses } = await firstOf(batches, limit + 1);
    const shown = needles.slice(0, limit);
    const folders = shown.flatMap(({ id }) => folderOf(id) ?? []);
    const page: Page = {
      blobs: shown.filter(({ id }) => folderOf(id) === undefined).map(listedBlob),
      ...(mark !== "" && { prefixes: folders.map((folder) => nameOf(`${folder}\0`).name) }),
      next: needles.length > limit ? pageTokenOf(needles[limit - 1].id) : null,
    };
    return hasUnnamedLosses ? { ...page, incomplete: true } : page;
  }
}

async function firstOf(batches: AsyncIterable<ListedBatch>, limit: number): Promise<ListedBatch> {
  const needles: NamedSummary[] = [];
  let hasUnnamedLosses = false;
  for await (const batch of batches) {
    hasUnnamedLosses ||= batch.hasUnnamedLosses;
    needles.push(...batch.needles);
    if (needles.length >= limit) break;
  }
  return { needles: needles.slice(0, limit), hasUnnamedLosses };
}

export function startingWith(startId: AddressId): IdRange {
  return { startId, endId: startId + ID_END };
}

export function prefixRange(bucket: string, prefix: string): IdRange {
  checkBucket(bucket);
  if (idBytesOf(prefix).length > MAX_NAME_BYTES) throw new InputError(`A prefix is at most ${MAX_NAME_BYTES} bytes.`);
  return startingWith(`${bucket}\0${idBytesOf(prefix)}`);
}

function listedBlob(summary: NamedSummary): ListedBlob {
  const { name, alt } = nameOf(summary.id);
  const modified = new Date(modifiedMsOf(summary)).toISOString();
  const expires = summary.expiresMs === 0 ? undefined : new Date(summary.expiresMs).toISOString();
  return { name, alt, size: summary.blobBytes, etag: etagOf(summary), modified, expires };
}
