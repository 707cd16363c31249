/**
 * `needle_list`: the file header, then a record for each needle, in key order. The key determines the chunk.
 *
 *   0  key (16)    16  stamp (12)    28  needle length, u32    32  slot's offset in the chunk, u48    38  expiry, u48
 *
 * A tombstone has the expiry 1.
 */

import type { ByteSource } from "../disk/disk.ts";
import { checkFileHeader, FILE_HEADER_BYTES } from "../disk/file-header.ts";
import { KEY_BYTES } from "../needle/address.ts";
import type { ExpectedNeedle } from "../needle/carry.ts";
import { writeHex } from "../needle/hex.ts";
import { readStamp } from "../needle/stamp.ts";
import { isTombstone, type Summary } from "../needle/summary.ts";
import { readUint48, writeUint48 } from "../needle/uint48.ts";
import type { FileHashes } from "./attributes.ts";
import { checkedBlocks } from "./hashed-file.ts";

const RECORD_BYTES = 44;
const BATCH_RECORDS = 512;

/** The expiry of a tombstone, which has passed by any clock. */
export const DELETED_MS = 1;

export interface ListedNeedle extends ExpectedNeedle {
  offsetBytes: number;
  expiresMs: number;
}

export function listedExpiryOf(summary: Pick<Summary, "flags" | "expiresMs">): number {
  return isTombstone(summary) ? DELETED_MS : summary.expiresMs;
}

const encoded = Buffer.alloc(RECORD_BYTES);

/** Encodes one record. The result is lent: it is valid only until the next call. */
export function encodeListed(needle: Omit<ListedNeedle, "offsetBytes">, offsetBytes: number): Buffer {
  const bytes = encoded;
  writeHex(needle.key, bytes, 0);
  writeHex(needle.stamp, bytes, 16);
  bytes.writeUInt32LE(needle.needleBytes, 28);
  writeUint48(bytes, offsetBytes, 32);
  writeUint48(bytes, needle.expiresMs, 38);
  return bytes;
}

function decodeListed(bytes: Buffer, at: number): ListedNeedle {
  return {
    key: bytes.toString("hex", at, at + KEY_BYTES),
    stamp: readStamp(bytes, at + 16),
    needleBytes: bytes.readUInt32LE(at + 28),
    offsetBytes: readUint48(bytes, at + 32),
    expiresMs: readUint48(bytes, at + 38),
  };
}

/** Streams the records. Each block is checked against its hash before any of its records is yielded. */
export async function* readNeedleList(
  source: ByteSource,
  hashes: FileHashes,
  path: string,
): AsyncGenerator<ListedNeedle[]> {
  let rest: Buffer | undefined;
  for await (const block of checkedBlocks(source, hashes, path)) {
    if (!rest) checkFileHeader(block, "needle_list");
    const bytes = rest ? Buffer.concat([rest, block]) : block.subarray(FILE_HEADER_BYTES);
    let at = 0;
    while (at + RECORD_BYTES <= bytes.length) {
      const batch: ListedNeedle[] = [];
      for (; at + RECORD_BYTES <= bytes.length && batch.length < BATCH_RECORDS; at += RECORD_BYTES) {
        batch.push(decodeListed(bytes, at));
      }
      yield batch;
    }
    rest = bytes.subarray(at);
  }
}
