/**
 * Stores and reads blobs of any size as streams. A blob that fits is stored as one needle, and a larger one as pieces and a
 * manifest (see layout.ts). The manifest is written after all the pieces, so a reader never sees part of an upload.
 */

import { noteSpent } from "../../../engine/concurrency/garbage.ts";
import { keepFailure } from "../../../engine/errors.ts";
import type { Address } from "../../../engine/needle/address.ts";
import { MAX_BODY_BYTES } from "../../../engine/needle/needle.ts";
import type { ReadNeedle } from "../../../engine/needle/read-needle.ts";
import { isManifest } from "../../../engine/needle/summary.ts";
import { type BlobService, md5Of } from "../service/blob-service.ts";
import type { Bytes, Spool, Spools } from "../service/spool.ts";
import { type Manifest, manifestIn } from "./layout.ts";
import { readPiece, writePieces } from "./pieces.ts";
import { type Commit, type Description, type StoredBlob, Uploads } from "./uploads.ts";

/** A blob whose bytes are yet to come. */
export interface IncomingBlob extends Commit {
  address: Address;
  source: Bytes;
  /** The blob's size, if it is known in advance. */
  sizeBytes?: number;
  /** Called once all the bytes have arrived. It may throw to refuse them. */
  describe(md5: string): Description;
  /** Called by `put` just before that. It may refuse too, and may take its time. */
  confirm?(): Promise<void> | undefined;
}

export class LargeBlobs {
  readonly uploads: Uploads;
  readonly #blobs: BlobService;
  readonly #spools: Spools;

  constructor(blobs: BlobService, spools: Spools) {
    this.#blobs = blobs;
    this.#spools = spools;
    this.uploads = new Uploads(blobs, spools);
  }

  /** Stores a blob as one needle if it fits, and otherwise in pieces. The blob changes only once all of it is synced. */
  async put(blob: IncomingBlob): Promise<StoredBlob> {
    await this.#blobs.checkRoom({ address: blob.address, sizeBytes: blob.sizeBytes ?? 0 });
    return this.#spools.with(blob.source, async (spool) =>
      (blob.sizeBytes ?? 0) > MAX_BODY_BYTES || (await spool.fill(MAX_BODY_BYTES + 1))
        ? this.#putInPieces(blob, spool)
        : spool.useAll((body) => blob.confirm?.()?.then(() => this.putWhole(blob, body)) ?? this.putWhole(blob, body)),
    );
  }

  /** Opens a large blob, given its manifest read in full. The sweep spares its pieces until `close` is called. */
  open(found: ReadNeedle): { read(offsetBytes: number, mostBytes: number): Promise<Buffer>; close(): void } {
    const manifest = manifestIn(found) as Manifest;
    const { id } = found.head.summary;
    return {
      read: (offsetBytes, mostBytes) => readPiece(this.#blobs, id, manifest, offsetBytes, mostBytes),
      close: this.#blobs.readers.add(manifest.upload),
    };
  }

  /** Streams a range of a blob, large or not. `found` is the blob's own needle, read in full. */
  async *bytesOf(found: ReadNeedle, startBytes = 0, endBytes = found.head.summary.blobBytes): AsyncGenerator<Buffer> {
    if (!isManifest(found.head.summary)) return yield found.body.subarray(startBytes, endBytes);
    const pieces = this.open(found);
    try {
      for (let at = startBytes; at < endBytes; ) {
        const bytes = await pieces.read(at, endBytes - at);
        at += bytes.length;
        noteSpent(bytes.length);
        yield bytes;
      }
    } finally {
      pieces.close();
    }
  }

  async putWhole(
    { address, describe, condition, store }: Omit<IncomingBlob, "source">,
    body: Uint8Array,
  ): Promise<StoredBlob> {
    const blobBytes = body.length;
    const md5 = md5Of(body);
    const content = { ...describe(md5), body, md5 };
    await (store?.(content) ?? this.#blobs.write([{ address, content }], condition));
    this.#blobs.releaseBody(body);
    return { md5, blobBytes, partCount: 0 };
  }

  async #putInPieces(
    { address, confirm, describe, condition, store }: IncomingBlob,
    spool: Spool,
  ): Promise<StoredBlob> {
    // Check the condition early as well, to avoid storing an upload that would be refused.
    await condition?.((await this.#blobs.read(address, "none"))?.head);
    const upload = await this.uploads.begin(address, false, {});
    try {
      const part = await writePieces(this.#blobs, upload, 1, spool);
      await confirm?.();
      const stored = { md5: part.md5, blobBytes: part.sizeBytes, partCount: 0 };
      await this.uploads.complete(upload, [part], { ...describe(part.md5), ...stored }, { condition, store });
      return stored;
    } catch (error) {
      await this.uploads.close(upload).catch(keepFailure);
      throw error;
    }
  }
}
