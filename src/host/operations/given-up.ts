/** Works out what `recover --accept-loss` has given up, by comparing the damage before and after the recovery. */

import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { keepFailure, StoreError } from "../../../engine/errors.ts";
import type { Store } from "../../../engine/store.ts";
import type { DamagedFile, LostBlob } from "../../../recovery/check/report.ts";
import type { Recovery } from "../../../recovery/recover.ts";
import type { BlobService } from "../../blobs/service/blob-service.ts";
import type { GivenUp } from "./requests.ts";

type StoreParts = Pick<Store, "read">;

const READS_AT_ONCE = 32;

interface Circumstances {
  isDry: boolean;
  /** Whether a replica or a copy of the store may have supplied what was unreadable here. */
  hasPeers: boolean;
}

const keyOf = (item: LostBlob | DamagedFile): string => JSON.stringify(item);

/** A blob that was unreadable before the recovery and is not reported after it was either repaired or given up. */
export async function givenUpIn(
  { store, blobs }: { store: StoreParts; blobs: BlobService },
  { found, left }: Recovery,
  { isDry, hasPeers }: Circumstances,
): Promise<Omit<GivenUp, "disk">> {
  // A lost disk is reported as a gap, but only --forget-disk gives it up.
  const gaps = found.gaps.filter(({ file, disk }) => file !== disk);
  if (isDry) return { lost_count: found.lostCount, lost: found.lost, gaps, is_upper_bound: true };

  const remaining = new Set([...left.lost, ...left.gaps].map(keyOf));
  const settled = found.lost.filter((blob) => !remaining.has(keyOf(blob)));
  const isNamed = (blob: LostBlob): blob is Extract<LostBlob, { name: string }> => "name" in blob && !blob.inner;
  const isRepaired = await mapBounded(settled, READS_AT_ONCE, async (blob) => {
    const needle = isNamed(blob) && (await store.read(blobs.locate(blob), "none").catch(keepFailure));
    return Boolean(needle) && !(needle instanceof StoreError);
  });
  const lost = settled.filter((_, at) => !isRepaired[at]);
  const count = Math.max(lost.length, found.lostCount - left.lostCount - (settled.length - lost.length));
  const closedGaps = gaps.filter((gap) => !remaining.has(keyOf(gap)));
  const isUnchecked = count > lost.filter(isNamed).length || closedGaps.length > 0;
  return { lost_count: count, lost, gaps: closedGaps, is_upper_bound: hasPeers && isUnchecked };
}
