/**
 * Turns the state of this host's disks, files and clock into the problems and notices that `status` shows. It uses only what
 * the store already knows, and reads no data.
 */

import { STALLED_MS } from "../../engine/drives/disk-watch.ts";
import type { Drive } from "../../engine/drives/drive.ts";
import { timeMsOf } from "../../engine/needle/stamp.ts";
import type { Store } from "../../engine/store.ts";
import { hasDamage, hasLosses } from "../../engine/version/group.ts";
import { durationText, RECOVER, type Trouble } from "../background/trouble.ts";

type StoreParts = Pick<
  Store,
  "drives" | "format" | "groups" | "identity" | "isDown" | "isMountReadOnly" | "ownTime" | "stamps" | "time" | "watch"
>;

/** Stamps that are ahead of the time by less than this are not worth a notice. */
const STAMPS_AHEAD_MS = 10 * 60_000;

const PUT_BACK =
  "Put the files back from a backup and run hayloft recover, or give the blobs up with hayloft recover --accept-loss.";

/**
 * What is known to be wrong with this host's storage. With replicas, no such problem fails a request by itself, so none is
 * "failing".
 */
export function troublesOf(store: StoreParts, hasReplicas: boolean): Trouble[] {
  const troubles = [
    ...store.drives.all.flatMap((drive) => diskTroublesOf(store, drive, hasReplicas)),
    ...damageOf(store, hasReplicas ? RECOVER : PUT_BACK),
  ];
  return hasReplicas ? troubles.map(({ problem, next }) => ({ problem, next })) : troubles;
}

/**
 * Reports a clock that has jumped. A command on a stopped host runs nothing in the background, so there a jump is only a
 * notice.
 */
export function clockTroublesOf(
  { time, ownTime, stamps, isMountReadOnly, format }: StoreParts,
  isServing: boolean,
): Trouble[] {
  // A snapshot is expected to be old, and nothing in it can be destroyed.
  if (isMountReadOnly) return [];
  const troubles: Trouble[] = [];
  const leap = time.source === ownTime ? ownTime.leap : undefined;
  if (leap) {
    const since = leap.isGuessed ? "the store's newest write" : "the time that the store last trusted";
    const until = isServing ? `for another ${durationText(leap.leftMs)}` : "until the host has run for an hour";
    troubles.push({
      problem: `The clock is ${durationText(leap.byMs)} ${leap.byMs > 0 ? "past" : "behind"} ${since}. In case it is wrong, nothing is destroyed by it ${until}.`,
      next: "If the clock is wrong, set it right now. If it is right, wait, or run hayloft merge --trust-clock.",
      severity: isServing && !leap.isGuessed ? undefined : "notice",
    });
  }
  const aheadMs = timeMsOf(stamps.highest) - time.nowMs();
  if (aheadMs > STAMPS_AHEAD_MS && !leap && format === 1)
    troubles.push({
      problem: `A clock has once been ahead, so new blobs are dated ${new Date(timeMsOf(stamps.highest)).toISOString().slice(0, 10)} or later. Cooling and lifecycle rules count their age from then.`,
      next: "After hayloft upgrade, new blobs get the true time.",
      severity: "notice",
    });
  return troubles;
}

function damageOf(store: StoreParts, remedy: string): Trouble[] {
  const troubles: Trouble[] = [];
  const add = (problem: string, next: string): number => troubles.push({ problem, next, severity: "failing" });
  for (const { number, state } of store.groups.filter((group) => !store.isDown(group.number))) {
    if (state.damage) add(`Group ${number} cannot be read: ${state.damage.message}`, RECOVER);
    else if (state.missingFiles?.length) add(`Group ${number} lacks ${state.missingFiles.join(", ")}.`, remedy);
    else if (state.version?.facts.gaps.length) add(`Group ${number} has lost blobs whose names are unknown.`, remedy);
    else if (hasLosses(state)) add(`Group ${number} has damage, and blobs that cannot be read here.`, RECOVER);
    else if (hasDamage(state)) troubles.push({ problem: `Group ${number} has damage.`, next: RECOVER });
  }
  for (const { state, path, wasMissing, wasCutShort } of store.drives.live.flatMap(
    ({ tier }) => tier?.volumes.all() ?? [],
  )) {
    if (wasMissing && state.liveBytes > 0) add(`${path} was missing at the start.`, remedy);
    if (wasCutShort && state.liveBytes > 0) add(`${path} was cut short at the start.`, remedy);
    if (state.gaps.length > 0) add(`${path} has lost blobs whose names are unknown.`, remedy);
  }
  return troubles;
}

function diskTroublesOf(store: StoreParts, drive: Drive, hasReplicas: boolean): Trouble[] {
  const { path, failure } = drive;
  const count = store.drives.groupsOn(drive).length;
  const trouble = (what: string, next: string): Trouble[] => [
    { problem: `The disk ${path} ${what}`, next, severity: count > 0 ? "failing" : undefined },
  ];
  if (failure !== undefined) {
    const effect =
      count === 0
        ? ""
        : ` Groups on it, which ${hasReplicas ? "their replicas serve" : "answer 500 for all but warm blobs"}: ${count}.`;
    const forget = `hayloft recover --forget-disk ${path}${count > 0 && !hasReplicas ? " --accept-loss" : ""}`;
    return trouble(
      `${failure}.${effect}`,
      `Mount ${path}, give it with --data, and restart. If it is gone for good: ${forget}`,
    );
  }
  const [waitedMs, refusal] = [store.watch.waitedMsOf(drive), store.watch.refusalOf(drive)];
  if (waitedMs >= STALLED_MS)
    return trouble(
      `has not finished a sync in ${durationText(waitedMs)}.`,
      `Check the disk ${path}, its cable and the kernel's log.`,
    );
  if (drive.isFull && !store.isMountReadOnly)
    return trouble(
      "is full, and takes only deletes.",
      "Delete blobs and run hayloft merge, or add a disk with one more --data.",
    );
  if (refusal?.isFull)
    return trouble(
      `refuses writes although it has free bytes: ${refusal.message}`,
      `See whether ${path} is out of inodes (df -i) or over a quota.`,
    );
  if (refusal)
    return trouble(`refuses writes: ${refusal.message}`, `Check the disk ${path}, its mount and the process's limits.`);
  if (drive.needsIndexRebuild)
    return trouble("has a damaged hot index, which is being rebuilt.", "Ask again in a moment.");
  return [];
}

/** `absent` is given when a copy of one member is served standalone, and lists the groups that the copy lacks. */
export function readOnlyTroublesOf(store: StoreParts, absent: ReadonlySet<number> | undefined): Trouble[] {
  if (!store.isMountReadOnly) return [];
  const troubles: Trouble[] = [
    {
      problem: "The store is on a read-only mount, so writes are refused, and nothing is merged or repaired.",
      next: "To write to it, mount it read-write and restart.",
      severity: "notice",
    },
  ];
  if (absent)
    troubles.push({
      problem:
        "This is one member's copy of a cluster, served as a standalone store. It may lack the latest writes and deletes, and cannot read warm blobs whose shards are on other hosts.",
      next: "",
      severity: "notice",
    });
  if (absent?.size)
    troubles.push({
      problem: `This copy lacks ${absent.size} of the cluster's ${store.identity.groups} groups.`,
      next: "Read their blobs from a copy of another member.",
      severity: "failing",
    });
  return troubles;
}
