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

import { CRC_BYTES, crc32Between, crc32OfText } from "../disk/checksums.ts";
import { decodeDocument, encodeDocument } from "../disk/file-header.ts";
import { DamageError } from "../errors.ts";
import { type AddressId, MAX_ID_BYTES } from "../needle/address.ts";
import { storedMsOf } from "../needle/blob-time.ts";
import { spellHex } from "../needle/hex.ts";
import { readStamp, STAMP_BYTES, type Stamp, timeMsOf } from "../needle/stamp.ts";
import {
  EXPIRY_AT,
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
import { readUint48, writeUint48 } from "../needle/uint48.ts";
import { KEY_AT, keyIn, type RecordBuffer, valueAtOf, valueBytesOf, valueIn } from "../sort/records.ts";
import type { IndexFile } from "./index-files/index-file.ts";
import type { VolumeState } from "./volume.ts";

export const CHECKPOINT_KEY = "\xff\xff";

const ENTRY_BYTES = SUMMARY_BYTES + 18;
const CHECK_PAGE_RECORDS = 4096;
const ID_AT = KEY_AT + 2;

/** Where `digestOfRecord` spells out what it hashes, and a view of each length that it has needed. */
const spelled = Buffer.alloc(2 * (STAMP_BYTES + MAX_ID_BYTES));
const spelledViews = new Map<number, Buffer>();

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

/** Gives what `digestOf` gives for the record's entry, without making its strings. */
export function digestOfRecord(bytes: Buffer, record: number): bigint {
  const valueAt = valueAtOf(bytes, record);
  let length = spellHex(bytes, valueAt, valueAt + STAMP_BYTES, spelled, 0);
  // A string is hashed as UTF-8.
  for (let at = record + ID_AT; at < valueAt; at++) {
    if (bytes[at] >= 0x80) spelled[length++] = 0xc0 | (bytes[at] >> 6);
    spelled[length++] = bytes[at] >= 0x80 ? bytes[at] & 0xbf : bytes[at];
  }
  return Bun.hash.xxHash64(spelledViews.getOrInsertComputed(length, spelledUpTo));
}

function spelledUpTo(length: number): Buffer {
  return spelled.subarray(0, length);
}

export function addEntry(records: RecordBuffer, key: string, entry: HotEntry): void {
  const at = records.start(key, ENTRY_BYTES + recordedBytesOf(entry.flags));
  const { bytes } = records;
  writeSummary(entry, bytes, at);
  bytes.writeUInt32LE(entry.volume, at + 47);
  writeUint48(bytes, entry.offsetBytes, at + 51);
  bytes.writeUInt32LE(entry.needleBytes, at + 57);
  const crcAt = writeRecordedTime(entry, bytes, at + 61);
  // Seeding a CRC with the key's is the same as running it over both.
  bytes.writeUInt32LE(crc32Between(bytes, at - key.length, crcAt), crcAt);
}

/** Checks and decodes the value that the index file has for the key. */
export function decodeEntry(key: string, value: Buffer, id = key.slice(2)): HotEntry {
  checkValue(value, 0, value.length, crc32OfText(key));
  return readEntry(value, 0, id);
}

/** Throws unless the record is a valid entry. The functions below rely on that. */
export function checkEntry(bytes: Buffer, record: number): void {
  const valueAt = valueAtOf(bytes, record);
  checkValue(bytes, valueAt, valueBytesOf(bytes, record), crc32Between(bytes, record + KEY_AT, valueAt));
}

export function entryIn(bytes: Buffer, record: number, id = idIn(bytes, record)): HotEntry {
  return readEntry(bytes, valueAtOf(bytes, record), id);
}

export function idIn(bytes: Buffer, record: number): AddressId {
  return bytes.toString("latin1", record + ID_AT, valueAtOf(bytes, record));
}

/** What a merge needs to know of every entry, apart from its id and its stamp. It takes no strings to read. */
export type EntryFacts = Pick<HotEntry, "flags" | "expiresMs" | "volume" | "offsetBytes" | "needleBytes"> & {
  idBytes: number;
};

export function factsIn(bytes: Buffer, record: number): EntryFacts {
  const at = valueAtOf(bytes, record);
  return {
    idBytes: at - record - ID_AT,
    flags: bytes[at + FLAGS_AT],
    expiresMs: readUint48(bytes, at + EXPIRY_AT),
    volume: bytes.readUInt32LE(at + 47),
    offsetBytes: readUint48(bytes, at + 51),
    needleBytes: bytes.readUInt32LE(at + 57),
  };
}

export function stampIn(bytes: Buffer, record: number): Stamp {
  return readStamp(bytes, valueAtOf(bytes, record));
}

/** Whether the entry's stamp is above the one whose bytes are given. */
export function isStampedAfter(bytes: Buffer, record: number, stamp: Buffer): boolean {
  const valueAt = valueAtOf(bytes, record);
  for (let at = 0; at < STAMP_BYTES; at++)
    if (bytes[valueAt + at] !== stamp[at]) return bytes[valueAt + at] > stamp[at];
  return false;
}

function checkValue(bytes: Buffer, at: number, lengthBytes: number, keyCrc: number): void {
  if (lengthBytes !== ENTRY_BYTES + recordedBytesOf(bytes[at + FLAGS_AT]))
    throw new DamageError("An entry of the hot index has the wrong length.");
  const crcAt = at + lengthBytes - CRC_BYTES;
  if (bytes.readUInt32LE(crcAt) !== crc32Between(bytes, at, crcAt, keyCrc))
    throw new DamageError("An entry of the hot index fails its checksum.");
}

function readEntry(bytes: Buffer, at: number, id: AddressId): HotEntry {
  const summary = readRecordedTime(readSummary(bytes, at, id), bytes, at + 61);
  return hotEntry(summary, bytes.readUInt32LE(at + 47), readUint48(bytes, at + 51), bytes.readUInt32LE(at + 57));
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
    const { bytes, offsets } = file.range(`${last}\0`, CHECKPOINT_KEY, CHECK_PAGE_RECORDS);
    for (const record of offsets) {
      const [key, value] = [keyIn(bytes, record), valueIn(bytes, record)];
      const group = (key.charCodeAt(0) << 8) | key.charCodeAt(1);
      if (key <= last || group >= digests.length || !file.get(key)?.equals(value)) {
        throw new DamageError("The hot index is out of order.");
      }
      digests[group] ^= digestOf(decodeEntry(key, value));
      last = key;
    }
    if (offsets.length < CHECK_PAGE_RECORDS) break;
  }
  if (digests.some((digest) => digest !== 0n)) throw new DamageError("The hot index has lost entries.");
}
