/**
 * Closes abandoned uploads, and deletes the pieces that no blob has or will have. Before it deletes an upload's pieces it
 * checks, in this order, that the upload is closed on every replica, that no writer has a claim on it, and that no replica's
 * manifest names them. A writer stores its claim first and then checks that the upload is open (`Uploads.complete`), so at
 * least one of the two notices the other. A change of metadata stores its claim and then checks the manifest (revise.ts), so the
 * sweep reads the manifests before the claims as well. Whatever the sweep cannot be sure of waits for the next round.
 */

import type { Pace } from "../../../engine/concurrency/pace.ts";
import { keepFailure, StoreError } from "../../../engine/errors.ts";
import type { AddressId } from "../../../engine/needle/address.ts";
import { ageStartMsOf } from "../../../engine/needle/blob-time.ts";
import type { Summary } from "../../../engine/needle/summary.ts";
import { type BlobService, startingWith } from "../service/blob-service.ts";
import type { LargeBlobs } from "./large-blobs.ts";
import {
  ALL_PARTS,
  attemptOf,
  claimsRange,
  isMultipartId,
  type Manifest,
  manifestIn,
  OPEN_UPLOADS,
  openId,
  partsRange,
  type Upload,
  uploadOf,
} from "./layout.ts";

/** A single-request upload that has stored no piece for this long is assumed to have died with its host. */
const LONGEST_SILENCE_MS = 3600_000;
/** A claim this old belongs to a dead writer. Its age counts from when this process first sees it, so no wall clock matters. */
const CLAIM_LIFE_MS = 3600_000;
const MOST_WAITING = 100_000;

export interface SweepOrder {
  /** A multipart upload that has received no piece for this long is aborted. */
  abandonAfterMs?: number;

  pace: Pace;
}

/** The pieces that a round has had to leave, since it could not make sure that no blob has them. */
export interface Unswept {
  uploads: number;
  bytes: number;
  cause: string;
}

interface UploadParts {
  upload: Upload;
  needles: number;
  bytes: number;
}

export class PartSweep {
  readonly #blobs: BlobService;
  readonly #large: LargeBlobs;
  /** When each claim was first seen: `#seenBefore` is from the last round, and `#seen` is from this one. */
  #seenBefore = new Map<string, number>();
  #seen = new Map<string, number>();

  constructor(blobs: BlobService, large: LargeBlobs) {
    this.#blobs = blobs;
    this.#large = large;
  }

  /** Runs one round. The caller must not run two at once. */
  async run(order: SweepOrder): Promise<Unswept | undefined> {
    await this.#closeAbandoned(order);
    const left = { uploads: 0, bytes: 0, cause: "" };
    for await (const { upload, needles, bytes } of this.#uploadsWithParts(order.pace)) {
      const failure = await this.#sweep(upload, needles, order).catch(keepFailure);
      if (failure instanceof StoreError)
        Object.assign(left, { uploads: left.uploads + 1, bytes: left.bytes + bytes, cause: failure.message });
      await order.pace(0);
    }
    [this.#seenBefore, this.#seen] = [this.#seen, new Map()];
    return left.uploads > 0 ? left : undefined;
  }

  async #closeAbandoned({ abandonAfterMs = Number.POSITIVE_INFINITY, pace }: SweepOrder): Promise<void> {
    for await (const page of this.#blobs.pages(startingWith(OPEN_UPLOADS))) {
      for (const record of page) {
        const upload = uploadOf(record.id);
        const idleMs = isMultipartId(upload.id) ? abandonAfterMs : LONGEST_SILENCE_MS;
        const sinceMs = this.#blobs.time.reachedMs() - idleMs;
        if (this.#isAfter(record, sinceMs) || (await this.#wasWrittenAfter(upload, sinceMs))) continue;
        await this.#large.uploads.close(upload);
        await pace(0);
      }
    }
  }

  async #wasWrittenAfter(upload: Upload, timeMs: number): Promise<boolean> {
    for await (const page of this.#blobs.pages(partsRange(upload)))
      if (page.some((piece) => this.#isAfter(piece, timeMs))) return true;
    return false;
  }

  #isAfter(needle: Summary, timeMs: number): boolean {
    return ageStartMsOf(needle, this.#blobs.time.reachedMs()) > timeMs;
  }

  async *#uploadsWithParts(pace: Pace): AsyncGenerator<UploadParts> {
    let current: UploadParts | undefined;
    for await (const page of this.#blobs.pages(startingWith(ALL_PARTS))) {
      for (const { id, blobBytes } of page) {
        const upload = uploadOf(id);
        if (current?.upload.id !== upload.id || current.upload.owner !== upload.owner) {
          if (current) yield current;
          current = { upload, needles: 0, bytes: 0 };
        }
        current.needles++;
        current.bytes += blobBytes;
      }
      await pace(0);
    }
    if (current) yield current;
  }

  /** Deletes one upload's unused pieces. The order of the checks (open, in a manifest, claimed, in a manifest) is what makes this safe. */
  async #sweep(upload: Upload, needles: number, { pace }: SweepOrder): Promise<void> {
    const blobs = this.#blobs;
    const owner = blobs.addressOf(upload.owner);
    const current = manifestIn(await blobs.read(owner, "all"));
    if (current?.upload === upload.id && pieceCountOf(current) === needles) return;
    if (await blobs.read(blobs.addressOf(openId(upload)), "none")) return;

    if ((await blobs.readEverywhere(blobs.addressOf(openId(upload)))).some((open) => open)) return;
    const before = await blobs.readEverywhere(owner);
    if (await this.#isClaimed(upload)) return;
    // A majority is not enough: a write that only one replica has may yet win, or be undone.
    const manifests = [...before, ...(await blobs.readEverywhere(owner))].map(manifestIn);
    const kept = new Set(
      manifests.flatMap((manifest) =>
        manifest?.upload === upload.id ? manifest.parts.map((part) => part.attempt) : [],
      ),
    );
    if (kept.size === 0 && (await blobs.isBeingRead(upload.id))) return;

    for await (const page of blobs.pages(partsRange(upload))) {
      const dead = page.filter(({ id }) => !kept.has(attemptOf(id) ?? ""));
      if (dead.length > 0)
        await blobs.write(dead.map(({ id }) => ({ address: blobs.addressOf(id), content: undefined })));
      await pace(0);
    }
  }

  async #isClaimed(upload: Upload): Promise<boolean> {
    let isClaimed = false;
    for await (const page of this.#blobs.pages(claimsRange(upload)))
      for (const { id } of page) if (this.#ageMsOf(id) < CLAIM_LIFE_MS) isClaimed = true;
    return isClaimed;
  }

  #ageMsOf(name: AddressId): number {
    const nowMs = this.#blobs.clock.monotonicMs();
    const sinceMs = this.#seen.get(name) ?? this.#seenBefore.get(name) ?? nowMs;
    if (this.#seen.size < MOST_WAITING) this.#seen.set(name, sinceMs);
    return nowMs - sinceMs;
  }
}

function pieceCountOf({ parts, pieceBytes }: Manifest): number {
  return parts.reduce((count, { sizeBytes }) => count + Math.ceil(sizeBytes / pieceBytes), 0);
}
