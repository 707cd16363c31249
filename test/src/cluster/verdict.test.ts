/** One sick member stalls nobody, every state heals, and "healthy" is said only when it is true. */
import { describe, expect } from "bun:test";
import { diskError } from "../../support/crashable-disk.ts";
import { blobName } from "../../support/memory-host.ts";
import {
  hangDisk,
  holdersOf,
  lose,
  putAndCool,
  readAll,
  scenario,
  untilHealthy,
  WARM_NAMES,
  warmBodyOf,
} from "../../support/staging.ts";

const CODE = { warm: { code: { data: 2, parity: 1 } } };

async function verdictOf(host) {
  const { health, problems } = await host.status();
  return `${health}: ${problems.join(" ")}`;
}

/** In virtual time, so it counts the timeouts that were waited for. */
async function durationOf({ time }, action) {
  const startMs = time.nowMs;
  await action();
  return time.nowMs - startMs;
}

describe("with a disk that hangs", () => {
  for (const place of [0, 1])
    scenario(`on replica ${place}, requests and merges end, and the host is named`, CODE, async (cluster) => {
      await putAndCool(cluster);
      const holders = await holdersOf(cluster);
      const [sick, host] = [holders[place], cluster.hosts[holders[2]]];
      const resume = hangDisk(cluster, sick, () => true);
      const merging = host.merge({ force: true });
      for (const name of WARM_NAMES.slice(0, 6))
        expect(await durationOf(cluster, async () => expect(await host.get(name)).toBe(warmBodyOf(name)))).toBeLessThan(
          5000,
        );
      expect(await durationOf(cluster, () => host.delete("n1"))).toBeLessThan(5000);
      expect(await durationOf(cluster, async () => expect((await merging).ok).toBe(true))).toBeLessThan(25_000);
      await cluster.time.sleep(8000);
      expect(await verdictOf(host)).toMatch(
        new RegExp(`^degraded.*${cluster.slots[sick].url}: The disk /data has not finished a sync`),
      );
      expect(await cluster.hosts[sick].get("n2")).toBe(warmBodyOf("n2"));
      expect(await cluster.hosts[sick].merge({ force: true }).catch(String)).toContain("has not finished a sync");
      resume();
      await untilHealthy(cluster);
    });

  scenario("on two replicas, the cluster is failing", {}, async (cluster) => {
    for (const index of [0, 1]) hangDisk(cluster, index);
    await cluster.time.sleep(9000);
    expect(await verdictOf(cluster.hosts[2])).toMatch(/^failing: Groups that refuse writes/);
  });
});

scenario("a disk that is out of inodes is named", {}, async (cluster) => {
  const resume = hangDisk(cluster, 1, (name, _, mode) => {
    if (name === "open" && mode === "create") throw diskError("ENOSPC");
  });
  await cluster.time.sleep(3000);
  expect(await cluster.hosts[0].status()).toMatchObject({
    health: "degraded",
    next: [expect.stringContaining("inodes")],
  });
  resume();
  await untilHealthy(cluster);
});

scenario("one dead host makes it degraded, and two failing", {}, async (cluster) => {
  await untilHealthy(cluster);
  cluster.crash(1);
  expect(await verdictOf(cluster.hosts[0])).toMatch(/^degraded: http:..host-1 is down/);
  cluster.crash(2);
  expect(await verdictOf(cluster.hosts[0])).toMatch(/^failing: Groups with no majority/);
});

scenario("a partition between two other members shows", {}, async (cluster) => {
  cluster.blocked.add("1 2");
  await cluster.time.sleep(3000);
  expect(await verdictOf(cluster.hosts[0])).toContain("host-2 cannot be reached from http://host-1");
});

for (const restarts of [false, true])
  scenario(
    `a replica that has missed a write is not healthy until it has it (the writer restarts: ${restarts})`,
    {},
    async (cluster) => {
      await untilHealthy(cluster);
      // A group that has never been compared would be suspected whether or not the missed write is noted.
      await cluster.hosts[0].put("before", "x");
      await cluster.time.sleep(15_000);
      lose(cluster, (from, to, call) => (to === 2 && call === "write") || (from === 2 && call === "needles"));
      await cluster.hosts[0].put("a", "x");
      if (restarts) {
        cluster.crash(0);
        await cluster.start(0);
      }
      await cluster.time.sleep(6000);
      for (let seconds = 0; seconds < 40; seconds += 2) {
        expect(await verdictOf(cluster.hosts[1])).toMatch(/^degraded.*host-2/);
        await cluster.time.sleep(2000);
      }
      expect(await verdictOf(cluster.hosts[1])).toContain("host-2 has missed writes in");
      cluster.tap = undefined;
      await untilHealthy(cluster);
      expect(cluster.hosts[2].store.tallyOf(0).blobs).toBe(2);
    },
  );

scenario(
  "steady writes and merges are no alarm, nor is a host that joins",
  { size: 4, founders: 3, groups: 4 },
  async (cluster) => {
    await untilHealthy(cluster);
    let isRunning = true;
    const write = async (index) => {
      for (let at = 0; isRunning; at++)
        await cluster.hosts[index].put(`n${at % 5}`, "x").then(() => cluster.time.sleep(20));
    };
    const writing = Promise.all([0, 1, 2].map(write));
    const verdicts = new Set();
    for (let at = 0; at < 100; at++) {
      if (at === 10) void cluster.start(3);
      if (at % 30 === 0) void cluster.hosts[1].merge();
      verdicts.add(await verdictOf(cluster.hosts[at % 3]));
      await cluster.time.sleep(100);
    }
    isRunning = false;
    await writing;
    await cluster.hosts[0].merge();
    expect([...verdicts]).toEqual(["healthy: "]);
    for (const host of cluster.hosts) expect((await host.status()).totals).toMatchObject({ blobs: 5, complete: true });
  },
);

scenario(
  "a missing shard shows through a host that does not hold its group",
  { ...CODE, size: 5, warm: { code: { data: 2, parity: 2 } } },
  async (cluster) => {
    await putAndCool(cluster);
    const holders = await holdersOf(cluster);
    lose(cluster, (_, __, call) => call === "readShard");
    const { disk } = cluster.slots.find((slot) => slot.disk.paths().some((path) => path.endsWith(".shard")));
    disk.erase(disk.paths().find((path) => path.endsWith(".shard")));
    await cluster.time.sleep(13_000);
    expect(await verdictOf(cluster.hosts.find((_, index) => !holders.includes(index)))).toContain("lack a shard");
    cluster.tap = undefined;
    await untilHealthy(cluster);
    expect(await readAll(cluster.hosts[0])).toEqual(WARM_NAMES.map(warmBodyOf));
  },
);

scenario("damage in a needle that has been overwritten is forgotten on every replica", {}, async (cluster) => {
  await cluster.hosts[0].put("a", "the only blob");
  await cluster.hosts[0].merge();
  for (const { disk } of cluster.slots) {
    const { path, offset } = disk.locate("the only blob");
    disk.flip(path, offset);
  }
  expect(await cluster.hosts[0].get("a")).toBe("DAMAGED");
  await cluster.time.sleep(30_000);
  expect(await verdictOf(cluster.hosts[0])).toMatch(/^failing: Groups with unreadable blobs/);
  await cluster.hosts[0].put("a", "new");
  await untilHealthy(cluster);
});

scenario("the pieces of a deleted large blob are said to wait for a replica that is down", {}, async (cluster) => {
  const [leader, , third] = await holdersOf(cluster);
  const { large, blobs } = cluster.hosts[leader];
  const upload = await large.uploads.begin(blobs.locate(blobName("a")), true, {});
  await large.uploads.putPart(upload, 1, [Buffer.from("bytes")], (part) => part);
  cluster.crash(third);
  await large.uploads.close(upload);
  await cluster.time.sleep(20_000);
  expect(await verdictOf(cluster.hosts[leader])).toMatch(
    new RegExp(`large blobs \\(1, .*waits.*${cluster.slots[third].url}`),
  );
  await cluster.start(third);
  await untilHealthy(cluster);
});
