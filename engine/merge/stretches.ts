/**
 * Finds the stretches of the volumes that hold a merge's hot needles, so that they can be fetched into the page cache in the order
 * of the disk. The merge wants the needles in key order, which would cost a spinning disk one seek each.
 */
import { factsIn } from "../hot/index-records.ts";
import { frameBytesOf } from "../hot/volume-format.ts";
import { endOf } from "../sort/records.ts";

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
  /** The middle of one of the wanted needles. If that is in the page cache, the others likely are. */
  probeBytes: number;
}

export async function stretchesOf(changes: AsyncIterable<Buffer>): Promise<Stretch[]> {
  const stretches = new Map<number, Stretch & { wantedBytes: number }>();
  for await (const bytes of changes) {
    for (let record = 0; record < bytes.length; record = endOf(bytes, record)) {
      const { idBytes, volume, offsetBytes, needleBytes } = factsIn(bytes, record);
      const place = volume * 2 ** 20 + Math.floor(offsetBytes / STRETCH_BYTES);
      if (needleBytes > MOST_NEEDLE_BYTES || (stretches.size === MOST_STRETCHES && !stretches.has(place))) continue;
      const probeBytes = offsetBytes + (needleBytes >>> 1);
      const stretch = stretches.getOrInsert(place, {
        volume,
        startBytes: offsetBytes,
        endBytes: 0,
        probeBytes,
        wantedBytes: 0,
      });
      stretch.startBytes = Math.min(stretch.startBytes, offsetBytes);
      stretch.endBytes = Math.max(stretch.endBytes, offsetBytes + needleBytes);
      stretch.wantedBytes += needleBytes + frameBytesOf("") + idBytes;
    }
  }
  return [...stretches]
    .sort(([a], [b]) => a - b)
    .map(([, { volume, startBytes, endBytes, probeBytes, wantedBytes }]) => {
      if (endBytes - startBytes <= wantedBytes) return { volume, startBytes, endBytes, probeBytes };
      // Other groups' needles lie between these. Reading all of them costs no further request, and spares their merges many.
      const wholeStart = startBytes - (startBytes % STRETCH_BYTES);
      return { volume, startBytes: wholeStart, endBytes: wholeStart + STRETCH_BYTES, probeBytes };
    });
}
