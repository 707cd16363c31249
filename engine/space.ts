/**
 * Decides when to give back the space of dead hot needles, by compacting volumes and by punching holes in them. Normally a
 * volume is compacted when it is more than half dead. A full disk, or a merge that needs room, also compacts volumes with less
 * to free. Volumes are compacted a few at a time, because their live needles take space twice until they are removed.
 */

import { createPace, type JobControl, type Pace } from "./concurrency/pace.ts";
import type { Drive } from "./drives/drive.ts";
import { groupBytesOf, measureSpace, roomToMerge } from "./drives/reserve.ts";
import { ignoreDiskError } from "./errors.ts";
import { compact, mostlyDeadFirst, punchDeadNeedles, wastefulVolumes } from "./hot/compaction.ts";
import { emptyTally } from "./hot/hot-index.ts";
import type { Tally } from "./hot/index-records.ts";
import type { Volume } from "./hot/volume.ts";
import type { Store } from "./store.ts";

type StoreParts = Pick<Store, "clock" | "drives" | "runTask" | "stateOf" | "tallyOf">;

const MERGE_SLACK_BYTES = 2 * 1024 * 1024;
/** On a full disk, a volume is compacted once more than this share of it is dead. */
const DEAD_SHARE_WHEN_FULL = 1 / 8;

/** The group's tally for reports, which must not fail. It is empty while the hot index is being rebuilt. */
export function shownTallyOf(store: StoreParts, group: number): Tally {
  return store.drives.homeOf(group).tier ? store.tallyOf(group) : emptyTally();
}

/**
 * Compacts volumes and punches holes on every disk, and returns how many volumes were removed. `eager` also closes open volumes
 * that free little. The caller holds `store.upkeep`.
 */
export async function reclaim(store: StoreParts, eager: boolean, control: JobControl = {}): Promise<number> {
  const pace = createPace(store.clock, control);
  let count = 0;
  for (const drive of store.drives.live)
    count += await reclaimLanes(store, drive, [...drive.hot.lanes.keys()], eager, pace);
  if (count > 0 || eager) await measureSpace(store);
  return count;
}

/**
 * Like `reclaim`, for those lanes of one disk whose groups nobody has claimed. It claims them itself, and returns how many volumes it
 * has compacted.
 */
export async function reclaimFreeLanes(
  store: StoreParts & Pick<Store, "upkeep">,
  drive: Drive,
  control: JobControl,
): Promise<number> {
  const byLane = Map.groupBy(store.drives.groupsOn(drive), (group) => group % drive.hot.lanes.length);
  const lanes = [...drive.hot.lanes.keys()].filter((lane) => store.upkeep.isFree(byLane.get(lane) ?? []));
  if (lanes.length === 0) return 0;
  return store.upkeep.runFor(
    lanes.flatMap((lane) => byLane.get(lane) ?? []),
    async () => {
      const count = await reclaimLanes(store, drive, lanes, false, createPace(store.clock, control));
      if (count > 0) await measureSpace(store);
      return count;
    },
  );
}

async function reclaimLanes(
  store: StoreParts,
  drive: Drive,
  lanes: readonly number[],
  eager: boolean,
  pace: Pace,
): Promise<number> {
  const { hot } = drive;
  const isOwn = ({ state }: Volume): boolean => lanes.includes(state.lane);
  const pressing = drive.isFull ? mostlyDeadFirst(hot, DEAD_SHARE_WHEN_FULL) : [];
  const victims = [...new Set([...pressing, ...wastefulVolumes(hot, eager, store.clock.monotonicMs())])].filter(isOwn);
  const count = victims.length;
  if (count > 0 || eager) {
    while (victims.length > 0) await compactSome(store, drive, victims, pace);
    // Neither step is needed for safety, and a disk that is too full for them is no reason to report a failure.
    await hot.checkpoint().catch(ignoreDiskError);
    await hot.index.shrink().catch(ignoreDiskError);
  }
  await punchDeadNeedles(hot, hot.volumes.all().filter(isOwn), store.runTask, eager, store.clock.monotonicMs());
  return count;
}

/** Compacts until a merge of the group fits, as far as that helps. The caller holds `store.upkeep`. */
export async function makeRoomToMerge(store: StoreParts, group: number, control: JobControl): Promise<void> {
  const drive = store.drives.homeOf(group);
  const neededBytes = roomToMerge(drive, groupBytesOf(store, group)) + MERGE_SLACK_BYTES;
  const victims = mostlyDeadFirst(drive.hot, 0);
  const pace = createPace(store.clock, { ...control, onBytes: undefined });
  while (victims.length > 0) {
    await store.drives.measure(drive);
    if (drive.freeBytes >= neededBytes) return;
    await compactSome(store, drive, victims, pace);
  }
}

/** Compacts as many volumes from the front of `victims` as the disk has room to copy, and at least one. */
async function compactSome(store: StoreParts, drive: Drive, victims: Volume[], pace: Pace): Promise<void> {
  await store.drives.measure(drive);
  let count = 1;
  for (let bytes = victims[0].state.liveBytes; count < victims.length; count++) {
    bytes += victims[count].state.liveBytes;
    if (bytes > drive.freeBytes / 2) break;
  }
  await compact(drive.hot, victims.splice(0, count), pace);
}
