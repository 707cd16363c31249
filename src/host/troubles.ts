import type { Drive } from "../../engine/drives/drive.ts";
import type { Store } from "../../engine/store.ts";

export interface Trouble {
  problem: string;
  /** What the operator should do. */
  next: string;
}

export const RECOVER = "Run hayloft recover.";
const PUT_BACK =
  "Put the files back from a backup and run hayloft recover, or give the blobs up with hayloft recover --accept-loss.";

/** What is known to be wrong with this host's own storage, without reading it. */
export function troublesOf(store: Store, hasReplicas: boolean): Trouble[] {
  const troubles = store.drives.all.flatMap((drive) => diskTroublesOf(store, drive, hasReplicas));
  const lost = hasReplicas ? RECOVER : PUT_BACK;
  const add = (problem: string, next: string): number => troubles.push({ problem, next });
  for (const { number, state } of store.groups.filter((group) => !store.isDown(group.number))) {
    const { damagedNeedles = 0, gaps = [] } = state.version?.facts ?? {};
    if (state.damage) add(`Group ${number} cannot be read: ${state.damage.message}`, RECOVER);
    else if (state.missingFiles?.length) add(`Group ${number} lacks ${state.missingFiles.join(", ")}.`, lost);
    else if (gaps.length > 0) add(`Group ${number} has lost blobs whose names are unknown.`, lost);
    else if (state.hasDamage ?? damagedNeedles > 0) add(`Group ${number} has damage.`, RECOVER);
  }
  for (const { state, path, wasMissing } of store.drives.live.flatMap(({ hot }) => hot.volumes.all())) {
    if (wasMissing && state.liveBytes > 0) add(`${path} was missing at the start.`, lost);
    if (state.gaps.length > 0) add(`${path} has lost blobs whose names are unknown.`, lost);
  }
  return troubles;
}

function diskTroublesOf(store: Store, drive: Drive, hasReplicas: boolean): Trouble[] {
  const { path, failure } = drive;
  if (failure === undefined) {
    const next = "Delete blobs and run hayloft merge, or add a disk with one more --data.";
    return drive.isFull ? [{ problem: `The disk ${path} is full, and takes only deletes.`, next }] : [];
  }
  const count = store.drives.groupsOn(drive).length;
  const effect =
    count === 0
      ? ""
      : ` Groups on it, which ${hasReplicas ? "their replicas serve" : "answer 500 for all but warm blobs"}: ${count}.`;
  const forget = `hayloft recover --forget-disk ${path}${count > 0 && !hasReplicas ? " --accept-loss" : ""}`;
  return [
    {
      problem: `The disk ${path} ${failure}.${effect}`,
      next: `Mount ${path}, give it with --data, and restart. If it is gone for good: ${forget}`,
    },
  ];
}
