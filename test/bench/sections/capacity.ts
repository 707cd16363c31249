/** The capacity plan: the merge policy, run on counts alone up to a billion blobs of 4 KiB on twelve spinning disks. */
import { randomFillSync } from "node:crypto";
import { planLayout } from "../../../engine/merge/layout.ts";
import { ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import { DEFAULT_TUNING } from "../../../engine/store.ts";
import { slotBytesOf } from "../../../engine/version/chunk.ts";
import { KeyFilter } from "../../../engine/version/key-filter.ts";
import { LayeredIndex, LayeredIndexBuilder } from "../../../engine/version/layered-index.ts";
import { figure, whole } from "../report.ts";
import { ModelHost } from "./capacity-model.ts";

const DISKS = { disks: 12, requestsPerSecond: 150, bytesPerSecond: 150e6, backgroundShare: 0.5 };
const MILLIONS = [20, 100, 1000];
/** Indexes are built for runs of 4 ** 5 to 4 ** 12 needles, which is 17 million. */
const [LEAST_POWER, MOST_POWER] = [5, 12];

/** Builds real indexes and filters of several sizes. Returns a function that gives the RAM of a run, by interpolation. */
async function measureIndexes() {
  const sample = Array.from({ length: 4096 }, (_, at) => {
    return { key: "00000000", needleBytes: 4096 + 90 + (at % 100), expiresMs: 0 };
  });
  const { alignment, sizeCode } = await planLayout([sample], 1, ZERO_STAMP, async () => {});
  const units = sample.map(({ needleBytes }) => slotBytesOf(needleBytes, alignment) / alignment);
  const perNeedle = [];
  for (let power = LEAST_POWER; power <= MOST_POWER; power++) {
    const count = 4 ** power;
    const builder = new LayeredIndexBuilder(count, sizeCode);
    for (const prefix of randomFillSync(new Uint32Array(count)).sort())
      builder.add(prefix, units[prefix % units.length]);
    perNeedle[power] = (new LayeredIndex(builder.finish()).sizeBytes + KeyFilter.sizedFor(count).bytes.length) / count;
  }
  return (needles) => {
    const power = Math.min(Math.max(Math.log2(needles) / 2, LEAST_POWER), MOST_POWER);
    const [below, above] = [perNeedle[Math.floor(power)], perNeedle[Math.ceil(power)]];
    return needles * (below + (above - below) * (power % 1));
  };
}

function report(what, { worst, writtenBytes, storedBytes, blobs, seconds, slowedSeconds }) {
  const show = (measure, value, unit = "") => figure(`${what}: ${measure}`, value, unit);
  const allWrittenBytes = Object.values(writtenBytes).reduce((sum, bytes) => sum + bytes);
  show("RAM for indexes and filters", worst.indexBytes / 1e6, " MB");
  show("most runs in a group", worst.runs);
  show("mean runs per group", worst.meanRuns);
  show("open files", worst.openFiles, ` of ${whole(DEFAULT_TUNING.openFiles)}`);
  show("bytes written per byte stored", allWrittenBytes / storedBytes);
  show("bytes written by merges per byte stored", writtenBytes.merges / storedBytes);
  show("most hot blobs", worst.hotBlobs);
  show("most groups that cannot add a run while they wait for a long merge", worst.blockedGroups);
  show("mean uploads", blobs / seconds, "/s");
  show("fewest uploads", worst.uploadsPerSecond, "/s");
  show("share of the time with slowed uploads", (100 * slowedSeconds) / seconds, "%");
  show("longest time with slowed uploads", worst.slowedSeconds, " s");
  show("longest merge", worst.mergeSeconds, " s");
  show("free space for the largest merge", worst.mergeBytes / 1e9, " GB");
  show("dead space in one disk's volumes", worst.deadVolumeBytes / 1e9, " GB");
  show("files read by a cold start", worst.startFiles);
  show("bytes read by a cold start", worst.startBytes / 1e6, " MB");
  show("time of a cold start", worst.startSeconds, " s");
}

export async function capacityPlan() {
  const setup = { ...DISKS, indexBytesOf: await measureIndexes() };
  for (const groups of [64, 256]) {
    for (const uploadsPerSecond of [1000, 5000]) {
      const host = new ModelHost({ ...setup, groups, uploadsPerSecond });
      for (const millions of MILLIONS) {
        host.fillTo(millions * 1e6);
        report(`model, ${groups} groups, ${whole(uploadsPerSecond)} uploads/s, ${whole(millions)} million blobs`, host);
      }
    }
  }
}
