/**
 * Keeps a reserve on each disk, which clients' uploads may not use. It has room for a merge of the disk's largest group, and a base
 * for deletes, compaction and the hot index. So a disk that refuses uploads can still do all that frees space.
 */
import type { Tally } from "../hot/index-records.ts";
import type { GroupState } from "../version/group.ts";
import type { Drive } from "./drive.ts";
import type { DriveSet } from "./drive-set.ts";

const MOST_BASE_RESERVE_BYTES = 2 ** 30;
/** A new version has index files and scratch files beside its needles. */
const MERGE_FACTOR = 1.1;
const INDEX_BYTES_PER_ENTRY = 600;
const INDEX_COPIES = 3;
const MOST_INDEX_GROWTH_BYTES = 512 * 1024 * 1024;

/** How much each group holds, in the hot tier and in its version. */
export interface GroupSizes {
  tallyOf(group: number): Tally;
  stateOf(group: number): GroupState;
}

export interface ReserveContext extends GroupSizes {
  readonly drives: DriveSet;
  /** The base of each disk's reserve, if the operator has set one. */
  readonly reserveBytes?: number;
}

export function groupBytesOf(store: GroupSizes, group: number): number {
  return store.tallyOf(group).bytes + (store.stateOf(group).version?.dataBytes ?? 0);
}

/**
 * The room that the hot index needs to grow. A journal reaches three times the size of its entries, and is then written anew beside
 * the old one. LMDB copies each page that it changes, so a few commits in a row may each need the index's size again.
 */
function indexGrowthBytesOf({ hot }: Drive): number {
  const entries = hot.index.tallies.reduce((sum, tally) => sum + tally.entries, 0);
  return Math.min(
    Math.max(entries * INDEX_BYTES_PER_ENTRY, INDEX_COPIES * hot.index.recordBytes),
    MOST_INDEX_GROWTH_BYTES,
  );
}

/** The free space that a merge of a group of that size needs on the disk. */
export function roomToMerge(drive: Drive, groupBytes: number): number {
  return groupBytes * MERGE_FACTOR + indexGrowthBytesOf(drive);
}

/** Brings each disk's free space, its reserve and the room that is left for clients up to date. */
export function measureSpace(store: ReserveContext): Promise<void> {
  return store.drives.onEach(async (drive) => {
    const unsyncedBefore = unsyncedBytesOf(drive);
    await store.drives.measure(drive);
    if (drive.needsIndexRebuild) return;
    const largestBytes = store.drives
      .groupsOn(drive)
      .reduce((most, group) => Math.max(most, groupBytesOf(store, group)), 0);
    const baseBytes = store.reserveBytes ?? Math.min(drive.capacityBytes / 8, MOST_BASE_RESERVE_BYTES);
    drive.reserveBytes = Math.ceil(baseBytes + roomToMerge(drive, largestBytes));
    drive.roomBytes = drive.freeBytes - drive.reserveBytes - Math.max(unsyncedBefore, unsyncedBytesOf(drive));
  });
}

/** Writes that have been admitted, and that the filesystem may not count yet. */
function unsyncedBytesOf({ tier }: Drive): number {
  return tier?.lanes.reduce((sum, lane) => sum + lane.unsyncedBytes, 0) ?? 0;
}
