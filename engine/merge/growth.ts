/**
 * Estimates how the hot needles of a merge that adds a run change their group's contents. It goes by the version's indexes, which
 * are in shared memory, so that the older runs need not be read.
 */
import type { Task } from "../concurrency/task.ts";
import { FileCache } from "../disk/file-cache.ts";
import { keepDamage } from "../errors.ts";
import { factsIn, idIn, stampIn } from "../hot/index-records.ts";
import { addressOf, isInner, keyOf } from "../needle/address.ts";
import { tombstoneBytesOf } from "../needle/needle.ts";
import type { Stamp } from "../needle/stamp.ts";
import { isTombstone } from "../needle/summary.ts";
import { endOf } from "../sort/records.ts";
import { readBlocks, type SpillPlace } from "../sort/spill.ts";
import { SEAL_BYTES } from "../version/chunk.ts";
import { type SharedVersion, Version } from "../version/version.ts";

const OPEN_FILES = 128;

/** How the hot needles change the group's contents, as far as the indexes in RAM can tell. */
export interface Growth {
  /** The live needles that they add, less those that they delete. */
  needles: number;
  innerNeedles: number;
  /** How many of them may replace or delete an older needle. */
  deadNeedles: number;
  /** The bytes of the live needles that they replace or delete, and of the tombstones. */
  deadBytes: number;
  /** The bytes of all the hot needles. */
  bytes: number;
  /** The stamp of the oldest hot needle that replaces or deletes another. */
  firstOverwrite?: Stamp;
}

export interface GrowthOrder {
  version: SharedVersion;
  /** The hot entries to merge. */
  changes: SpillPlace;
  groups: number;
}

export const estimateGrowth: Task<GrowthOrder, Growth> = {
  name: "estimateGrowth",
  async run({ disk, pace }, order) {
    const version = new Version(new FileCache(disk, OPEN_FILES), order.version);
    const growth: Growth = { needles: 0, innerNeedles: 0, deadNeedles: 0, deadBytes: 0, bytes: 0 };
    try {
      for await (const block of readBlocks(disk, order.changes)) {
        await countBlock(block, version, order.groups, growth);
        await pace(0);
      }
      return growth;
    } finally {
      await version.close();
    }
  },
};

async function countBlock(bytes: Buffer, version: Version, groups: number, growth: Growth): Promise<void> {
  for (let record = 0; record < bytes.length; record = endOf(bytes, record)) {
    const id = idIn(bytes, record);
    const entry = factsIn(bytes, record);
    const slotBytes = entry.needleBytes + SEAL_BYTES;
    const key = keyOf(id);
    const mayReplace = version.mayHold(key);
    let replacedBytes = mayReplace ? version.likelyBytesOf({ id, key }) : 0;
    // What looks like a tombstone may be a tiny blob, and only its head can tell.
    if (mayReplace && replacedBytes === 0 && (await version.read(addressOf(id, groups), "none").catch(keepDamage)))
      replacedBytes = tombstoneBytesOf(id) + SEAL_BYTES;
    const added = Number(!isTombstone(entry)) - Number(replacedBytes > 0);
    growth.needles += added;
    if (isInner(id)) growth.innerNeedles += added;
    growth.bytes += slotBytes;
    growth.deadBytes += replacedBytes + (isTombstone(entry) ? slotBytes : 0);
    if (!mayReplace) continue;
    growth.deadNeedles++;
    const stamp = stampIn(bytes, record);
    if (!growth.firstOverwrite || stamp < growth.firstOverwrite) growth.firstOverwrite = stamp;
  }
}
