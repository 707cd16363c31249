/** Twelve real hosts in three sites lose one under load. */
import { afterAll, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { rmSync, statSync } from "node:fs";
import { cleanUp, eventually, filesUnder, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { SteadyLoad } from "../../support/steady-load.ts";

afterAll(cleanUp);

const SITES = { north: [0, 1, 2, 3], east: [4, 5, 6, 7], west: [8, 9, 10, 11] };
const BLOB_BYTES = 65_536;

test("a site is killed under load and another host loses its shards; the site comes back empty", async () => {
  await using cluster = await RealCluster.plan({
    size: 12,
    flags: ["--groups", 2, "--threads", 1, "--compress", "off"],
  });
  cluster.setups = Object.entries(SITES).flatMap(([site, hosts]) => hosts.map(() => ({ flags: ["--site", site] })));
  await cluster.startAll();
  const shardsOf = (hosts) =>
    hosts.flatMap((index) => filesUnder(cluster.dirs[index])).filter((path) => path.endsWith(".shard"));
  const blobs = new Map(
    Array.from({ length: 100 }, (_, at) => [`warm${at}`, randomBytes(BLOB_BYTES / 2).toString("hex")]),
  );
  await cluster.putAll(0, blobs);
  expect((await cluster.ask(0, "merge", "--warm-after", "1ms")).ok).toBe(true);
  expect(Object.values(SITES).map((hosts) => shardsOf(hosts).length)).toEqual([28, 28, 28]);
  const shardBytes = shardsOf(Object.values(SITES).flat()).reduce((sum, path) => sum + statSync(path).size, 0);
  expect(shardBytes / blobs.size / BLOB_BYTES).toBeWithin(2.1, 2.12);

  const load = new SteadyLoad(cluster, [...SITES.north, ...SITES.east.slice(1)]);
  await load.progress();
  await Promise.all(SITES.west.map((index) => cluster.stop(index, "SIGKILL")));
  // The host has to restart, or it would go on reading the removed files through their descriptors.
  await cluster.stop(4);
  for (const path of shardsOf([4])) rmSync(path);
  await cluster.start(4);
  await load.progress();
  const deleted = ["warm0", "warm1"];
  for (const name of deleted) {
    await eventually(
      async () => (await cluster.fetch(0, `/blobs/test/${name}`, { method: "DELETE" })).ok,
      "the delete",
    );
    blobs.delete(name);
  }
  expect(await cluster.misses(1, blobs)).toEqual([]);
  expect((await cluster.status(0)).health).toBe("degraded");

  for (const index of SITES.west) cluster.dirs[index] = tempDir();
  await Promise.all(SITES.west.map((index) => cluster.start(index)));
  await load.stop();
  await eventually(() => shardsOf(Object.values(SITES).flat()).length >= 84, "the shards");
  await cluster.healthy([0, 8]);

  // What the new site has been given is now all that stands in for another.
  await Promise.all(SITES.north.map((index) => cluster.stop(index, "SIGKILL")));
  expect(await cluster.misses(8, blobs)).toEqual([]);
  expect(await Promise.all(deleted.map((name) => cluster.get(9, name)))).toEqual([404, 404]);
  await load.checkAll(10);
});
