/** Gives a lost disk up for good, and estimates what a standalone host loses with it. */
import { createPace } from "../../../engine/concurrency/pace.ts";
import type { Drive } from "../../../engine/drives/drive.ts";
import { restartGroup } from "../../../engine/drives/move-group.ts";
import { InputError, RefusedError } from "../../../engine/errors.ts";
import { mergeGroup } from "../../../engine/merge/merge.ts";
import type { Store } from "../../../engine/store.ts";
import { blobCountOf, warmBlobCountOf } from "../../../engine/version/attributes.ts";
import type { RecoverOptions } from "../../../recovery/recover.ts";
import { rescueWarmBlobs } from "../../../recovery/warm/rescue.ts";
import type { DiskLoss } from "./requests.ts";

/**
 * Estimates how many blobs were on these disks, whose own counts are lost with them. Names are spread evenly over the groups,
 * so the remaining groups serve as a sample. Warm blobs do not count as lost, because their shards and keys are on other disks
 * too. Returns null if the disks held no group.
 */
export function estimateLoss(store: Store, drives: readonly Drive[]): DiskLoss | null {
  const groups = drives.flatMap((drive) => store.drives.groupsOn(drive)).length;
  if (groups === 0) return null;
  const left = store.groups.filter(({ number }) => !store.isDown(number));
  let [blobs, warmBlobs] = [0, 0];
  for (const { number, state } of left) {
    blobs += store.tallyOf(number).blobs + blobCountOf(state.version?.facts);
    warmBlobs += warmBlobCountOf(state.version?.facts);
  }
  const share = (groups / store.groups.length) * (blobs > 0 ? 1 - warmBlobs / blobs : 1);
  return {
    disks: drives.map(({ path }) => path),
    groups,
    percent: Math.round(1000 * share) / 10,
    blobs: blobs > 0 ? Math.round(((blobs - warmBlobs) * groups) / left.length) : null,
  };
}

/** The groups that are still on the disk start over: a member refills them, and a standalone host keeps only their warm blobs. */
export async function forgetDisk(
  store: Store,
  path: string,
  { acceptLoss, replicas: { cluster }, dryRun: isDry }: Pick<RecoverOptions, "acceptLoss" | "replicas" | "dryRun">,
): Promise<{ description: string; loss: DiskLoss | null }> {
  const drive = store.drives.all.find((known) => known.path === path);
  if (!drive)
    throw new InputError(
      `This store has no disk at ${path}. Its disks are ${store.drives.all.map((known) => known.path).join(", ")}.`,
    );
  if (drive.failure === undefined)
    throw new RefusedError(`The disk ${path} is in use. Only one that is missing or has failed can be forgotten.`);
  const groups = store.drives.groupsOn(drive);
  const loss = cluster ? null : estimateLoss(store, [drive]);
  if (loss && !acceptLoss)
    throw new RefusedError(
      `The disk ${path} holds the only copy of ${groups.length} groups, with about ${loss.percent}% of the blobs. Put it or its backup back, or add --accept-loss.`,
    );
  if (!isDry) {
    for (const group of groups) {
      if (cluster?.holds(group)) await cluster.noteUnfilled(group);
      await restartGroup(
        store,
        group,
        cluster ? undefined : (to) => rescueWarmBlobs(store, group, to, createPace(store.clock, {})),
      );
      // The group's new disk may still have needles from an earlier stay there. Only a new cut keeps those dead.
      if (!cluster) await store.upkeep.run(() => mergeGroup(store, group, { isCutNew: true }));
    }
    await store.drives.forget(drive);
  }
  const description = `Forget the disk ${path}, and start ${groups.length} groups over on the others. The next start takes an empty directory for a new disk.`;
  return { description, loss };
}
