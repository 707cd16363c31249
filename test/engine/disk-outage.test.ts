/** A disk that is away for a moment, as behind a loose cable, fails every read. That must not pass for bad sectors. */
import { expect, test } from "bun:test";
import { compact } from "../../engine/hot/compaction.ts";
import { diskError } from "../support/crashable-disk.ts";
import { filledHost, readAll } from "../support/filled-host.ts";

const JOBS = {
  "a merge": (host) => host.merge({ force: true }),
  "a compaction": ({ store }) => compact(store.hotOf(0), store.hotOf(0).volumes.all(), async () => {}),
  "a repair": (host) => host.recover(),
};

/** From the first read of a needle on, that many reads and syncs fail. Writes go to the page cache, and succeed. */
function outageOf(length) {
  let failed = 0;
  return (name, path) => {
    const isHit = name === "read" ? /volume|chunk\./.test(path) : failed > 0 && name.startsWith("sync");
    if (isHit && failed++ < length) throw diskError("EIO");
  };
}

test.each(Object.keys(JOBS))("%s loses no blob to a short outage of the disk, however long it is", async (job) => {
  for (let length = 1; length <= 40; length++) {
    const { disk, host, bodies } = await filledHost(3, { volumeBytes: 1e7 });
    bodies.hot = "not merged yet";
    await host.put("hot", bodies.hot);
    disk.intercept = outageOf(length);
    await JOBS[job](host).catch((error) => expect(error.code).toBe("EIO"));
    disk.intercept = undefined;
    expect([length, await readAll(host, bodies)]).toEqual([length, bodies]);
  }
});
