import { type AddressId, type Key, keyOf } from "./address.ts";
import { inspectNeedle, needleBytesOf } from "./needle.ts";
import type { Stamp } from "./stamp.ts";
import type { NamedSummary } from "./summary.ts";

export interface ExpectedNeedle {
  key: Key;
  /** If it is known, it spares a hash. */
  id?: AddressId;
  stamp: Stamp;
  needleBytes: number;
}

export interface CarriedNeedle {
  /** Always of the expected length. */
  bytes: Buffer;
  intact: boolean;
  /** Not one of its bytes was there, so its file is missing or cut short. */
  isAbsent?: boolean;
  /** Present if the head can be read. */
  summary?: NamedSummary;
}

/**
 * Decides what a merge or a compaction writes for the bytes that it has read.
 *
 * A damaged needle is carried as it is, and is its own marker: it goes on failing its checksum, it keeps the place and
 * length that a good copy needs, and what is left of the blob is not thrown away. Only bytes that could pass for
 * some other needle become zeros.
 */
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
