/** Writes the bytes of a part as pieces, and reads them back. Only a few pieces are in memory at a time. */

import { BusyError, DamageError } from "../../../engine/errors.ts";
import type { AddressId } from "../../../engine/needle/address.ts";
import type { BlobService } from "../service/blob-service.ts";
import { innerContent } from "../service/inner-records.ts";
import type { Loaded, Spool } from "../service/spool.ts";
import { type Manifest, manifestIn, type Part, PIECE_BYTES, pieceId, randomLabel, type Upload } from "./layout.ts";

export class ReplacedError extends BusyError {
  constructor() {
    super("The blob was replaced while it was being read.");
  }
}

export async function writePieces(blobs: BlobService, upload: Upload, number: number, spool: Spool): Promise<Part> {
  const attempt = randomLabel();
  const md5 = new Bun.CryptoHasher("md5");
  let writing: Promise<void> | undefined;
  let [index, sizeBytes] = [0, 0];
  const startWriting = ({ bytes, release }: Loaded): Promise<void> => {
    const address = blobs.addressOf(pieceId(upload, attempt, index++));
    const written = Promise.try(() => blobs.write([{ address, content: innerContent(bytes) }]))
      .then(() => blobs.releaseBody(bytes))
      .finally(release);
    // A failed write is thrown by the next `await writing`. Until then, it must not count as unhandled.
    written.catch(() => {});
    sizeBytes += bytes.length;
    md5.update(bytes);
    return written;
  };
  try {
    while ((await spool.fill(PIECE_BYTES)) || spool.sizeBytes > 0) {
      await writing;
      writing = startWriting(await spool.take(Math.min(spool.sizeBytes, PIECE_BYTES)));
    }
    await writing;
  } finally {
    await writing?.catch(() => {});
  }
  return { number, attempt, sizeBytes, md5: md5.digest("hex") };
}

/** Reads up to `mostBytes` of a large blob from `offsetBytes`, but not past the end of the piece that holds that offset. */
export async function readPiece(
  blobs: BlobService,
  owner: AddressId,
  { upload: id, pieceBytes, parts }: Manifest,
  offsetBytes: number,
  mostBytes: number,
): Promise<Buffer> {
  let [part, inPartBytes] = [0, offsetBytes];
  while (inPartBytes >= parts[part].sizeBytes) inPartBytes -= parts[part++].sizeBytes;
  const index = Math.floor(inPartBytes / pieceBytes);
  const ownBytes = Math.min(pieceBytes, parts[part].sizeBytes - index * pieceBytes);
  const first = inPartBytes - index * pieceBytes;
  const end = Math.min(ownBytes, first + mostBytes);
  const address = blobs.addressOf(pieceId({ owner, id }, parts[part].attempt, index));
  const found = await blobs.read(address, end - first === ownBytes ? "all" : { first, last: end - 1 });
  if (found?.head.summary.sizeBytes !== ownBytes) throw await whyMissing(blobs, { owner, id });
  return found.body.subarray(first - found.bodyStartBytes, end - found.bodyStartBytes);
}

async function whyMissing(blobs: BlobService, { owner, id }: Upload): Promise<Error> {
  const isCurrent = manifestIn(await blobs.read(blobs.addressOf(owner), "all"))?.upload === id;
  return isCurrent ? new DamageError("A part of the blob is missing.") : new ReplacedError();
}
