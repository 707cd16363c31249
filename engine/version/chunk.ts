/**
 * A chunk: a header, then one slot for each needle, in key order.
 *
 *   header   0  file header    16  group, u16     18  groups, u16    20  chunk, u8    21  chunks, u8
 *           22  alignment, u16 24  cut (12)       36  needles, u48
 *           42  has a gap, u8  44  gap's first prefix, u32           48  gap's last prefix, u32
 *           52  the slots' bytes, u48                                60  CRC-32
 *   slot        seal, u32 | needle | zeros up to a multiple of the alignment
 *
 * The header repeats all that the other files of a version need, so that they can be rebuilt from chunks alone.
 * The seal is a CRC-32 of the cut, the place and the needle's header checksum. It tells a needle that belongs here from
 * one that a stale file or a stored blob happens to hold.
 */
import { checkCrc, crc32, stampCrc } from "../disk/checksums.ts";
import type { Disk } from "../disk/disk.ts";
import { checkFileHeader, withFileHeader } from "../disk/file-header.ts";
import { readStart } from "../disk/whole-file.ts";
import { DamageError } from "../errors.ts";
import { chunkOf } from "../needle/address.ts";
import { HEADER_CRC_AT, NEEDLE_HEADER_BYTES } from "../needle/needle.ts";
import { readStamp, type Stamp } from "../needle/stamp.ts";

export const CHUNK_HEADER_BYTES = 64;
export const SEAL_BYTES = 4;

/** A range of key prefixes, both ends included, in which needles were lost without a name. */
export type Gap = [firstPrefix: number, lastPrefix: number];

export interface ChunkHeader {
  group: number;
  groups: number;
  chunk: number;
  chunks: number;
  alignment: number;
  cut: Stamp;
  needles: number;
  slotsBytes: number;
  gap: Gap | null;
}

export function encodeChunkHeader(header: ChunkHeader): Buffer {
  const bytes = withFileHeader("chunk", CHUNK_HEADER_BYTES);
  bytes.writeUInt16LE(header.group, 16);
  bytes.writeUInt16LE(header.groups, 18);
  bytes[20] = header.chunk;
  bytes[21] = header.chunks;
  bytes.writeUInt16LE(header.alignment, 22);
  bytes.write(header.cut, 24, "hex");
  bytes.writeUIntLE(header.needles, 36, 6);
  bytes.writeUIntLE(header.slotsBytes, 52, 6);
  if (header.gap) {
    bytes[42] = 1;
    bytes.writeUInt32LE(header.gap[0], 44);
    bytes.writeUInt32LE(header.gap[1], 48);
  }
  return stampCrc(bytes);
}

export function decodeChunkHeader(bytes: Buffer): ChunkHeader {
  checkFileHeader(bytes, "chunk");
  if (bytes.length < CHUNK_HEADER_BYTES) throw new DamageError("The chunk's header is cut short.");
  checkCrc(bytes.subarray(0, CHUNK_HEADER_BYTES), "The chunk's header");
  return {
    group: bytes.readUInt16LE(16),
    groups: bytes.readUInt16LE(18),
    chunk: bytes[20],
    chunks: bytes[21],
    alignment: bytes.readUInt16LE(22),
    cut: readStamp(bytes, 24),
    needles: bytes.readUIntLE(36, 6),
    slotsBytes: bytes.readUIntLE(52, 6),
    gap: bytes[42] ? [bytes.readUInt32LE(44), bytes.readUInt32LE(48)] : null,
  };
}

export async function readChunkHeader(disk: Disk, path: string): Promise<ChunkHeader> {
  return decodeChunkHeader(await readStart(disk, path, CHUNK_HEADER_BYTES));
}

export function slotBytesOf(needleBytes: number, alignment: number): number {
  return Math.ceil((SEAL_BYTES + needleBytes) / alignment) * alignment;
}

export function sealSeedOf(cut: Stamp, group: number, chunk: number): number {
  return crc32(Buffer.from(`${cut}:${group}:${chunk}`));
}

const sealed = Buffer.alloc(10);

/** The seal of the slot at `offsetBytes`, whose needle starts at `at` of `bytes`. */
export function sealOf(seed: number, offsetBytes: number, bytes: Buffer, at = 0): number {
  sealed.writeUIntLE(offsetBytes, 0, 6);
  sealed.writeUInt32LE(bytes.readUInt32LE(at + HEADER_CRC_AT), 6);
  return crc32(sealed, seed);
}

export function isSealed(seed: number, offsetBytes: number, slot: Buffer): boolean {
  return (
    slot.length >= SEAL_BYTES + NEEDLE_HEADER_BYTES &&
    slot.readUInt32LE(0) === sealOf(seed, offsetBytes, slot, SEAL_BYTES)
  );
}

export interface ChunkPlan {
  group: number;
  groups: number;
  cut: Stamp;
  alignment: number;
  gaps: Gap[];
  chunkBytes: number[];
  chunkNeedles: number[];
}

export function chunkHeaderOf(plan: ChunkPlan, chunk: number): ChunkHeader {
  const { group, groups, cut, alignment, gaps, chunkBytes, chunkNeedles } = plan;
  const chunks = chunkBytes.length;
  const gap = gaps.find(([first]) => chunkOf(first, chunks) === chunk) ?? null;
  return {
    group,
    groups,
    chunk,
    chunks,
    alignment,
    cut,
    needles: chunkNeedles[chunk],
    slotsBytes: chunkBytes[chunk],
    gap,
  };
}
