/**
 * What an index or a listing knows of a needle without reading it.
 *
 *   0  stamp (12)    12  flags, u8    13  size, u32    17  expiry, u48    23  MD5 (16)
 *  39  the blob's size, u48            45  part count, u16
 */
import { type AddressId, GONE, INNER_MARK } from "./address.ts";
import { writeHex } from "./hex.ts";
import { readStamp, type Stamp } from "./stamp.ts";

export const SUMMARY_BYTES = 47;

/** The flag of a needle that records a delete. */
export const TOMBSTONE = 1;
/** The flag of a needle whose body names the pieces that hold the blob's bytes. */
export const MANIFEST = 2;
/** The flag of a needle whose body says where in the warm tier the blob is. */
export const STUB = 4;

export interface Summary {
  stamp: Stamp;
  flags: number;
  /** The length of the needle's body. */
  sizeBytes: number;
  /** When the blob expires, or 0 if it never does. */
  expiresMs: number;
  md5: string;
  /** The size of the blob. It differs from `sizeBytes` only in a manifest or a stub. */
  blobBytes: number;
  /** The number of parts of a multipart upload, or 0 for any other blob. If there are parts, `md5` is the MD5 of their MD5s. */
  partCount: number;
}

export interface NamedSummary extends Summary {
  id: AddressId;
}

export function writeSummary(summary: Summary, into: Buffer, at: number): void {
  writeHex(summary.stamp, into, at);
  into[at + 12] = summary.flags;
  into.writeUInt32LE(summary.sizeBytes, at + 13);
  into.writeUIntLE(summary.expiresMs, at + 17, 6);
  writeHex(summary.md5, into, at + 23);
  into.writeUIntLE(summary.blobBytes, at + 39, 6);
  into.writeUInt16LE(summary.partCount, at + 45);
}

export function readSummary(bytes: Buffer, at: number, id: AddressId): NamedSummary {
  return {
    id,
    stamp: readStamp(bytes, at),
    flags: bytes[at + 12],
    sizeBytes: bytes.readUInt32LE(at + 13),
    expiresMs: bytes.readUIntLE(at + 17, 6),
    md5: bytes.toString("hex", at + 23, at + 39),
    blobBytes: bytes.readUIntLE(at + 39, 6),
    partCount: bytes.readUInt16LE(at + 45),
  };
}

/** Copies the summary's fields, and drops whatever else the object carries. */
export function summaryOf(named: NamedSummary): NamedSummary {
  const { id, stamp, flags, sizeBytes, expiresMs, md5, blobBytes, partCount } = named;
  return { id, stamp, flags, sizeBytes, expiresMs, md5, blobBytes, partCount };
}

export function isTombstone({ flags }: Pick<Summary, "flags">): boolean {
  return (flags & TOMBSTONE) !== 0;
}

/** Whether the needle records a delete. A full disk, or a host that is read-only, still accepts such a needle. */
export function isPartOfDelete(summary: NamedSummary): boolean {
  return isTombstone(summary) || summary.id.startsWith(`${INNER_MARK}${GONE}\0`);
}

export function isManifest({ flags }: Pick<Summary, "flags">): boolean {
  return (flags & MANIFEST) !== 0;
}

export function isStub({ flags }: Pick<Summary, "flags">): boolean {
  return (flags & STUB) !== 0;
}

export function isExpired({ expiresMs }: Pick<Summary, "expiresMs">, nowMs: number): boolean {
  return expiresMs !== 0 && expiresMs <= nowMs;
}

export function isLive(summary: Summary, nowMs: number): boolean {
  return !isTombstone(summary) && !isExpired(summary, nowMs);
}
