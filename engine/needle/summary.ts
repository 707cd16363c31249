/**
 * What an index or a listing knows of a needle without reading it.
 *
 *   0  stamp (12)    12  flags, u8    13  size, u32    17  expiry, u48    23  MD5 (16)
 *  39  the blob's size, u48            45  part count, u16
 *
 * A needle may also record a time (see blob-time.ts). Each file that holds summaries has its own place for those 6 bytes.
 */

import { ACCESS_RULES, type AddressId, GONE, INNER_MARK } from "./address.ts";
import { writeHex } from "./hex.ts";
import { readStamp, type Stamp } from "./stamp.ts";
import { readUint48, writeUint48 } from "./uint48.ts";

export const SUMMARY_BYTES = 47;
export const FLAGS_AT = 12;
export const EXPIRY_AT = 17;

/** The flag of a needle that records a delete. */
export const TOMBSTONE = 1;
/** The flag of a needle whose body names the pieces that hold the blob's bytes. */
export const MANIFEST = 2;
/** The flag of a needle whose body says where in the warm tier the blob is. */
export const STUB = 4;
/** The flag of a needle whose body is compressed. A stub has it if its blob does. */
export const COMPRESSED = 8;
/** The flag of a needle that records when it was written, because its stamp was ahead of the time. */
export const WRITE_TIME = 16;
/** The flag of a needle that records the modification time of the file from which it was imported. */
export const FILE_TIME = 32;
/** The flag of a needle that changes only the metadata of its blob. It records the blob's times, because its stamp is of the change. */
export const REVISED = 64;
export const TIME_FLAGS = WRITE_TIME | FILE_TIME | REVISED;
/** Only a store of format 2 may hold a needle that has one of these flags. */
export const FORMAT_2_FLAGS = COMPRESSED | TIME_FLAGS;

export const RECORDED_TIME_BYTES = 6;

export interface Summary {
  stamp: Stamp;
  flags: number;
  /** The length of the needle's body. */
  sizeBytes: number;
  /** When the blob expires, or 0 if it never does. */
  expiresMs: number;
  md5: string;
  /** The size of the blob. It differs from `sizeBytes` only in a manifest, a stub or a compressed needle. */
  blobBytes: number;
  /** The number of parts of a multipart upload, or 0 for any other blob. If there are parts, `md5` is the MD5 of their MD5s. */
  partCount: number;
  /** The time that `WRITE_TIME` or `FILE_TIME` announces. Read it through blob-time.ts. It is unknown, or 0, if the head is damaged. */
  recordedMs?: number;
}

export interface NamedSummary extends Summary {
  id: AddressId;
}

export function writeSummary(summary: Summary, into: Buffer, at: number): void {
  writeHex(summary.stamp, into, at);
  into[at + FLAGS_AT] = summary.flags;
  into.writeUInt32LE(summary.sizeBytes, at + 13);
  writeUint48(into, summary.expiresMs, at + EXPIRY_AT);
  writeHex(summary.md5, into, at + 23);
  writeUint48(into, summary.blobBytes, at + 39);
  into.writeUInt16LE(summary.partCount, at + 45);
}

export function readSummary(bytes: Buffer, at: number, id: AddressId): NamedSummary {
  return {
    id,
    stamp: readStamp(bytes, at),
    flags: bytes[at + FLAGS_AT],
    sizeBytes: bytes.readUInt32LE(at + 13),
    expiresMs: readUint48(bytes, at + EXPIRY_AT),
    md5: bytes.toString("hex", at + 23, at + 39),
    blobBytes: readUint48(bytes, at + 39),
    partCount: bytes.readUInt16LE(at + 45),
    recordedMs: undefined,
  };
}

/** The bytes of the time that a needle with these flags records. */
export function recordedBytesOf(flags: number): number {
  return flags & (WRITE_TIME | FILE_TIME) ? RECORDED_TIME_BYTES : 0;
}

/** Writes the summary's recorded time if its flags announce one, and returns the offset after it. */
export function writeRecordedTime({ flags, recordedMs = 0 }: Summary, into: Buffer, at: number): number {
  return recordedBytesOf(flags) > 0 ? into.writeUIntLE(recordedMs, at, RECORDED_TIME_BYTES) : at;
}

/** Adds the recorded time to a summary that has just been read, if its flags announce one. */
export function readRecordedTime(summary: NamedSummary, bytes: Buffer, at: number): NamedSummary {
  if (recordedBytesOf(summary.flags) > 0) summary.recordedMs = bytes.readUIntLE(at, RECORDED_TIME_BYTES);
  return summary;
}

/** Copies the summary's fields, and drops whatever else the object carries. */
export function summaryOf(named: NamedSummary): NamedSummary {
  const { id, stamp, flags, sizeBytes, expiresMs, md5, blobBytes, partCount, recordedMs } = named;
  return { id, stamp, flags, sizeBytes, expiresMs, md5, blobBytes, partCount, recordedMs };
}

export function isTombstone({ flags }: Pick<Summary, "flags">): boolean {
  return (flags & TOMBSTONE) !== 0;
}

/** Whether the needle records a delete, which may be that of a key. A full disk, or a host that is read-only, still accepts it. */
export function isPartOfDelete(summary: NamedSummary): boolean {
  return isTombstone(summary) || summary.id.startsWith(`${INNER_MARK}${GONE}\0`) || summary.id === ACCESS_RULES;
}

export function isManifest({ flags }: Pick<Summary, "flags">): boolean {
  return (flags & MANIFEST) !== 0;
}

export function isStub({ flags }: Pick<Summary, "flags">): boolean {
  return (flags & STUB) !== 0;
}

export function isRevised({ flags }: Pick<Summary, "flags">): boolean {
  return (flags & REVISED) !== 0;
}

export function isExpired({ expiresMs }: Pick<Summary, "expiresMs">, nowMs: number): boolean {
  return expiresMs !== 0 && expiresMs <= nowMs;
}

export function isLive(summary: Summary, nowMs: number): boolean {
  return !isTombstone(summary) && !isExpired(summary, nowMs);
}
