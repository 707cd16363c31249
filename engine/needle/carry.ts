/**
 * Decides what a merge or a compaction writes for a needle that may be damaged. A damaged needle is copied as it is, and so
 * marks itself: it keeps failing its checksum, it keeps the place and length that a valid copy needs, and what is left of the
 * blob is not thrown away. Only bytes that could pass for some other needle are replaced with zeros.
 */
import { type AddressId, type Key, keyOf } from "./address.ts";
import { inspectNeedle, needleBytesOf } from "./needle.ts";
import type { Stamp } from "./stamp.ts";
import type { NamedSummary } from "./summary.ts";

export interface ExpectedNeedle {
  key: Key;
  /** The needle's id, if it is known. Comparing ids saves computing a hash. */
  id?: AddressId;
  stamp: Stamp;
  needleBytes: number;
}

export interface CarriedNeedle {
  /** The bytes to write. They always have the expected length. */
  bytes: Buffer;
  intact: boolean;
  /** True if none of the needle's bytes could be read, because its file is missing or cut short. */
  isAbsent?: boolean;
  /** The needle's summary, if its head can be read. */
  summary?: NamedSummary;
}

/** Checks the bytes that were read for a needle, and returns the bytes to write in its new place. */
export function carryNeedle(read: Buffer, expected: ExpectedNeedle): CarriedNeedle {
  if (read.length === 0) return { bytes: Buffer.alloc(expected.needleBytes), intact: false, isAbsent: true };
  const bytes = read.length === expected.needleBytes ? read : Buffer.concat([read], expected.needleBytes);
  const { head, intact } = inspectNeedle(bytes, expected.id);
  if (head) {
    const { summary, headBytes } = head;
    const fits = headBytes + summary.sizeBytes === expected.needleBytes;
    if (
      fits &&
      summary.stamp === expected.stamp &&
      (summary.id === expected.id || keyOf(summary.id) === expected.key)
    ) {
      return { bytes, intact, summary };
    }
  } else if ((needleBytesOf(bytes) ?? expected.needleBytes) === expected.needleBytes) {
    return { bytes, intact: false };
  }
  return { bytes: Buffer.alloc(expected.needleBytes), intact: false };
}
