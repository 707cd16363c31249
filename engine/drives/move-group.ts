/**
 * Moves a group from one of a host's disks to another, while reads and writes continue. The version is copied first. Then every
 * new needle is written to both disks while the hot needles are copied, so the new disk has everything before the roster names
 * it as the home. The old copy is removed only after that. A crash therefore leaves a complete copy at the group's home, and
 * `clearStrays` removes the other.
 */
import { createPace, type JobControl, type Pace } from "../concurrency/pace.ts";
import type { Task } from "../concurrency/task.ts";
import type { Disk } from "../disk/disk.ts";
import { ensureDirectory, openStored, readWhole, withFile, writeSynced } from "../disk/whole-file.ts";
import { BusyError, DamageError, DiskError } from "../errors.ts";
import { ATTRIBUTES, groupDir, groupsDir, stagingDir, temporary } from "../file-names.ts";
import { copyEntries } from "../hot/compaction.ts";
import type { Store } from "../store.ts";
import { decodeAttributes, MAX_ATTRIBUTES_BYTES, versionNameOf } from "../version/attributes.ts";
import { checkedBlocks } from "../version/hashed-file.ts";
import type { Drive } from "./drive.ts";
import { groupBytesOf, measureSpace } from "./reserve.ts";
import { nextMove } from "./roster.ts";

const SYNC_EVERY_BYTES = 32 * 1024 * 1024;

/** Copies a version's files, checks each block against its hash on the way, and syncs the copies. */
export const copyVersion: Task<{ from: string; to: string }, undefined> = {
  name: "copyVersion",
  async run({ disk, pace }, { from, to }) {
    const attributes = await readWhole(disk, `${from}/${ATTRIBUTES}`, MAX_ATTRIBUTES_BYTES);
    for (const [name, hashes] of Object.entries(decodeAttributes(attributes).files)) {
      await withFile(openStored(disk, `${from}/${name}`, "read"), (source) =>
        withFile(disk.open(`${to}/${name}`, "create"), async (copy) => {
          let offsetBytes = 0;
          for await (const block of checkedBlocks(source, hashes, `${from}/${name}`)) {
            await copy.write(offsetBytes, [block]);
            offsetBytes += block.length;
            if (offsetBytes % SYNC_EVERY_BYTES === 0) await copy.sync();
            await pace(block.length);
          }
          await copy.sync();
        }),
      );
    }
    await writeSynced(disk, `${to}/${ATTRIBUTES}`, attributes);
  },
};

/** The next move that evens the disks out. A group that has damage stays where a backup or a repair expects it. */
export function plannedMove(
  store: Store,
  mayMove: (group: number) => boolean,
): { group: number; to: Drive } | undefined {
  const { drives } = store;
  const move = nextMove(drives.roster.homes, drives.live);
  const group =
    move &&
    drives.groupsOn(move.from).findLast((number) => {
      const { damage, hasDamage } = store.stateOf(number);
      return !damage && !hasDamage && !store.hasGap(number) && mayMove(number);
    });
  return move && group !== undefined ? { group, to: move.to } : undefined;
}

export function moveGroup(store: Store, number: number, to: Drive, control: JobControl): Promise<void> {
  const group = store.groups[number];
  return group.fetching.run(() =>
    store.upkeep.run(async () => {
      const from = store.drives.homeOf(number);
      await measureSpace(store);
      if (groupBytesOf(store, number) > to.roomBytes)
        throw new DiskError("ENOSPC", `${to.path} has no room for group ${number}.`);
      await group.settle();
      await clearGroup(store, number, to);
      await copyFiles(store, number, to, control);
      // From here on, each new needle goes to both disks.
      const mirror = { drive: to, hasFailed: false };
      store.mirrors.set(number, mirror);
      try {
        await copyHot(store, number, to, createPace(store.clock, control));
        if (mirror.hasFailed) throw new BusyError(`A write to ${to.path} has failed during the move.`);
        await store.drives.rehome(number, to, () => store.mirrors.delete(number));
      } finally {
        store.mirrors.delete(number);
      }
      await group.relocate(to.path, false);
      if (to.failure === undefined) await clearGroup(store, number, from);
    }),
  );
}

async function copyFiles(store: Store, number: number, to: Drive, control: JobControl): Promise<void> {
  const { disk, runTask } = store;
  const { base, state } = store.groups[number];
  if (state.damage) throw state.damage;
  if (!base || !state.version) return;
  const [dir, staging] = [groupDir(to.path, number), stagingDir(to.path, number)];
  await ensureDirectory(disk, dir);
  await disk.makeDirectory(staging);
  await runTask(copyVersion, { from: base.dir, to: staging }, control);
  await disk.syncDirectory(staging);
  await disk.rename(staging, `${dir}/${versionNameOf(state.version.facts)}`);
  await disk.syncDirectory(dir);
}

async function copyHot(store: Store, group: number, to: Drive, pace: Pace): Promise<void> {
  const hot = store.hotOf(group);
  await hot.laneOf(group).drained();
  const absent = await copyEntries(hot, group, () => true, to.hot, pace);
  if (absent > 0) throw new DamageError(`Group ${group} has blobs in volumes that are missing or cut short.`);
  // The sweep records the group's cut, so that the new disk's checkpoint knows which version to expect.
  await to.hot.sweep(group);
}

/** Gives a group whose disk is lost a new home, which is empty but for what `rescue` appends to it. */
export function restartGroup(store: Store, number: number, rescue?: (to: Drive) => Promise<void>): Promise<void> {
  const group = store.groups[number];
  return group.fetching.run(() =>
    store.upkeep.run(async () => {
      if (!store.isDown(number)) return;
      const to = store.drives.neediest();
      await clearGroup(store, number, to);
      await to.hot.checkpoint();
      await group.relocate(to.path, true);
      await rescue?.(to);
      await store.drives.rehome(number, to, () => {});
    }),
  );
}

/** Removes what a drive holds of a group. The caller holds `store.upkeep`. */
export async function clearGroup(store: Store, group: number, drive: Drive): Promise<void> {
  await drive.hot.evict(group);
  await discardDirectory(store.disk, drive.path, group);
}

async function discardDirectory(disk: Disk, dataDir: string, group: number): Promise<void> {
  const [dir, trash] = [groupDir(dataDir, group), temporary(groupDir(dataDir, group))];
  await disk.remove(trash);
  if (!(await disk.list(groupsDir(dataDir))).includes(String(group))) return;
  await disk.rename(dir, trash);
  await disk.syncDirectory(groupsDir(dataDir));
  await disk.remove(trash);
}

/**
 * Removes the copies that an interrupted move has left, or that a disk has brought back from being away. Only the disk that
 * seems to be a group's home can tell that it still is, so nothing goes while that one is missing.
 */
export async function clearStrays(store: Store): Promise<void> {
  for (const drive of store.drives.live) {
    const names = new Set(await store.disk.list(groupsDir(drive.path)));
    for (const { number } of store.groups) {
      const isThere =
        names.has(String(number)) ||
        names.has(temporary(String(number))) ||
        drive.hot.index.tallies[number].entries > 0;
      const isStray = (): boolean => store.drives.homeOf(number) !== drive && !store.isDown(number);
      if (isThere && isStray()) await store.upkeep.run(async () => isStray() && clearGroup(store, number, drive));
    }
  }
}
