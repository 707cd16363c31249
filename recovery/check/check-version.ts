/**
 * The two checks of a version, both of which run as tasks and leave its files unchanged. `checkVersionFiles` finds the damaged
 * blocks by their hashes, and `findLosses` finds out which blobs the damage has cost.
 */

import type { Task, TaskEnvironment } from "../../engine/concurrency/task.ts";
import { BadSectors } from "../../engine/disk/bad-sectors.ts";
import { FileCache } from "../../engine/disk/file-cache.ts";
import { openStored, withFile } from "../../engine/disk/whole-file.ts";
import { DamageError, isReadFault, keepDamage } from "../../engine/errors.ts";
import { ATTRIBUTES, parseChunkName } from "../../engine/file-names.ts";
import type { Loss } from "../../engine/merge/build-version.ts";
import { StoredVersion, type VersionPlace } from "../../engine/merge/stored-version.ts";
import { carryNeedle } from "../../engine/needle/carry.ts";
import { isExpired } from "../../engine/needle/summary.ts";
import { type FileHashes, HASH_BLOCK_BYTES, readAttributes } from "../../engine/version/attributes.ts";
import type { Gap } from "../../engine/version/chunk.ts";
import { allBlocksOf, isValidBlock, readBlock } from "../../engine/version/hashed-file.ts";
import { MOST_LISTED } from "./report.ts";

const OPEN_FILES = 16;

export interface VersionCheckOrder extends VersionPlace {
  group: number;
  chunks: number;
  nowMs: number;
  scratchDir: string;
  runBytes: number;
}

export interface FileFault {
  name: string;
  problem: string;
  /** The blocks that do not match their hashes. */
  blocks: number[];
}

export interface FileCheck {
  faults: FileFault[];
  /** Whether `findLosses` could find anything. */
  mayHaveLosses: boolean;
}

/** Compares each file of a version with the hashes in its attributes, or `only` the files with those names. */
export const checkVersionFiles: Task<{ dir: string; only?: string[] }, FileCheck> = {
  name: "checkVersionFiles",
  async run(environment, { dir, only }) {
    const attributes = await readAttributes(environment.disk, dir).catch(keepDamage);
    if (attributes instanceof DamageError) {
      return { faults: [{ name: ATTRIBUTES, problem: "missing or damaged", blocks: [] }], mayHaveLosses: true };
    }
    const faults: FileFault[] = [];
    for (const [name, hashes] of Object.entries(attributes.files)) {
      if (only && !only.includes(name)) continue;
      const fault = await checkFile(environment, `${dir}/${name}`, hashes);
      if (fault) faults.push({ name, ...fault });
    }
    const { damagedNeedles, gaps } = attributes.facts;
    const hasBadChunk = faults.some(({ name }) => parseChunkName(name) !== undefined);
    return { faults, mayHaveLosses: hasBadChunk || damagedNeedles > 0 || gaps.length > 0 };
  },
};

async function checkFile(
  { disk, pace }: TaskEnvironment,
  path: string,
  hashes: FileHashes,
): Promise<Omit<FileFault, "name"> | undefined> {
  const all = allBlocksOf(hashes);
  const opened = await openStored(disk, path, "read").catch(keepDamage);
  if (opened instanceof DamageError) return { problem: "missing", blocks: all };
  return withFile(Promise.resolve(opened), async (file) => {
    const blocks: number[] = [];
    const room = Buffer.allocUnsafe(Math.min(hashes.sizeBytes, HASH_BLOCK_BYTES));
    for (const block of all) {
      const bytes = await readBlock(file, hashes, block, room).catch((error) => {
        if (isReadFault(error)) return Buffer.alloc(0);
        throw error;
      });
      if (!isValidBlock(hashes, block, bytes)) blocks.push(block);
      await pace(bytes.length);
    }
    const sizeBytes = await file.sizeBytes();
    if (sizeBytes !== hashes.sizeBytes) return { problem: `${sizeBytes} bytes long, not ${hashes.sizeBytes}`, blocks };
    if (blocks.length === 0) return undefined;
    return { problem: `${blocks.length} of ${all.length} blocks do not match their SHA-1`, blocks };
  });
}

export interface Losses {
  losses: Loss[];
  /** The number of further losses that did not fit in `losses`. */
  unlisted: number;
  gaps: Gap[];
}

/** Reads every unexpired needle of a version, and lists those that are damaged. */
export const findLosses: Task<VersionCheckOrder, Losses> = {
  name: "findLosses",
  async run({ disk, pace }, order) {
    const { group, chunks, nowMs, scratchDir, runBytes } = order;
    const files = new FileCache(disk, OPEN_FILES);
    const scratch = { disk, dir: scratchDir, runBytes };
    let version: StoredVersion | undefined;
    try {
      version = await StoredVersion.open(
        { scratch, files, badSectors: new BadSectors(disk), pace, group, chunks },
        order,
      );
      const found: Losses = { losses: [], unlisted: 0, gaps: version.gaps };
      for await (const needles of version.needles()) {
        for (const listed of needles) {
          if (isExpired(listed, nowMs)) continue;
          const { intact, summary } = carryNeedle(await version.read(listed), listed);
          if (intact) continue;
          if (found.losses.length === MOST_LISTED) found.unlisted++;
          else
            found.losses.push({
              key: listed.key,
              stamp: listed.stamp,
              id: (summary ?? (await version.nameOf(listed)))?.id,
            });
        }
        await pace(needles.reduce((bytes, needle) => bytes + needle.needleBytes, 0));
      }
      return found;
    } finally {
      await version?.close();
      await files.close();
    }
  },
};
