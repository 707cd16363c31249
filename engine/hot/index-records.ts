/**
 * What the hot index keeps in its file.
 *
 *   entry       key    group, u16 big-endian | id
 *               value  0 summary (47) | 47 volume, u32 | 51 offset, u48 | 57 needle length, u32
 *                      61 the recorded time, u48, if the needle has one | CRC-32
 *   checkpoint  key    FF FF
 *               value  a CBOR document, committed with the entries that it describes
 *
 * LMDB has no checksums. So an entry's CRC is seeded with its key, and the checkpoint has a digest of each group's
 * entries, which shows when one has gone missing.
 */
import { checkCrc, crc32OfText, stampCrc } from "../disk/checksums.ts";
import { decodeDocument, encodeDocument } from "../disk/file-header.ts";
import { DamageError } from "../errors.ts";
import type { AddressId } from "../needle/address.ts";
import { storedMsOf } from "../needle/blob-time.ts";
import { type Stamp, timeMsOf } from "../needle/stamp.ts";
import {
  FLAGS_AT,
  type NamedSummary,
  readRecordedTime,
  readSummary,
  recordedBytesOf,
  SUMMARY_BYTES,
  WRITE_TIME,
  writeRecordedTime,
  writeSummary,
} from "../needle/summary.ts";
import type { IndexFile } from "./index-files/index-file.ts";
import type { VolumeState } from "./volume.ts";

export const CHECKPOINT_KEY = "\xff\xff";

const ENTRY_BYTES = SUMMARY_BYTES + 18;
const CHECK_PAGE_RECORDS = 4096;
const SLAB_BYTES = 64 * 1024;

let slab = Buffer.alloc(0);
let slabUsedBytes = 0;

export interface HotEntry extends NamedSummary {
  volume: number;
  offsetBytes: number;
  needleBytes: number;
}

/** Running totals of one group's entries. */
export interface Tally {
  entries: number;
  /** The entries that are blobs. Inner needles count neither here nor in `deletes`. */
  blobs: number;
  deletes: number;
  bytes: number;
  /** The XOR of `digestOf` over the entries. */
  digest: bigint;
  /** The lowest stamp that has been entered since the last sweep; empty for none. */
  oldest: Stamp;
  /** The earliest `WRITE_TIME` that has been entered since the last sweep, if any. */
  oldestWriteMs?: number;
  /** The highest stamp that has been entered. */
  newest: Stamp;
  /** An estimate of the bytes of the group's version that these entries have overwritten or deleted. */
  shadowedBytes: number;
  /** The cut of the last sweep. If the version on disk has a lower cut, the right version has been lost. */
  sweptCut: Stamp;
}

export interface Checkpoint {
  storeId: string;
  /** Release 0.1.0 does not record it. */
  diskId?: number;
  highestStamp: Stamp;
  nextVolume: number;
  volumes: VolumeState[];
  tallies: Tally[];
}

/** When the oldest of the group's hot needles was written. There must be one. */
export function hotSinceMsOf({ oldest, oldestWriteMs = Number.POSITIVE_INFINITY }: Tally): number {
  return Math.min(timeMsOf(oldest), oldestWriteMs);
}

export function noteWriteTime(tally: Tally, entry: HotEntry): void {
  if (!(entry.flags & WRITE_TIME && entry.recordedMs)) return;
  tally.oldestWriteMs = Math.min(tally.oldestWriteMs ?? Number.POSITIVE_INFINITY, storedMsOf(entry));
}

export function hotEntry(summary: NamedSummary, volume: number, offsetBytes: number, needleBytes: number): HotEntry {
  const { id, stamp, flags, sizeBytes, expiresMs, md5, blobBytes, partCount, recordedMs } = summary;
  return {
    id,
    stamp,
    flags,
    sizeBytes,
    expiresMs,
    md5,
    blobBytes,
    partCount,
    recordedMs,
    volume,
    offsetBytes,
    needleBytes,
  };
}

export function entryKey(group: number, id: AddressId): string {
  return String.fromCharCode(group >> 8, group & 0xff) + id;
}

export function digestOf({ id, stamp }: Pick<HotEntry, "id" | "stamp">): bigint {
  return Bun.hash.xxHash64(stamp + id);
}

export function encodeEntry(key: string, entry: HotEntry): Buffer {
  // LMDB's library asks native code for the address of each new ArrayBuffer, so entries share a few large ones.
  const lengthBytes = ENTRY_BYTES + recordedBytesOf(entry.flags);
  if (slabUsedBytes + lengthBytes > slab.length) [slab, slabUsedBytes] = [Buffer.allocUnsafe(SLAB_BYTES), 0];
  const bytes = slab.subarray(slabUsedBytes, slabUsedBytes + lengthBytes);
  slabUsedBytes += lengthBytes;
  writeSummary(entry, bytes, 0);
  bytes.writeUInt32LE(entry.volume, 47);
  bytes.writeUIntLE(entry.offsetBytes, 51, 6);
  bytes.writeUInt32LE(entry.needleBytes, 57);
  writeRecordedTime(entry, bytes, 61);
  return stampCrc(bytes, crc32OfText(key));
}

export function decodeEntry(key: string, bytes: Buffer, id = key.slice(2)): HotEntry {
  if (bytes.length !== ENTRY_BYTES + recordedBytesOf(bytes[FLAGS_AT]))
    throw new DamageError("An entry of the hot index has the wrong length.");
  checkCrc(bytes, "An entry of the hot index", crc32OfText(key));
  const summary = readRecordedTime(readSummary(bytes, 0, id), bytes, 61);
  return hotEntry(summary, bytes.readUInt32LE(47), bytes.readUIntLE(51, 6), bytes.readUInt32LE(57));
}

export function encodeCheckpoint(checkpoint: Checkpoint): Buffer {
  return encodeDocument("checkpoint", checkpoint);
}

export function readCheckpoint(file: IndexFile): Checkpoint {
  const bytes = file.get(CHECKPOINT_KEY);
  if (!bytes) throw new DamageError("The hot index has no checkpoint.");
  const checkpoint = decodeDocument<Checkpoint>("checkpoint", Buffer.from(bytes));
  for (const tally of checkpoint.tallies) tally.digest = BigInt(tally.digest);
  return checkpoint;
}

/** Throws unless the file holds exactly the entries that its checkpoint counts, and a lookup finds each. */
export function checkIndexFile(file: IndexFile): void {
  const digests = readCheckpoint(file).tallies.map((tally) => tally.digest);
  for (let last = "\0"; ; ) {
    const records = file.range(`${last}\0`, CHECKPOINT_KEY, CHECK_PAGE_RECORDS);
    for (const [key, value] of records) {
      const group = (key.charCodeAt(0) << 8) | key.charCodeAt(1);
      if (key <= last || group >= digests.length || !file.get(key)?.equals(value)) {
        throw new DamageError("The hot index is out of order.");
      }
      digests[group] ^= digestOf(decodeEntry(key, value));
      last = key;
    }
    if (records.length < CHECK_PAGE_RECORDS) break;
  }
  if (digests.some((digest) => digest !== 0n)) throw new DamageError("The hot index has lost entries.");
}
