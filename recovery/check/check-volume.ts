/** Scans the synced part of one volume, and reports the byte ranges that are damaged. */

import type { Task } from "../../engine/concurrency/task.ts";
import { BadSectors } from "../../engine/disk/bad-sectors.ts";
import { ReadAhead } from "../../engine/disk/read-ahead.ts";
import { openStored, withFile } from "../../engine/disk/whole-file.ts";
import { catchDamage, DamageError, keepDamage } from "../../engine/errors.ts";
import { decodeSuperblock, SUPERBLOCK_BYTES } from "../../engine/hot/volume-format.ts";
import { scanVolume } from "../../engine/hot/volume-scan.ts";

const MOST_STRETCHES = 10_000;

export interface VolumeCheckOrder {
  path: string;
  salt: number;
  /** The bytes below this offset are synced. Those above it may still be being written, and are not checked. */
  indexedBytes: number;
}

export interface VolumeCheck {
  problem?: string;
  /** Byte ranges, in ascending order, that together cover all the damage. */
  stretches: [startBytes: number, endBytes: number][];
  /** Needles that look as if a hole had been punched in them. That is damage only if the needle is still live. */
  hollow: [id: string, offsetBytes: number][];
}

export const checkVolume: Task<VolumeCheckOrder, VolumeCheck> = {
  name: "checkVolume",
  async run({ disk, pace }, { path, salt, indexedBytes }) {
    const opened = await openStored(disk, path, "read").catch(keepDamage);
    if (opened instanceof DamageError) return { problem: "missing", stretches: [[0, indexedBytes]], hollow: [] };
    return withFile(Promise.resolve(opened), async (file) => {
      const source = new ReadAhead(new BadSectors(disk).tolerate(file, path), pace);
      const stretches: VolumeCheck["stretches"] = [];
      const start = await source.read(0, SUPERBLOCK_BYTES);
      // An empty volume may be one whose creation a crash cut short.
      if (indexedBytes > SUPERBLOCK_BYTES && catchDamage(() => decodeSuperblock(start)) instanceof DamageError) {
        stretches.push([0, SUPERBLOCK_BYTES]);
      }
      const scan = scanVolume({
        source,
        salt,
        startBytes: SUPERBLOCK_BYTES,
        sizeBytes: indexedBytes,
        syncedBytes: indexedBytes,
      });
      const hollow: VolumeCheck["hollow"] = [];
      let hasOtherFault = stretches.length > 0;
      for await (const { fault, needle, offsetBytes, endBytes } of scan) {
        if (fault === "hollow" && needle) hollow.push([needle.summary.id, offsetBytes]);
        if (!fault || fault === "hollow") continue;
        hasOtherFault ||= !needle?.knownDamaged;
        if (stretches.length < MOST_STRETCHES) stretches.push([offsetBytes, endBytes]);
        else stretches[MOST_STRETCHES - 1][1] = endBytes;
      }
      // A needle that was already damaged when compaction copied it here is a lost blob, but not a fault of this file.
      if (!hasOtherFault) return { stretches, hollow };
      const places = stretches.length === 1 ? "1 place" : `${stretches.length} places`;
      return { problem: `damaged in ${places}, from byte ${stretches[0][0]}`, stretches, hollow };
    });
  },
};
