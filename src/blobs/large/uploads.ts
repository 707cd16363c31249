/**
 * The steps of an upload in parts: begin it, store its parts, and complete or close it. An upload is open for as long as its
 * record exists. No step needs a lock or a group's leader, because a claim keeps the sweep from deleting the pieces of an
 * upload that is being completed (see `complete`).
 */

import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { encodeCbor } from "../../../engine/disk/file-header.ts";
import { BusyError, keepFailure, QuotaError, StoreError } from "../../../engine/errors.ts";
import type { Address } from "../../../engine/needle/address.ts";
import { type BlobContent, checkContent, type Metadata } from "../../../engine/needle/needle.ts";
import { MANIFEST } from "../../../engine/needle/summary.ts";
import type { BlobService } from "../service/blob-service.ts";
import type { FileTime, WriteCondition } from "../service/blob-source.ts";
import { readRecord, recordWrite } from "../service/inner-records.ts";
import type { Bytes, Spools } from "../service/spool.ts";
import {
  claimId,
  type Manifest,
  newUpload,
  openId,
  type Part,
  PIECE_BYTES,
  partRecordId,
  type Upload,
} from "./layout.ts";
import { readPiece, writePieces } from "./pieces.ts";

/** A writer gives up if its claim is already this old. The sweep honours a claim for far longer (`CLAIM_LIFE_MS`). */
const LONGEST_CLAIM_MS = 60_000;
const RECORDS_AT_ONCE = 32;

/** Everything about a blob except its bytes. */
export interface Description extends Metadata, FileTime {
  expiresMs: number;
}

/** How the blob's own needle is written. */
export interface Commit {
  condition?: WriteCondition;
  /** If given, this is called instead of a plain write. */
  store?(content: BlobContent): Promise<void>;
}

export interface StoredBlob {
  md5: string;
  blobBytes: number;
  partCount: number;
}

/** The upload has been completed or aborted, or has lain idle for too long. */
export class UploadClosedError extends BusyError {
  constructor() {
    super("The upload is not open. It may have been completed or aborted, or have lain idle for too long.");
  }
}

export class Uploads {
  readonly #blobs: BlobService;
  readonly #spools: Spools;

  constructor(blobs: BlobService, spools: Spools) {
    this.#spools = spools;
    this.#blobs = blobs;
  }

  /** Opens an upload. `notes` are stored with it for whoever completes it. */
  async begin(address: Address, isMultipart: boolean, notes: object): Promise<Upload> {
    const upload = newUpload(address.id, isMultipart, this.#blobs.time.nowMs());
    await this.#blobs.write([recordWrite(this.#blobs.addressOf(openId(upload)), notes)]);
    return upload;
  }

  /** Returns the notes that were given to `begin`. Throws unless the upload is open. */
  async notesOf<Notes>(upload: Upload): Promise<Notes> {
    const record = await readRecord<Notes>(this.#blobs, this.#blobs.addressOf(openId(upload)));
    if (!record) throw new UploadClosedError();
    return record.value;
  }

  /** Stores one part. `check` is called once all of the part has arrived, and may throw to refuse it.
   * `sizeBytes` is given if it is known in advance. */
  async putPart(
    upload: Upload,
    number: number,
    source: Bytes,
    check: (part: Part) => Part,
    sizeBytes?: number,
  ): Promise<Part> {
    const incoming = { address: this.#blobs.addressOf(upload.owner), part: { upload: upload.id, number } };
    if (sizeBytes !== undefined) await this.#blobs.checkRoom({ ...incoming, sizeBytes });
    const part = check(await this.#spools.with(source, (spool) => writePieces(this.#blobs, upload, number, spool)));
    if (sizeBytes === undefined) await this.#blobs.checkRoom({ ...incoming, sizeBytes: part.sizeBytes });
    await this.#blobs.write([recordWrite(this.#blobs.addressOf(partRecordId(upload, number)), part)]);
    await this.notesOf(upload);
    return part;
  }

  partsOf(upload: Upload, numbers: readonly number[]): Promise<({ value: Part; timeMs: number } | undefined)[]> {
    return mapBounded(numbers, RECORDS_AT_ONCE, (number) =>
      readRecord<Part>(this.#blobs, this.#blobs.addressOf(partRecordId(upload, number))),
    );
  }

  async *bytesOfPart({ owner, id }: Upload, part: Part): AsyncGenerator<Buffer> {
    const manifest = { upload: id, pieceBytes: PIECE_BYTES, parts: [part] };
    for (let at = 0; at < part.sizeBytes; at += PIECE_BYTES)
      yield await readPiece(this.#blobs, owner, manifest, at, PIECE_BYTES);
  }

  /**
   * Writes the manifest that turns the parts into the blob. This first writes a claim and then checks that the upload is open,
   * while `PartSweep` first checks that it is closed and then looks for a claim. So one of them notices the other, and no
   * manifest lacks its pieces.
   */
  async complete(
    upload: Upload,
    parts: Part[],
    blob: Description & StoredBlob,
    { condition, store }: Commit = {},
  ): Promise<void> {
    const blobs = this.#blobs;
    const manifest: Manifest = { upload: upload.id, pieceBytes: PIECE_BYTES, parts };
    const content = { ...blob, flags: MANIFEST, body: encodeCbor(manifest) };
    checkContent(content);
    await this.withClaim(upload, async (commit) => {
      await this.notesOf(upload);
      await commit(
        () => store?.(content) ?? blobs.write([{ address: blobs.addressOf(upload.owner), content }], condition),
      );
      await this.close(upload).catch(keepFailure);
    });
  }

  /** Keeps the sweep from the upload's pieces during `work`, which passes its write of a manifest to `commit`. */
  async withClaim(
    upload: Upload,
    work: (commit: (write: () => Promise<void>) => Promise<void>) => Promise<void>,
  ): Promise<void> {
    const blobs = this.#blobs;
    const claim = blobs.addressOf(claimId(upload));
    const claimedMs = blobs.clock.monotonicMs();
    let isInDoubt = false;
    try {
      await blobs.write([recordWrite(claim, {})]);
      await work(async (write) => {
        if (blobs.clock.monotonicMs() - claimedMs > LONGEST_CLAIM_MS)
          throw new BusyError("The store answers too slowly.");
        await write().catch((error) => {
          // The manifest may yet arrive somewhere, so the claim has to stay.
          isInDoubt = error instanceof StoreError && !(error instanceof QuotaError);
          throw error;
        });
      });
    } finally {
      if (!isInDoubt) await blobs.write([recordWrite(claim, undefined)]).catch(keepFailure);
    }
  }

  /** Closes the upload. The sweep then deletes those of its pieces that no manifest names. */
  close(upload: Upload): Promise<void> {
    return this.#blobs.write([recordWrite(this.#blobs.addressOf(openId(upload)), undefined)]);
  }
}
