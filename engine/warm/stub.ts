/**
 * A warm blob stays in its group's version as a stub: its needle with the same stamp and metadata, and a pointer for a body. So
 * listings, majorities, cuts and repairs need to know nothing of the warm tier.
 *
 *   body   0  warm version (30)    30  slot, u32
 */
import { isInner } from "../needle/address.ts";
import { storedMsOf } from "../needle/blob-time.ts";
import { decodeHead, type EncodedNeedle, encodeNeedle, type NeedleHead } from "../needle/needle.ts";
import { blockStartOf } from "../needle/read-needle.ts";
import type { Stamp } from "../needle/stamp.ts";
import { COMPRESSED, FORMAT_2_FLAGS, isStub, type NamedSummary, STUB } from "../needle/summary.ts";
import { recordBytesOf } from "./cipher.ts";
import { readWarmVersion, WARM_VERSION_BYTES, type WarmVersion, writeWarmVersion } from "./warm-version.ts";

export const POINTER_BYTES = WARM_VERSION_BYTES + 4;
/** A piece that is smaller than this is not cooled. It may be a record, which the store itself keeps reading. */
const LEAST_INNER_BYTES = 4096;

export interface Pointer {
  version: WarmVersion;
  slot: number;
}

export function mayCool({ id, flags, sizeBytes }: NamedSummary): boolean {
  return (
    (flags & ~FORMAT_2_FLAGS) === 0 &&
    sizeBytes > 0 &&
    (!isInner(id) || (id.startsWith("~part\0") && sizeBytes >= LEAST_INNER_BYTES))
  );
}

export function encodeStub(head: NeedleHead, { version, slot }: Pointer): EncodedNeedle {
  const body = Buffer.alloc(POINTER_BYTES);
  writeWarmVersion(version, body, 0);
  body.writeUInt32LE(slot, WARM_VERSION_BYTES);
  return encodeNeedle(head.summary.id, head.summary.stamp, {
    ...head,
    ...head.summary,
    flags: head.summary.flags | STUB,
    body,
  });
}

/** Decodes a stub's pointer. `bytes` must end with the stub's body. */
export function pointerIn(bytes: Buffer): Pointer {
  return { version: readWarmVersion(bytes, bytes.length - POINTER_BYTES), slot: bytes.readUInt32LE(bytes.length - 4) };
}

/** The head that the blob had before it was cooled, apart from the checksums. */
export function blobHeadOf(stub: NeedleHead): NeedleHead {
  const { summary, blockBytes } = stub;
  const sizeBytes = blockBytes ? blockStartOf(blockBytes, blockBytes.length) : summary.blobBytes;
  return { ...stub, summary: { ...summary, flags: summary.flags & ~STUB, sizeBytes } };
}

/** What a version's stubs keep alive of one warm version. */
export interface WarmUse {
  version: WarmVersion;
  /** The number of blobs, not counting the pieces of large blobs. */
  blobs: number;
  blobBytes: number;
  /** About how many bytes of the stream the live blobs and pieces take. */
  liveBytes: number;
  /** The bytes that their stubs take in the chunks. */
  stubBytes: number;
}

/** Counts a version's stubs, and finds its oldest needle that could be cooled, while the version is written. */
export class WarmTally {
  /** The time of the oldest needle that could be cooled, or null if there is none. */
  oldestCoolableMs: number | null = null;
  readonly #uses = new Map<Stamp, WarmUse>();

  add(summary: NamedSummary, needle: Buffer): void {
    if (mayCool(summary)) this.oldestCoolableMs = Math.min(this.oldestCoolableMs ?? 2 ** 48, storedMsOf(summary));
    if (!isStub(summary)) return;
    const { version } = pointerIn(needle);
    const use = this.#uses.get(version.id) ?? { version, blobs: 0, blobBytes: 0, liveBytes: 0, stubBytes: 0 };
    this.#uses.set(version.id, use);
    if (!isInner(summary.id)) use.blobs++;
    use.blobBytes += summary.blobBytes;
    const bodyBytes = summary.flags & COMPRESSED ? blobHeadOf(decodeHead(needle)).summary.sizeBytes : summary.blobBytes;
    use.liveBytes += recordBytesOf({ headBytes: needle.length - POINTER_BYTES, bodyBytes });
    use.stubBytes += needle.length;
  }

  get uses(): WarmUse[] {
    return [...this.#uses.keys()].sort().map((id) => this.#uses.get(id) as WarmUse);
  }
}
