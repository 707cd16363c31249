import { serve } from "../../support/processes.ts";
import { Random } from "../../support/random.ts";
import { inParallel } from "../machine.ts";
import { fillHayloft, gets, merge, NO_MERGES, startHayloft } from "../peers/hayloft.ts";
import { figure } from "../report.ts";

/** The chance that a blob is read falls as one over its rank by age. */
export async function cacheHits() {
  const [blobs, hotBlobs, requests] = [200_000, 20_000, 400_000];
  const store = await startHayloft(NO_MERGES);
  await fillHayloft(store, "small", 4096, blobs - hotBlobs);
  await merge(store);
  await fillHayloft(store, "small", 4096, blobs, blobs - hotBlobs);
  const cache = await serve(undefined, ["--peers", store.url, "--size", "64MiB"], { command: "cache" });
  const storeReads = async () =>
    Number(
      /^hayloft_requests_total\{.*"read".*"200".* (\d+)$/m.exec(await (await store.fetch("/metrics")).text())?.[1] ?? 0,
    );
  const random = new Random(1);
  const before = await storeReads();
  let [hits, ofHot] = [0, 0];
  await inParallel(requests, 32, async () => {
    const rank = Math.floor(blobs ** (random.below(2 ** 30) / 2 ** 30));
    const response = await cache.fetch(gets("small").path.replace("%d", blobs - rank));
    if ((await response.bytes()).length !== 4096) throw new Error(`A GET answered ${response.status}.`);
    if (response.headers.get("x-hayloft-cache") === "hit") hits++;
    if (rank <= hotBlobs) ofHot++;
  });
  figure("cache hits, as a share of all GETs", (100 * hits) / requests, "%");
  figure("cache hits, as a share of the GETs of hot blobs", (100 * hits) / ofHot, "%");
  figure("reads that the cache saves the store", 100 * (1 - ((await storeReads()) - before) / requests), "%");
}
