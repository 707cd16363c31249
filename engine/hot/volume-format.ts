/**
 * A volume: a superblock, then records. A record is a needle and its frame, or a frame alone (a mark).
 *
 *   superblock   0  file header    16  store id (16)    32  groups, u16    34  chunks, u8    35  lanes, u8
 *               36  lane, u8       40  number, u32      44  disk id, u32   48  origin (12)    60  CRC-32
 *   frame        0  "HFRM"          4  synced offset, u48                  10  needle length, u32
 *               14  flags, u8      15  id length, u16
 *               17  summary (47) | id          (not in a mark)
 *                   CRC-32, seeded with the volume's salt and the frame's offset
 *
 * Everything below a frame's synced offset was on disk before the frame was written, so a fault there is damage and not a
 * torn write. A mark says this of the last batch, when no later batch has done so.
 * The frame names the needle again from its far end, so that a needle whose head is lost is still known by name.
 * A blob may itself be a volume. The CRC's seed keeps the frames inside such a blob from passing for this volume's own.
 */
import { CRC_BYTES, checkCrc, crc32, hasValidCrc, stampCrc } from "../disk/checksums.ts";
import { checkFileHeader, withFileHeader } from "../disk/file-header.ts";
import { DamageError } from "../errors.ts";
import { MAX_ID_BYTES } from "../needle/address.ts";
import { MAX_NEEDLE_BYTES } from "../needle/needle.ts";
import { readStamp, type Stamp } from "../needle/stamp.ts";
import { type NamedSummary, readSummary, SUMMARY_BYTES, writeSummary } from "../needle/summary.ts";

export const SUPERBLOCK_BYTES = 64;
export const FRAME_MAGIC = Buffer.from("HFRM");

const FIXED_BYTES = 17;
const KNOWN_DAMAGED = 1;

export const MARK_BYTES = FIXED_BYTES + CRC_BYTES;
export const MAX_FRAME_BYTES = MARK_BYTES + SUMMARY_BYTES + MAX_ID_BYTES;

export interface Superblock {
  storeId: string;
  groups: number;
  chunks: number;
  lanes: number;
  lane: number;
  volume: number;
  diskId: number;
  /** The store's highest stamp when the volume was made, which tells it from others of its number. Release 0.1.0 writes zeros. */
  origin: Stamp;
}

export function encodeSuperblock(superblock: Superblock): Buffer {
  const bytes = withFileHeader("volume", SUPERBLOCK_BYTES);
  bytes.write(superblock.storeId, 16, "hex");
  bytes.writeUInt16LE(superblock.groups, 32);
  bytes[34] = superblock.chunks;
  bytes[35] = superblock.lanes;
  bytes[36] = superblock.lane;
  bytes.writeUInt32LE(superblock.volume, 40);
  bytes.writeUInt32LE(superblock.diskId, 44);
  bytes.write(superblock.origin, 48, "hex");
  return stampCrc(bytes);
}

export function decodeSuperblock(bytes: Buffer): Superblock {
  checkFileHeader(bytes, "volume");
  if (bytes.length < SUPERBLOCK_BYTES) throw new DamageError("The volume's superblock is cut short.");
  checkCrc(bytes.subarray(0, SUPERBLOCK_BYTES), "The volume's superblock");
  return {
    storeId: bytes.toString("hex", 16, 32),
    groups: bytes.readUInt16LE(32),
    chunks: bytes[34],
    lanes: bytes[35],
    lane: bytes[36],
    volume: bytes.readUInt32LE(40),
    diskId: bytes.readUInt32LE(44),
    origin: readStamp(bytes, 48),
  };
}

/** The salt of a volume's frames. It is derived and not stored, so that a damaged superblock does not lose the whole volume. */
export function saltOf(storeId: string, volume: number): number {
  return Number.parseInt(Bun.SHA256.hash(`${storeId}:${volume}`, "hex").slice(0, 8), 16);
}

export interface FramedNeedle {
  summary: NamedSummary;
  needleBytes: number;
  /** The needle was damaged before it was copied here, so its failing checksum is no sign of a torn write. */
  knownDamaged?: boolean;
}

export interface Frame {
  syncedBytes: number;
  /** The needle that precedes the frame. A mark has none. */
  needle?: FramedNeedle;
}

export function frameBytesOf(id: string): number {
  return MARK_BYTES + SUMMARY_BYTES + id.length;
}

const offsetScratch = Buffer.alloc(6);

function seedAt(salt: number, offsetBytes: number): number {
  offsetScratch.writeUIntLE(offsetBytes, 0, 6);
  return crc32(offsetScratch, salt);
}

export function encodeFrame({ syncedBytes, needle }: Frame, salt: number, offsetBytes: number): Buffer {
  const bytes = Buffer.allocUnsafe(needle ? frameBytesOf(needle.summary.id) : MARK_BYTES);
  bytes.set(FRAME_MAGIC, 0);
  bytes.writeUIntLE(syncedBytes, 4, 6);
  bytes.writeUInt32LE(needle?.needleBytes ?? 0, 10);
  bytes[14] = needle?.knownDamaged ? KNOWN_DAMAGED : 0;
  bytes.writeUInt16LE(needle?.summary.id.length ?? 0, 15);
  if (needle) {
    writeSummary(needle.summary, bytes, FIXED_BYTES);
    bytes.write(needle.summary.id, FIXED_BYTES + SUMMARY_BYTES, "latin1");
  }
  return stampCrc(bytes, seedAt(salt, offsetBytes));
}

/** The frame that `bytes` starts with, if a valid one was written at that very offset. */
export function decodeFrame(bytes: Buffer, salt: number, offsetBytes: number): Frame | undefined {
  if (bytes.length < MARK_BYTES || FRAME_MAGIC.compare(bytes, 0, FRAME_MAGIC.length) !== 0) return;
  const needleBytes = bytes.readUInt32LE(10);
  const lengthBytes = needleBytes === 0 ? MARK_BYTES : MARK_BYTES + SUMMARY_BYTES + bytes.readUInt16LE(15);
  if (lengthBytes > bytes.length || needleBytes > MAX_NEEDLE_BYTES) return;
  if (!hasValidCrc(bytes.subarray(0, lengthBytes), seedAt(salt, offsetBytes))) return;
  const syncedBytes = bytes.readUIntLE(4, 6);
  if (needleBytes === 0) return { syncedBytes };
  const id = bytes.toString("latin1", FIXED_BYTES + SUMMARY_BYTES, lengthBytes - CRC_BYTES);
  const knownDamaged = (bytes[14] & KNOWN_DAMAGED) !== 0;
  return { syncedBytes, needle: { summary: readSummary(bytes, FIXED_BYTES, id), needleBytes, knownDamaged } };
}
