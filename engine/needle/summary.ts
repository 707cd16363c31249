/**
 * What an index or a listing knows of a needle without reading it.
 *
 *   0  stamp (12)    12  flags, u8    13  size, u32    17  expiry, u48    23  MD5 (16)
 */
import type { AddressId } from "./address.ts";
import { writeHex } from "./hex.ts";
import { readStamp, type Stamp } from "./stamp.ts";

export const SUMMARY_BYTES = 39;

/** The needle records a delete. */
export const TOMBSTONE = 1;

export interface Summary {
  stamp: Stamp;
  flags: number;
  sizeBytes: number;
  /** 0 for never. */
  expiresMs: number;
  md5: string;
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
}

export function readSummary(bytes: Buffer, at: number, id: AddressId): NamedSummary {
  return {
    id,
    stamp: readStamp(bytes, at),
    flags: bytes[at + 12],
    sizeBytes: bytes.readUInt32LE(at + 13),
    expiresMs: bytes.readUIntLE(at + 17, 6),
    md5: bytes.toString("hex", at + 23, at + SUMMARY_BYTES),
  };
}

/** Drops whatever else the object carries. */
export function summaryOf({ id, stamp, flags, sizeBytes, expiresMs, md5 }: NamedSummary): NamedSummary {
  return { id, stamp, flags, sizeBytes, expiresMs, md5 };
}

export function isTombstone({ flags }: Pick<Summary, "flags">): boolean {
  return (flags & TOMBSTONE) !== 0;
}

export function isExpired({ expiresMs }: Pick<Summary, "expiresMs">, nowMs: number): boolean {
  return expiresMs !== 0 && expiresMs <= nowMs;
}

export function isLive(summary: Summary, nowMs: number): boolean {
  return !isTombstone(summary) && !isExpired(summary, nowMs);
}
