import { keepFailure } from "../../../engine/errors.ts";
import type { Address } from "../../../engine/needle/address.ts";
import { MAX_BODY_BYTES } from "../../../engine/needle/needle.ts";
import type { ReadNeedle } from "../../../engine/needle/read-needle.ts";
import { type BlobService, md5Of } from "../blob-service.ts";
import { Gathered } from "../gathered.ts";
import { manifestIn } from "./layout.ts";
import { type Bytes, readPieces, writePieces } from "./pieces.ts";
import { type Commit, type Description, type StoredBlob, Uploads } from "./uploads.ts";

/** A blob whose bytes are yet to come. */
export interface IncomingBlob extends Commit {
  address: Address;
  source: Bytes;
  /** If it is known. */
  sizeBytes?: number;
  /** Called once all the bytes are there. It may throw to refuse them. */
  describe(md5: string): Description;
}

/** Blobs of any size, as streams. */
export class LargeBlobs {
  readonly uploads: Uploads;
  readonly #blobs: BlobService;

  constructor(blobs: BlobService) {
    this.#blobs = blobs;
    this.uploads = new Uploads(blobs);
  }

  /** As one needle if it fits, and else in pieces. The blob changes only once all of it is synced. */
  async put(blob: IncomingBlob): Promise<StoredBlob> {
    if ((blob.sizeBytes ?? 0) > MAX_BODY_BYTES) return this.#putInPieces(blob, blob.source);
    const rest = joined([], blob.source);
    try {
      const start = new Gathered();
      while (start.sizeBytes <= MAX_BODY_BYTES) {
        const next = await rest.next();
        if (next.done) return await this.putWhole(blob, start.takeWhole());
        start.add(next.value);
      }
      return await this.#putInPieces(blob, joined(start.takeRuns(), rest));
    } finally {
      await rest.return(undefined);
    }
  }

  /** Bytes of a blob whose needle has been read whole, be it a manifest or not. */
  async *bytesOf(found: ReadNeedle, startBytes = 0, endBytes = found.head.summary.blobBytes): AsyncGenerator<Buffer> {
    const manifest = manifestIn(found);
    if (manifest)
      yield* this.#blobs.readers.during(
        manifest.upload,
        readPieces(this.#blobs, found.head.summary.id, manifest, startBytes, endBytes),
      );
    else yield found.body.subarray(startBytes, endBytes);
  }

  async putWhole(
    { address, describe, condition, store }: Omit<IncomingBlob, "source">,
    body: Uint8Array,
  ): Promise<StoredBlob> {
    const md5 = md5Of(body);
    const content = { ...describe(md5), body, md5 };
    await (store?.(content) ?? this.#blobs.write([{ address, content }], condition));
    return { md5, blobBytes: body.length, partCount: 0 };
  }

  async #putInPieces({ address, describe, condition, store }: IncomingBlob, source: Bytes): Promise<StoredBlob> {
    // A condition that fails already spares the upload.
    condition?.((await this.#blobs.read(address, "none"))?.head);
    const upload = await this.uploads.begin(address, false, {});
    try {
      const part = await writePieces(this.#blobs, upload, 1, source);
      const stored = { md5: part.md5, blobBytes: part.sizeBytes, partCount: 0 };
      await this.uploads.complete(upload, [part], { ...describe(part.md5), ...stored }, { condition, store });
      return stored;
    } catch (error) {
      await this.uploads.close(upload).catch(keepFailure);
      throw error;
    }
  }
}

/** It lets go of `start` as it goes. */
async function* joined(start: Uint8Array[], rest: Bytes): AsyncGenerator<Uint8Array> {
  start.reverse();
  for (let bytes = start.pop(); bytes; bytes = start.pop()) yield bytes;
  yield* rest;
}
