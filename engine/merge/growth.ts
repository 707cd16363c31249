/**
 * Estimates how the hot needles of a merge that adds a run change their group's contents. It goes by the version's indexes, which
 * are in shared memory, so that the older runs need not be read. Only the change in each bucket's usage is exact: for that, it looks
 * up the names of the blobs that are replaced or deleted.
 */

import type { Task } from "../concurrency/task.ts";
import { FileCache } from "../disk/file-cache.ts";
import { keepDamage } from "../errors.ts";
import { entryIn } from "../hot/index-records.ts";
import { type AddressId, addressOf, isInner, keyOf } from "../needle/address.ts";
import { tombstoneBytesOf } from "../needle/needle.ts";
import type { Stamp } from "../needle/stamp.ts";
import { isTombstone } from "../needle/summary.ts";
import { endOf } from "../sort/records.ts";
import { readBlocks, type SpillPlace } from "../sort/spill.ts";
import { RowSums, rowOf, type UsageRow } from "../usage/usage-rows.ts";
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
  /** What they add to each bucket, less what they replace or delete. It is empty if the version has no counts. */
  usage: UsageRow[];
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
    const growth: Growth = { needles: 0, innerNeedles: 0, deadNeedles: 0, deadBytes: 0, bytes: 0, usage: [] };
    const usage = version.facts.hasUsage && new RowSums();
    try {
      for await (const block of readBlocks(disk, order.changes)) {
        await countBlock(block, version, order.groups, growth, usage);
        await pace(0);
      }
      return { ...growth, usage: usage?.rows ?? [] };
    } finally {
      await version.close();
    }
  },
};

async function countBlock(
  bytes: Buffer,
  version: Version,
  groups: number,
  growth: Growth,
  usage?: RowSums,
): Promise<void> {
  const replacing: AddressId[] = [];
  for (let record = 0; record < bytes.length; record = endOf(bytes, record)) {
    const entry = entryIn(bytes, record);
    const { id, stamp } = entry;
    const slotBytes = entry.needleBytes + SEAL_BYTES;
    const key = keyOf(id);
    const likelyBytes = version.likelyBytesOf({ id, key });
    const mayReplace = likelyBytes !== undefined;
    let replacedBytes = likelyBytes ?? 0;
    // What looks like a tombstone may be a tiny blob, and only its head can tell.
    if (mayReplace && replacedBytes === 0 && (await version.read(addressOf(id, groups), "none").catch(keepDamage)))
      replacedBytes = tombstoneBytesOf(id) + SEAL_BYTES;
    const added = Number(!isTombstone(entry)) - Number(replacedBytes > 0);
    growth.needles += added;
    if (isInner(id)) growth.innerNeedles += added;
    growth.bytes += slotBytes;
    growth.deadBytes += replacedBytes + (isTombstone(entry) ? slotBytes : 0);
    usage?.add(rowOf(entry), 1);
    if (!mayReplace) continue;
    if (!isInner(id)) replacing.push(id);
    growth.deadNeedles++;
    if (!growth.firstOverwrite || stamp < growth.firstOverwrite) growth.firstOverwrite = stamp;
  }
  if (usage) for (const needle of await version.summariesOf(replacing)) usage.add(rowOf(needle), -1);
}
