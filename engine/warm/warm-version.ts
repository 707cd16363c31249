/**
 * A warm version is what one merge has cooled: a stream of encrypted needles in key order, cut into stripes. A stripe is one unit
 * of each shard that holds the stream (see code/parts.ts), end to end. The last stripe's units are only as long as they have to be. Stubs, key files and shards all
 * describe their warm version with these 30 bytes:
 *
 *   0  group, u16    2  id (12)    14  data shards, u8    15  parity shards, u8, plus 128 if the version spans sites
 *  16  unit, u32    20  size, u48    26  slots, u32
 */
import { writeHex } from "../needle/hex.ts";
import { readStamp, type Stamp } from "../needle/stamp.ts";
import { shardOfUnit, streamUnitsOf } from "./code/parts.ts";
import type { Code } from "./code/reed-solomon.ts";

export const WARM_VERSION_BYTES = 30;
const SPANS_SITES = 0x80;

export interface WarmName {
  group: number;
  /** The cut of the merge that made the warm version. */
  id: Stamp;
}

export interface WarmVersion extends WarmName, Code {
  unitBytes: number;
  /** The length of the stream of encrypted needles. */
  sizeBytes: number;
  slots: number;
}

/** A range of bytes within one stripe's unit, in any shard. */
export interface UnitRange {
  stripe: number;
  startBytes: number;
  endBytes: number;
}

export function writeWarmVersion(version: WarmVersion, into: Buffer, at: number): void {
  into.writeUInt16LE(version.group, at);
  writeHex(version.id, into, at + 2);
  into[at + 14] = version.data;
  into[at + 15] = version.parity | (version.spansSites ? SPANS_SITES : 0);
  into.writeUInt32LE(version.unitBytes, at + 16);
  into.writeUIntLE(version.sizeBytes, at + 20, 6);
  into.writeUInt32LE(version.slots, at + 26);
}

export function readWarmVersion(bytes: Buffer, at: number): WarmVersion {
  return {
    group: bytes.readUInt16LE(at),
    id: readStamp(bytes, at + 2),
    data: bytes[at + 14],
    parity: bytes[at + 15] & ~SPANS_SITES,
    unitBytes: bytes.readUInt32LE(at + 16),
    sizeBytes: bytes.readUIntLE(at + 20, 6),
    slots: bytes.readUInt32LE(at + 26),
    // The field is left out of a plain version, whose `attributes` must be the same in every release.
    ...(bytes[at + 15] & SPANS_SITES ? { spansSites: true } : undefined),
  };
}

export function labelOf({ group, id }: WarmName): string {
  return `warm version ${id} of group ${group}`;
}

export function unitBytesOf(version: WarmVersion, stripe: number): number {
  const [{ unitBytes, sizeBytes }, units] = [version, streamUnitsOf(version)];
  return Math.min(unitBytes, Math.ceil((sizeBytes - stripe * units * unitBytes) / units));
}

export function stripeCountOf(version: WarmVersion): number {
  return Math.ceil(version.sizeBytes / (streamUnitsOf(version) * version.unitBytes));
}

export function unitsOf(version: WarmVersion): UnitRange[] {
  const length = stripeCountOf(version);
  return Array.from({ length }, (_, stripe) => ({ stripe, startBytes: 0, endBytes: unitBytesOf(version, stripe) }));
}

/** Maps a range of the stream to ranges of the data shards. */
export function rangesOf(
  version: WarmVersion,
  offsetBytes: number,
  lengthBytes: number,
): (UnitRange & { shard: number })[] {
  const stripeBytes = streamUnitsOf(version) * version.unitBytes;
  const ranges: (UnitRange & { shard: number })[] = [];
  for (let at = offsetBytes; at < offsetBytes + lengthBytes; ) {
    const stripe = Math.floor(at / stripeBytes);
    const unitBytes = unitBytesOf(version, stripe);
    const startBytes = (at % stripeBytes) % unitBytes;
    const endBytes = Math.min(unitBytes, startBytes + offsetBytes + lengthBytes - at);
    ranges.push({
      shard: shardOfUnit(version, Math.floor((at % stripeBytes) / unitBytes)),
      stripe,
      startBytes,
      endBytes,
    });
    at += endBytes - startBytes;
  }
  return ranges;
}
