/**
 * Finds the stretches of the volumes that hold a merge's hot needles, so that they can be fetched into the page cache in the order
 * of the disk. The merge wants the needles in key order, which would cost a spinning disk one seek each.
 */
import type { HotEntry } from "../hot/index-records.ts";
import { frameBytesOf } from "../hot/volume-format.ts";
import type { Batches } from "../sort/merge-sorted.ts";

/** A spinning disk reads this much in the time of a seek. It is 254 pages, which is the most that a virtio disk takes at once. */
const STRETCH_BYTES = 254 * 4096;
/** More than this might push itself out of the page cache. */
const MOST_STRETCHES = 2048;
/** A larger needle is worth a request of its own. */
const MOST_NEEDLE_BYTES = 128 * 1024;

export interface Stretch {
  volume: number;
  startBytes: number;
  endBytes: number;
}

export async function stretchesOf(changes: Batches<HotEntry>): Promise<Stretch[]> {
  const stretches = new Map<number, Stretch & { wantedBytes: number }>();
  for await (const entries of changes) {
    for (const { id, volume, offsetBytes, needleBytes } of entries) {
      const place = volume * 2 ** 20 + Math.floor(offsetBytes / STRETCH_BYTES);
      if (needleBytes > MOST_NEEDLE_BYTES || (stretches.size === MOST_STRETCHES && !stretches.has(place))) continue;
      const stretch = stretches.getOrInsert(place, { volume, startBytes: offsetBytes, endBytes: 0, wantedBytes: 0 });
      stretch.startBytes = Math.min(stretch.startBytes, offsetBytes);
      stretch.endBytes = Math.max(stretch.endBytes, offsetBytes + needleBytes);
      stretch.wantedBytes += needleBytes + frameBytesOf(id);
    }
  }
  return [...stretches]
    .sort(([a], [b]) => a - b)
    .map(([, { volume, startBytes, endBytes, wantedBytes }]) => {
      if (endBytes - startBytes <= wantedBytes) return { volume, startBytes, endBytes };
      // Other groups' needles lie between these. Reading all of them costs no further request, and spares their merges many.
      const wholeStart = startBytes - (startBytes % STRETCH_BYTES);
      return { volume, startBytes: wholeStart, endBytes: wholeStart + STRETCH_BYTES };
    });
}
