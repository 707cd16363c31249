import { createPace } from "../../engine/concurrency/pace.ts";
import { clearStrays, moveGroup, plannedMove, restartGroup } from "../../engine/drives/move-group.ts";
import { probeDrives } from "../../engine/drives/probe.ts";
import { InputError, RefusedError } from "../../engine/errors.ts";
import { mergeGroup } from "../../engine/merge/merge.ts";
import { groupBytesOf } from "../../engine/space.ts";
import type { Store } from "../../engine/store.ts";
import type { RecoverOptions } from "../../recovery/recover.ts";
import { rescueWarmBlobs } from "../../recovery/warm/rescue.ts";
import type { Loops } from "./loops.ts";
import { Retries } from "./retries.ts";

const PROBE_EVERY_MS = 2000;
const BALANCE_EVERY_MS = 1000;

/** On a host with several disks: notices one that fails, and gives a new one its share. */
export function keepDisks(store: Store, loops: Loops, bytesPerSecond: number | undefined): void {
  if (store.drives.all.length < 2) return;
  const { clock, log } = store.options;
  const retries = new Retries(clock, 10_000, 3600_000);
  let mayHaveStrays = true;
  loops.repeat(PROBE_EVERY_MS, "write to the disks", () => probeDrives(store));
  loops.repeat(BALANCE_EVERY_MS, "move a group to another disk", async () => {
    if (store.needsIndexRebuild) return;
    if (mayHaveStrays) await clearStrays(store);
    mayHaveStrays = false;
    while (!loops.signal.aborted) {
      const move = plannedMove(store, (group) => retries.isDue(`${group}`));
      if (!move) return;
      const { group, to } = move;
      const job = { kind: "move", subject: `group ${group} to ${to.path}`, totalBytes: groupBytesOf(store, group) };
      mayHaveStrays = true;
      retries.note(`${group}`, false);
      await loops.jobs.run(job, { bytesPerSecond, signal: loops.signal }, (control) =>
        moveGroup(store, group, to, control),
      );
      retries.note(`${group}`, true);
      log.info({ group, disk: to.path }, "Moved a group to another disk.");
    }
  });
}

/** Gives a lost disk up for good. The groups that are still on it start over, with only their warm blobs. */
export async function forgetDisk(
  store: Store,
  path: string,
  { acceptLoss, replicas: { cluster }, dryRun: isDry }: Pick<RecoverOptions, "acceptLoss" | "replicas" | "dryRun">,
): Promise<string> {
  const drive = store.drives.all.find((known) => known.path === path);
  if (!drive)
    throw new InputError(
      `This store has no disk at ${path}. Its disks are ${store.drives.all.map((known) => known.path).join(", ")}.`,
    );
  if (drive.failure === undefined)
    throw new RefusedError(`The disk ${path} is in use. Only one that is missing or has failed can be forgotten.`);
  const groups = store.drives.groupsOn(drive);
  if (groups.length > 0 && !cluster && !acceptLoss)
    throw new RefusedError(
      `The disk ${path} holds the only copy of ${groups.length} groups. Put it or its backup back, or add --accept-loss.`,
    );
  if (!isDry) {
    for (const group of groups) {
      if (cluster?.holds(group)) await cluster.noteUnfilled(group);
      await restartGroup(
        store,
        group,
        cluster ? undefined : (to) => rescueWarmBlobs(store, group, to, createPace(store.options.clock, {})),
      );
      // Its new disk may still have needles from when the group was there before, which only a cut keeps dead.
      if (!cluster) await store.upkeep.run(() => mergeGroup(store, group, { isCutNew: true }));
    }
    await store.drives.forget(drive);
  }
  return `Forget the disk ${path}, and start ${groups.length} groups over on the others. The next start takes an empty directory for a new disk.`;
}
