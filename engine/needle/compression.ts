/**
 * Compresses and expands the body of a needle. Each 64 KiB of the blob becomes one zstd frame, or stays as it is if that is no longer,
 * so a range can be read without the rest. Only the host that takes a write compresses it. Everything else copies and checks the
 * stored bytes, so replicas stay identical whatever their version of zstd.
 */
import { DamageError } from "../errors.ts";
import { type BlobContent, BODY_BLOCK_BYTES, type NeedleHead } from "./needle.ts";
import { blockStartOf, boundsOf, ONE_READ_BYTES, type ReadNeedle, type Span } from "./read-needle.ts";
import { COMPRESSED } from "./summary.ts";

const ZSTD = { level: 3 };
/** A blob is stored as it is unless compression saves this share of it. */
const LEAST_GAIN = 1 / 8;
/** A blob whose first blocks gain too little is not tried further. */
const TRIAL_BLOCKS = 2;
const NO_BYTES = Buffer.alloc(0);

/** Returns the content with a compressed body, or as it is if that gains little. `pause` is called after each block. */
export async function compress(
  content: BlobContent,
  pause: (bytes: number) => Promise<void> | undefined,
): Promise<BlobContent> {
  const { body, flags = 0 } = content;
  const blocks: Uint8Array[] = [];
  let storedBytes = 0;
  for (let doneBytes = 0; doneBytes < body.length; ) {
    const plain = body.subarray(doneBytes, doneBytes + BODY_BLOCK_BYTES);
    const frame = Bun.zstdCompressSync(plain, ZSTD);
    blocks.push(frame.length < plain.length ? frame : plain);
    storedBytes += Math.min(frame.length, plain.length);
    doneBytes += plain.length;
    await pause(plain.length);
    const isJudged = blocks.length === TRIAL_BLOCKS || doneBytes === body.length;
    if (isJudged && storedBytes > doneBytes * (1 - LEAST_GAIN)) return content;
  }
  return {
    ...content,
    flags: flags | COMPRESSED,
    body: Buffer.concat(blocks),
    blobBytes: body.length,
    blockBytes: blocks.map(({ length }) => length),
  };
}

/** Turns what was read for the span into what an uncompressed needle would have given. Other needles are returned as they are. */
export function expand(found: ReadNeedle, span: Span): ReadNeedle {
  const { blockBytes } = found.head;
  if (!blockBytes) return found;
  const head = plainHeadOf(found.head);
  const { blobBytes } = head.summary;
  const isAtHand = span === "small" && blobBytes <= ONE_READ_BYTES && found.body.length > 0;
  const [startBytes, endBytes] = boundsOf(isAtHand ? "all" : span, blobBytes);
  if (startBytes === endBytes) return { head, body: NO_BYTES, bodyStartBytes: 0, isHot: found.isHot };

  const first = Math.floor(startBytes / BODY_BLOCK_BYTES);
  const blocks: Buffer[] = [];
  let at = blockStartOf(blockBytes, first) - found.bodyStartBytes;
  for (let block = first; block * BODY_BLOCK_BYTES < endBytes; block++) {
    const stored = found.body.subarray(at, at + blockBytes[block]);
    if (at < 0 || stored.length !== blockBytes[block]) throw new DamageError("A compressed needle is cut short.");
    blocks.push(expandBlock(stored, Math.min(BODY_BLOCK_BYTES, blobBytes - block * BODY_BLOCK_BYTES)));
    at += stored.length;
  }
  const body = blocks.length === 1 ? blocks[0] : Buffer.concat(blocks);
  return { head, body, bodyStartBytes: first * BODY_BLOCK_BYTES, isHot: found.isHot };
}

function plainHeadOf({ summary, cookie, contentType, headers, headBytes }: NeedleHead): NeedleHead {
  const plain = { ...summary, flags: summary.flags & ~COMPRESSED, sizeBytes: summary.blobBytes };
  return { summary: plain, cookie, contentType, headers, headBytes, blockCrcs: [] };
}

function expandBlock(stored: Buffer, plainBytes: number): Buffer {
  if (stored.length === plainBytes) return stored;
  let plain: Buffer;
  try {
    plain = Bun.zstdDecompressSync(stored);
  } catch {
    throw new DamageError("A compressed block cannot be expanded.");
  }
  if (plain.length !== plainBytes) throw new DamageError("A compressed block expands to the wrong length.");
  return plain;
}
