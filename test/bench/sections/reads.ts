import { tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { deviceCounter, diskUsageBytes, dropCaches, inParallel, mayDropCaches, must } from "../machine.ts";
import { fioRate } from "../peers/fio.ts";
import { fillHashed, fillHayloft, gets, merge, NO_MERGES, startHayloft } from "../peers/hayloft.ts";
import { fillFiles, startNginx } from "../peers/nginx.ts";
import { startSeaweed } from "../peers/seaweed.ts";
import { compare, figure, notMeasured } from "../report.ts";
import { rateOf, WARM_UP_SECONDS, warmInTurn } from "../wrk.ts";

const KIB = 1024;
export const COUNTED_READS = 10_000;

export async function cachedReads({ seconds, isQuick }) {
  const keys = isQuick ? 15_000 : 200_000;
  const files = tempDir();
  fillFiles(files, "small", 4 * KIB, keys);
  const hot = await startHayloft(NO_MERGES);
  const [merged, nginx, seaweed] = [await startHayloft(NO_MERGES), await startNginx(files), await startSeaweed()];
  for (const server of [hot, merged]) await fillHayloft(server, "small", 4 * KIB, keys);
  await merge(merged);
  const theirs = await seaweed?.fill(4 * KIB, keys);
  await must(["sync"]);

  const load = gets("small", keys);
  const runs = {
    merged: rateOf(merged, seconds, load),
    hot: rateOf(hot, seconds, load),
    nginx: rateOf(nginx, seconds, load),
    seaweed: rateOf(seaweed, seconds, theirs),
  };
  const rates = await warmInTurn(runs, 2 * WARM_UP_SECONDS);
  for (const tier of ["merged", "hot"]) {
    compare(`cached GET, ${tier}`, rates[tier], "SeaweedFS", rates.seaweed, { isCharted: tier === "merged" });
    compare(`cached GET, ${tier}`, rates[tier], "nginx", rates.nginx, { isCharted: tier === "merged" });
  }
}

/** Hayloft asks a majority of the replicas, as it does by default. SeaweedFS answers from the one copy that is asked. */
export async function replicatedReads({ seconds, isQuick }) {
  const keys = isQuick ? 15_000 : 100_000;
  const [cluster, seaweed] = [await RealCluster.start({ flags: [] }), await startSeaweed({ copies: 3, core: [] })];
  const [ours] = cluster.servers;
  const merged = await fillHashed(ours, "merged", 4 * KIB, keys);
  await merge(ours);
  const hot = await fillHashed(ours, "hot", 4 * KIB, 15_000);
  await cluster.settle();
  const theirs = await seaweed?.fill(4 * KIB, keys);
  await must(["sync"]);
  const rates = await warmInTurn({
    merged: rateOf(ours, seconds, merged, { core: [] }),
    hot: rateOf(ours, seconds, hot, { core: [] }),
    seaweed: rateOf(seaweed, seconds, theirs, { core: [] }),
  });
  compare("cached GET, three replicas", rates.merged, "SeaweedFS", rates.seaweed, { isCharted: true });
  compare("cached GET, three replicas, hot", rates.hot, "SeaweedFS", rates.seaweed);
}

const cold = (run) => run && ((seconds) => dropCaches().then(() => run(seconds)));

export async function coldReads({ isQuick }) {
  if (!mayDropCaches) return notMeasured("uncached GET", "dropping the page cache needs root");
  const [keys, seconds] = isQuick ? [60_000, 1] : [1_000_000, 2];
  const files = tempDir();
  fillFiles(files, "small", 4 * KIB, keys);
  let ours = await startHayloft(NO_MERGES);
  await fillHayloft(ours, "small", 4 * KIB, keys);
  await merge(ours);
  await ours.stop();
  figure(
    "disk space of a merged store",
    (await diskUsageBytes(ours.data)) / keys / (4 * KIB),
    " times the blobs' size",
  );
  ours = await startHayloft(NO_MERGES, ours.data);
  const pathOf = (key) => gets("small").path.replace("%d", key);
  await countReads("device reads per uncached GET", ours, (at) => pathOf(Math.floor((at * keys) / COUNTED_READS)), 200);
  await countReads("device reads per GET of a blob that does not exist", ours, (at) => pathOf(keys + at), 404);

  const [nginx, seaweed] = [await startNginx(files, { isCold: true }), await startSeaweed()];
  const theirs = await seaweed?.fill(4 * KIB, keys);
  const rates = await warmInTurn({
    ours: cold(rateOf(ours, seconds, gets("small", keys))),
    nginx: cold(rateOf(nginx, seconds, gets("small", keys))),
    seaweed: cold(rateOf(seaweed, seconds, theirs)),
  });
  compare("uncached GET", rates.ours, "SeaweedFS", rates.seaweed, { isCharted: true });
  compare("uncached GET", rates.ours, "nginx", rates.nginx, { isCharted: true });
}

/** `pathOf` gives the path of the nth GET. */
export async function countReads(measure, server, pathOf, status) {
  const reads = deviceCounter(server.data, ["reads"]);
  if (!reads) return notMeasured(measure, "the filesystem is on no block device");
  await dropCaches();
  const before = reads();
  await inParallel(COUNTED_READS, 8, async (at) => {
    const response = await server.fetch(pathOf(at));
    await response.bytes();
    if (response.status !== status) throw new Error(`A GET answered ${response.status}.`);
  });
  figure(measure, (reads() - before) / COUNTED_READS, "");
}

export async function largerColdReads({ isQuick }) {
  if (!mayDropCaches) return notMeasured("uncached GET of larger blobs", "dropping the page cache needs root");
  const [large, medium, seconds] = isQuick ? [30_000, 0, 1] : [150_000, 350_000, 1];
  const [ours, seaweed] = [await startHayloft(NO_MERGES), await startSeaweed()];
  await fillHayloft(ours, "large", 64 * KIB, large);
  if (medium > 0) await fillHayloft(ours, "medium", 8 * KIB, medium);
  await merge(ours);
  const [theirLarge, theirMedium] = [
    await seaweed?.fill(64 * KIB, large),
    medium > 0 && (await seaweed?.fill(8 * KIB, medium)),
  ];
  const fioFile = `${tempDir()}/fio`;
  const mix = (most, rest) => ({ ...most, other: { ...rest, share: 0.3 } });

  for (const [measure, load, theirs, sizes] of [
    ["uncached GET, 64 KiB", gets("large", large), theirLarge, "64k/100"],
    [
      "uncached GET, 70% 8 KiB and 30% 64 KiB",
      mix(gets("medium", medium), gets("large", large)),
      mix(theirMedium, theirLarge),
      "8k/70:64k/30",
    ],
  ].slice(0, isQuick ? 1 : 2)) {
    const rates = await warmInTurn({
      ours: cold(rateOf(ours, seconds, load)),
      seaweed: cold(rateOf(seaweed, seconds, theirs)),
      fio: !isQuick && cold(fioRate(fioFile, large * 64 * KIB, sizes, seconds)),
    });
    compare(measure, rates.ours, "SeaweedFS", rates.seaweed, { isCharted: sizes === "64k/100" });
    if (!isQuick) compare(measure, rates.ours, "fio", rates.fio);
  }
}
