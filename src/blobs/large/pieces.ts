/** Moves a part's bytes into pieces and out of them, with only a few in memory. */
import { Backlog } from "../../../engine/concurrency/backlog.ts";
import { BusyError, DamageError } from "../../../engine/errors.ts";
import type { AddressId } from "../../../engine/needle/address.ts";
import type { BlobService } from "../blob-service.ts";
import { innerContent } from "../inner-records.ts";
import { type Manifest, manifestIn, type Part, PIECE_BYTES, pieceId, randomLabel, type Upload } from "./layout.ts";

export type Bytes = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

const COLLECT_EVERY_BYTES = 24 * 1024 * 1024;
let uncollectedBytes = 0;

/** Left to itself, the collector lets hundreds of MiB of spent pieces pile up. */
function noteSpent(bytes: number): void {
  uncollectedBytes += bytes;
  if (uncollectedBytes < COLLECT_EVERY_BYTES) return;
  uncollectedBytes = 0;
  Bun.gc(true);
}

export async function writePieces(blobs: BlobService, upload: Upload, number: number, source: Bytes): Promise<Part> {
  const attempt = randomLabel();
  const md5 = new Bun.CryptoHasher("md5");
  const writes = new Backlog();
  let index = 0;
  let sizeBytes = 0;
  try {
    for await (const piece of inPieces(source, md5)) {
      const address = blobs.addressOf(pieceId(upload, attempt, index++));
      sizeBytes += piece.length;
      await writes.shrinkTo(0);
      noteSpent(piece.length);
      writes.add(() => blobs.write([{ address, content: innerContent(piece) }]));
    }
    await writes.shrinkTo(0);
  } finally {
    await writes.settled();
  }
  return { number, attempt, sizeBytes, md5: md5.digest("hex") };
}

/** Each piece has a buffer of its own: a slow replica's copy may still be queued when the write returns. */
async function* inPieces(source: Bytes, hasher: Bun.CryptoHasher): AsyncGenerator<Buffer> {
  let piece: Buffer | undefined;
  let filledBytes = 0;
  for await (const bytes of source) {
    for (let at = 0; at < bytes.length; ) {
      const run = bytes.subarray(at, at + PIECE_BYTES - filledBytes);
      piece ??= Buffer.allocUnsafe(PIECE_BYTES);
      piece.set(run, filledBytes);
      hasher.update(run);
      at += run.length;
      filledBytes += run.length;
      if (filledBytes < PIECE_BYTES) continue;
      yield piece;
      [piece, filledBytes] = [undefined, 0];
    }
  }
  if (piece) yield piece.subarray(0, filledBytes);
}

export async function* readPieces(
  blobs: BlobService,
  owner: AddressId,
  { upload: id, pieceBytes, parts }: Manifest,
  startBytes: number,
  endBytes: number,
): AsyncGenerator<Buffer> {
  let at = startBytes;
  let partStartBytes = 0;
  for (const { attempt, sizeBytes } of parts) {
    while (at < Math.min(endBytes, partStartBytes + sizeBytes)) {
      const index = Math.floor((at - partStartBytes) / pieceBytes);
      const ownBytes = Math.min(pieceBytes, sizeBytes - index * pieceBytes);
      const first = at - partStartBytes - index * pieceBytes;
      const end = Math.min(ownBytes, first + endBytes - at);
      const address = blobs.addressOf(pieceId({ owner, id }, attempt, index));
      const found = await blobs.read(address, end - first === ownBytes ? "all" : { first, last: end - 1 });
      if (found?.head.summary.sizeBytes !== ownBytes) throw await whyMissing(blobs, { owner, id });
      yield found.body.subarray(first - found.bodyStartBytes, end - found.bodyStartBytes);
      at += end - first;
      noteSpent(end - first);
    }
    partStartBytes += sizeBytes;
  }
}

async function whyMissing(blobs: BlobService, { owner, id }: Upload): Promise<Error> {
  const isCurrent = manifestIn(await blobs.read(blobs.addressOf(owner), "all"))?.upload === id;
  return isCurrent
    ? new DamageError("A part of the blob is missing.")
    : new BusyError("The blob was replaced while it was being read.");
}
