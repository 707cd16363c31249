/** Real hosts that are removed, lie in zones, change their addresses or outlive etcd's data. No blob may be lost by it. */
import { afterAll, expect, test } from "bun:test";
import { existsSync } from "node:fs";
import { Etcd } from "../../support/etcd.ts";
import { PREVIOUS_BINARY } from "../../support/previous-release.ts";
import { cleanUp, eventually, filesUnder, freePort } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { blobsOf, RealCluster } from "../../support/real-cluster.ts";

afterAll(cleanUp);

const testWithEtcd = test.concurrent.if(has("etcd"));

testWithEtcd("hosts that are removed during a slow cooling take no needed shard with them", async () => {
  await using cluster = await RealCluster.plan({ size: 5, flags: [], etcd: await Etcd.start() });
  await cluster.found(1);
  const replicas = await cluster.replicasOf(0);
  const spares = [...cluster.urls.keys()].filter((index) => !replicas.includes(index));
  const blobs = blobsOf("n", 32, 750_000);
  await cluster.putAll(replicas[0], blobs);

  const merging = cluster.ask(replicas[0], "merge", "--warm-after", "1ms", "--rate", "4MB");
  const hasShardFiles = (dir) => existsSync(`${dir}/warm`) && filesUnder(`${dir}/warm`).length > 0;
  await eventually(() => spares.every((index) => hasShardFiles(cluster.dirs[index])), "shards to be sent");
  const answers = [];
  for (const index of spares) answers.push(await cluster.steer("remove", cluster.urls[index]));
  const { merged } = await merging;

  // A cooling that has gone through needs four hosts, and then one of the two has to stay.
  const mayGo = merged.some(({ warm_blobs: count }) => count > 0) ? 1 : 2;
  const removed = await eventually(async () => {
    const { members } = await cluster.steer("show");
    const gone = spares.filter((index) => !members.some(({ url }) => url === cluster.urls[index]));
    return gone.length >= mayGo && gone;
  }, "the hosts to be removed");
  for (const index of removed) await cluster.stop(index, "SIGKILL");
  expect(await cluster.misses(replicas[1], blobs)).toEqual([]);
  expect(answers[0].mode).toBe("leaving");
});

async function startInThreeZones(binary) {
  const cluster = await RealCluster.plan({ size: 6, flags: ["--groups", 2, "--warm-after", "90d"] });
  cluster.setups = cluster.urls.map((_, index) => ({ binary, flags: ["--zone", `zone${index % 3}`] }));
  await cluster.startAll();
  return cluster;
}

async function warmVersionsOf(cluster) {
  const statuses = await Promise.all(cluster.urls.map((_, index) => cluster.status(index)));
  return statuses.flatMap((status) => status.warm_versions);
}

test.concurrent("six hosts in three zones refuse 10+4, and the code that they name outlives a zone", async () => {
  await using cluster = await startInThreeZones();
  const blobs = blobsOf("n", 40, 20_000);
  await cluster.putAll(0, blobs);
  const { failed } = await cluster.ask(0, "merge", "--warm-after", "1ms");
  expect(failed).toMatchObject([0, 1].map((group) => ({ group, error: expect.stringContaining("zone") })));
  expect(await warmVersionsOf(cluster)).toEqual([]);

  const [, code] = /--warm-code (\d+\+\d+)/.exec(failed[0].error);
  expect((await cluster.ask(0, "merge", "--warm-after", "1ms", "--warm-code", code)).failed).toEqual([]);
  expect(await warmVersionsOf(cluster)).toMatchObject(Array(6).fill({ code, outlives_zone: true }));
  for (const zone of [0, 1, 2]) {
    const hosts = [zone, zone + 3];
    await Promise.all(hosts.map((index) => cluster.stop(index)));
    expect(await cluster.misses((zone + 1) % 3, blobs)).toEqual([]);
    await Promise.all(hosts.map((index) => cluster.start(index)));
    await cluster.settle((zone + 2) % 3);
  }
});

test.concurrent.if(!!PREVIOUS_BINARY)("warm versions that would not outlive a zone are served, and named", async () => {
  await using cluster = await startInThreeZones(PREVIOUS_BINARY);
  const blobs = blobsOf("n", 40, 20_000);
  await cluster.putAll(0, blobs);
  expect((await cluster.ask(0, "merge", "--warm-after", "1ms")).failed).toEqual([]);
  await cluster.stopAll();
  for (const setup of cluster.setups) setup.binary = undefined;
  await cluster.startAll();
  expect(await cluster.misses(0, blobs)).toEqual([]);
  expect(await warmVersionsOf(cluster)).toMatchObject(Array(6).fill({ code: "10+4", outlives_zone: false }));
  const says = ({ problems, notices }) => [...problems, ...notices].some((line) => /Warm.*zone/i.test(line));
  await cluster.statusWhen(0, says, "a word on the zones");
});

testWithEtcd("the cluster heals when etcd is emptied and a host with a stale map starts first", async () => {
  const etcd = await Etcd.start();
  await using cluster = await RealCluster.plan({
    size: 4,
    flags: ["--capacity", "1TB", "--evacuate-after", "1s"],
    etcd,
  });
  await cluster.found(4);
  const [before, after] = [blobsOf("before", 20), blobsOf("after", 20)];
  await cluster.putAll(0, before);
  await cluster.stop(3);
  await cluster.atRest(({ members }) => members.find(({ url }) => url === cluster.urls[3]).groups === 0);
  await cluster.putAll(0, after);
  await cluster.stopAll();
  await etcd.loseData();

  cluster.flags = ["--capacity", "2TB"];
  await cluster.start(3);
  await eventually(async () => (await cluster.steer("show")).founded, "the stale map to be put back");
  cluster.flags = ["--capacity", "1TB"];
  await Promise.all([0, 1, 2].map((index) => cluster.start(index)));
  await cluster.healthy();
  const hasHealed = ({ url, up, mode, groups }) => up && mode === "active" && (url !== cluster.urls[3] || groups === 4);
  const { epoch } = await cluster.atRest(({ members }) => members.every(hasHealed));
  for (const index of cluster.urls.keys()) {
    await cluster.statusWhen(index, ({ directory }) => directory.epoch >= epoch, "etcd's map");
    expect(await cluster.misses(index, [...before, ...after])).toEqual([]);
  }
});

async function expectToServeAtNewAddresses(cluster) {
  const [warm, hot, later] = ["warm", "hot", "later"].map((prefix) => blobsOf(prefix, 20));
  await cluster.putAll(0, warm);
  expect((await cluster.ask(0, "merge", "--warm-after", "1ms", "--warm-code", "2+1")).ok).toBe(true);
  await cluster.putAll(0, hot);
  await cluster.stopAll();
  // The stores get the new addresses in the opposite order, so that a place in the list cannot pass for an identity.
  const ports = [await freePort(), await freePort(), await freePort()];
  cluster.urls = ports.map((port) => `http://127.0.0.1:${port}`).reverse();
  await cluster.startAll();

  await cluster.putAll(1, later);
  await cluster.healthy();
  for (const index of cluster.urls.keys()) {
    expect(await cluster.misses(index, [...warm, ...hot, ...later])).toEqual([]);
    expect((await cluster.status(index)).members.map(({ url }) => url).sort()).toEqual(cluster.urls.toSorted());
  }
  expect(cluster.servers.filter(({ log }) => log.includes("Refilled"))).toEqual([]);
}

test.concurrent("members serve their data at new addresses in --peers", async () => {
  await using cluster = await RealCluster.start();
  await expectToServeAtNewAddresses(cluster);
});

testWithEtcd("members serve their data at new addresses with etcd", async () => {
  await using cluster = await RealCluster.plan({ etcd: await Etcd.start() });
  await cluster.found(4);
  await expectToServeAtNewAddresses(cluster);
  const { members } = await cluster.atRest((shown) => shown.members.every(({ up }) => up));
  expect(members.map(({ url }) => url).sort()).toEqual(cluster.urls.toSorted());
});
