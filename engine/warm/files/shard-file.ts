/**
 * A shard's file: a header, then for each stripe the shard's unit and a CRC-32 for each 4 KiB block of that unit. A healthy read
 * skips the CRCs, because the cipher's tags check its bytes, and so it reads a single range. The CRCs tell which shard is
 * damaged, and check the bytes that go to the decoder.
 *
 *   header   0  file header    16  warm version (30)    46  shard, u8    60  CRC-32
 *
 * A block's CRC is seeded with that of "<id>:<group>:<shard>:<stripe>", plus the block's number.
 */
import { settleAll } from "../../concurrency/settle.ts";
import type { Task } from "../../concurrency/task.ts";
import { CRC_BYTES, checkCrc, crc32Between, crc32OfText, stampCrc } from "../../disk/checksums.ts";
import type { ByteSource } from "../../disk/disk.ts";
import { checkFileHeader, FILE_HEADER_BYTES, withFileHeader } from "../../disk/file-header.ts";
import { openStored, withFile } from "../../disk/whole-file.ts";
import { DamageError, isReadFault } from "../../errors.ts";
import {
  readWarmVersion,
  stripeCountOf,
  type UnitRange,
  unitBytesOf,
  unitsOf,
  WARM_VERSION_BYTES,
  type WarmName,
  type WarmVersion,
  writeWarmVersion,
} from "../warm-version.ts";

const SHARD_HEADER_BYTES = 64;
export const SHARD_BLOCK_BYTES = 4096;

export interface ShardName extends WarmName {
  shard: number;
}

export function encodeShardHeader(version: WarmVersion, shard: number): Buffer {
  const bytes = withFileHeader("shard", SHARD_HEADER_BYTES);
  writeWarmVersion(version, bytes, FILE_HEADER_BYTES);
  bytes[FILE_HEADER_BYTES + WARM_VERSION_BYTES] = shard;
  return stampCrc(bytes);
}

function crcBytesOf(unitBytes: number): number {
  return Math.ceil(unitBytes / SHARD_BLOCK_BYTES) * CRC_BYTES;
}

export function unitOffsetOf({ unitBytes }: Pick<WarmVersion, "unitBytes">, stripe: number): number {
  return SHARD_HEADER_BYTES + stripe * (unitBytes + crcBytesOf(unitBytes));
}

export function shardBytesOf(version: WarmVersion): number {
  const last = stripeCountOf(version) - 1;
  const unitBytes = unitBytesOf(version, last);
  return unitOffsetOf(version, last) + unitBytes + crcBytesOf(unitBytes);
}

/** The CRCs of `bytes`, which start at block `firstBlock` of the shard's unit in that stripe. */
export function checksumsOf(
  { id, group }: WarmName,
  shard: number,
  stripe: number,
  bytes: Uint8Array,
  firstBlock = 0,
): Buffer {
  const seed = crc32OfText(`${id}:${group}:${shard}:${stripe}`) + firstBlock;
  const crcs = Buffer.allocUnsafe(crcBytesOf(bytes.length));
  for (let block = 0, at = 0; at < bytes.length; block++, at += SHARD_BLOCK_BYTES) {
    const crc = crc32Between(bytes, at, Math.min(at + SHARD_BLOCK_BYTES, bytes.length), (seed + block) >>> 0);
    crcs.writeUInt32LE(crc, block * CRC_BYTES);
  }
  return crcs;
}

export async function readUnchecked(
  file: ByteSource,
  version: WarmVersion,
  { stripe, startBytes, endBytes }: UnitRange,
  room?: Buffer,
): Promise<Buffer> {
  const bytes = await file.read(unitOffsetOf(version, stripe) + startBytes, endBytes - startBytes, room);
  if (bytes.length < endBytes - startBytes) throw new DamageError("cut short");
  return bytes;
}

export async function readChecked(
  file: ByteSource,
  version: WarmVersion,
  shard: number,
  range: UnitRange,
  room?: Buffer,
): Promise<Buffer> {
  const { stripe } = range;
  const unitBytes = unitBytesOf(version, stripe);
  const firstBlock = Math.floor(range.startBytes / SHARD_BLOCK_BYTES);
  const startBytes = firstBlock * SHARD_BLOCK_BYTES;
  const endBytes = Math.min(unitBytes, Math.ceil(range.endBytes / SHARD_BLOCK_BYTES) * SHARD_BLOCK_BYTES);
  // No read may still be filling `room` when this fails.
  const [bytes, stored] = await settleAll([
    readUnchecked(file, version, { stripe, startBytes, endBytes }, room),
    file.read(unitOffsetOf(version, stripe) + unitBytes + firstBlock * CRC_BYTES, crcBytesOf(endBytes - startBytes)),
  ]);
  if (!stored.equals(checksumsOf(version, shard, stripe, bytes, firstBlock)))
    throw new DamageError(`stripe ${stripe} fails its checksums`);
  return bytes.subarray(range.startBytes - startBytes, range.endBytes - startBytes);
}

/** Reads a whole shard and checks its checksums. Returns what is wrong with it, if anything. */
export const checkShard: Task<{ path: string; name: ShardName }, string | undefined> = {
  name: "checkShard",
  run: ({ disk, pace }, { path, name }) =>
    withFile(openStored(disk, path, "read"), async (file) => {
      const header = await file.read(0, SHARD_HEADER_BYTES);
      checkFileHeader(header, "shard");
      checkCrc(header, "Its header");
      const version = readWarmVersion(header, FILE_HEADER_BYTES);
      if (!header.equals(encodeShardHeader({ ...version, ...name }, name.shard))) return "it holds another shard";
      for (const unit of unitsOf(version)) await pace((await readChecked(file, version, name.shard, unit)).length);
      return undefined;
    }).catch((error) => {
      if (error instanceof DamageError || isReadFault(error))
        return error.message.replace(`${path} is missing.`, "missing");
      throw error;
    }),
};
