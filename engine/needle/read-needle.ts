/**
 * Reads as much of a needle as a request needs, and checks every byte that it returns. A needle of up to 256 KiB takes one
 * read, and so does a request for the whole body. For a range of a larger needle, the first read fetches the head, and the
 * second fetches only the 64 KiB blocks that cover the range.
 */
import type { ByteSource } from "../disk/disk.ts";
import { BODY_BLOCK_BYTES, checkBody, MAX_HEAD_BYTES, type NeedleHead } from "./needle.ts";
import type { Stamp } from "./stamp.ts";

/** Bytes `first` to `last`, both included; or the final `suffix` bytes. It may reach past the blob's end. */
export type ByteRange = { first: number; last: number } | { suffix: number };

/** How much of a blob's body the reader needs. "small" needs none, but says that a small body is likely to be wanted next. */
export type Span = "all" | "none" | "small" | ByteRange;

/** A needle's head and at least the span that was asked for, all of it checked. A compressed body is as it is stored. */
export interface ReadNeedle {
  head: NeedleHead;
  body: Buffer;
  /** Where `body` starts within the needle's body. */
  bodyStartBytes: number;
  /** True if the needle has not been merged yet. */
  isHot?: boolean;
}

/** What a store has for an address. */
export interface Reading {
  /** The stamp up to which the store knew the address. What it has found is no older. */
  asOf: Stamp;
  found: ReadNeedle | undefined;
}

/** A needle up to this length is read whole, because a second read would cost more than the bytes that it saves. */
export const ONE_READ_BYTES = 256 * 1024;

/** How much to read first of a needle that takes `lengthBytes`. It always covers the head. */
export function firstReadBytes(lengthBytes: number, span: Span): number {
  return span === "all" || lengthBytes <= ONE_READ_BYTES ? lengthBytes : MAX_HEAD_BYTES + 16;
}

/** The range as a start and an end within the blob. It is empty if it lies outside. */
export function boundsOf(span: Span, sizeBytes: number): [startBytes: number, endBytes: number] {
  if (span === "all") return [0, sizeBytes];
  if (span === "none" || span === "small") return [0, 0];
  if ("suffix" in span) return [Math.max(0, sizeBytes - span.suffix), sizeBytes];
  return span.first < sizeBytes ? [span.first, Math.min(span.last + 1, sizeBytes)] : [0, 0];
}

/** Where the given block of a compressed blob starts in the needle's body. */
export function blockStartOf(blockBytes: readonly number[], block: number): number {
  let startBytes = 0;
  for (let at = 0; at < block; at++) startBytes += blockBytes[at];
  return startBytes;
}

/** The part of the needle's body that has to be read and checked for a span of the blob. It is made of whole checksum blocks. */
export function storedBoundsOf(
  { summary, blockBytes }: NeedleHead,
  span: Span,
): [startBytes: number, endBytes: number] {
  let [startBytes, endBytes] = boundsOf(span, blockBytes ? summary.blobBytes : summary.sizeBytes);
  if (startBytes === endBytes) return [0, 0];
  if (blockBytes) {
    startBytes = blockStartOf(blockBytes, Math.floor(startBytes / BODY_BLOCK_BYTES));
    endBytes = blockStartOf(blockBytes, Math.ceil(endBytes / BODY_BLOCK_BYTES));
  }
  return [
    startBytes - (startBytes % BODY_BLOCK_BYTES),
    Math.min(Math.ceil(endBytes / BODY_BLOCK_BYTES) * BODY_BLOCK_BYTES, summary.sizeBytes),
  ];
}

/** Checks and returns the needle at offset `at` of `bytes`. Throws unless all of its body is there and valid. */
export function wholeNeedle(bytes: Buffer, at: number, head: NeedleHead): ReadNeedle {
  const { sizeBytes } = head.summary;
  const body = bytes.subarray(at + head.headBytes, at + head.headBytes + sizeBytes);
  checkBody(head, body, 0, sizeBytes);
  return { head, body, bodyStartBytes: 0, isHot: false };
}

/** Completes the read of the needle at `offsetBytes`, of which `first` is the start. */
export function readBody(
  source: ByteSource,
  offsetBytes: number,
  first: Buffer,
  head: NeedleHead,
  span: Span,
): ReadNeedle | Promise<ReadNeedle> {
  const { sizeBytes } = head.summary;
  if (span === "all" || head.headBytes + sizeBytes <= first.length) return wholeNeedle(first, 0, head);
  const [startBytes, endBytes] = storedBoundsOf(head, span);
  if (startBytes === endBytes) return { head, body: Buffer.alloc(0), bodyStartBytes: 0 };
  return source.read(offsetBytes + head.headBytes + startBytes, endBytes - startBytes).then((body) => {
    checkBody(head, body, startBytes, endBytes);
    return { head, body, bodyStartBytes: startBytes };
  });
}
