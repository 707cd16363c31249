/** Real hosts, of which one is sick or dead, or a job is cut short. The others must go on. */
import { afterAll, expect, test } from "bun:test";
import { existsSync } from "node:fs";
import { Faults } from "../../support/faults.ts";
import { BINARY, cleanUp, eventually, filesUnder, spawn } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { blobsOf, RealCluster } from "../../support/real-cluster.ts";
import { s3Flags, s3UrlOf, sdkFor } from "../../support/s3.ts";

afterAll(cleanUp);

/** Gives "too slow" for what takes longer. */
async function within(timeoutMs, promise) {
  const late = Promise.withResolvers();
  const timer = setTimeout(late.resolve, timeoutMs, "too slow");
  return Promise.race([promise, late.promise]).finally(() => clearTimeout(timer));
}

test.concurrent.if(has("cc")).each(["follower", "leader"])("a %s whose syncs hang holds up nobody", async (role) => {
  await using cluster = await RealCluster.plan({ flags: ["--groups", 1, "--warm-code", "2+1"] });
  const disks = await Promise.all(cluster.urls.map(() => Faults.make()));
  cluster.setups = disks.map(({ env }) => ({ env }));
  await cluster.startAll();
  const replicas = await cluster.replicasOf(0);
  const [sick, well, other] = role === "leader" ? replicas : replicas.toReversed();
  const blobs = blobsOf("n", 10);
  await cluster.putAll(well, blobs);
  expect((await cluster.ask(well, "merge", "--warm-after", "1ms")).merged).toMatchObject([{ warm_blobs: 10 }]);

  disks[sick].hangSyncs();
  const deleting = cluster.fetch(well, "/blobs/test/n0", { method: "DELETE" }).then(({ status }) => status);
  expect(await within(5000, deleting)).toBe(204);
  expect(await within(5000, cluster.put(other, "n1", "new"))).toBe(201);
  blobs.set("n0", 404).set("n1", "new");
  expect(await within(25_000, cluster.ask(well, "merge"))).toMatchObject({ failed: [], merged: [{ group: 0 }] });
  const isStalled = ({ url, state }) => url === cluster.urls[sick] && state === "stalled";
  for (const index of [well, other]) {
    const status = await cluster.statusWhen(index, ({ members }) => members.some(isStalled), "a stalled member");
    expect([status.health, status.problems.join()]).toEqual(["degraded", expect.stringContaining(cluster.urls[sick])]);
  }
  expect(await within(5000, cluster.put(well, "lock", "x", { "if-none-match": "*" }))).toBe(201);

  disks[sick].releaseSyncs();
  await cluster.healthy();
  expect(await cluster.misses(sick, blobs)).toEqual([]);
});

test.concurrent("a lifecycle rule expires blobs after their group's merge was interrupted", async () => {
  await using cluster = await RealCluster.start({ flags: ["--groups", 1, ...s3Flags()] });
  const [leader] = await cluster.replicasOf(0);
  const s3 = sdkFor(s3UrlOf(cluster.servers[leader]));
  await s3.createBucket({ Bucket: "test" });
  const [old, kept] = [blobsOf("old/", 20, 100_000), blobsOf("kept/", 5)];
  await cluster.putAll(leader, [...old, ...kept]);

  const merging = spawn([BINARY, "merge", "--server", cluster.urls[leader], "--rate", "100kB"]);
  const groups = `${cluster.dirs[leader]}/groups`;
  const isWriting = () => existsSync(groups) && filesUnder(groups).some((path) => path.includes("chunk."));
  await eventually(isWriting, "the merge to write");
  merging.kill("SIGINT");
  await merging.exited;
  const status = await cluster.statusWhen(leader, ({ jobs }) => jobs.length === 0, "the merge to be cancelled");
  expect(status.groups[0].version).toBeNull();

  const Rules = [{ Status: "Enabled", Filter: { Prefix: "old/" }, Expiration: { Date: new Date("2020-01-01") } }];
  await s3.putBucketLifecycleConfiguration({ Bucket: "test", LifecycleConfiguration: { Rules } });
  const hasExpired = async () => (await s3.listObjectsV2({ Bucket: "test", Prefix: "old/" })).KeyCount === 0;
  await eventually(hasExpired, "the blobs to expire", 50_000);
  for (const index of cluster.urls.keys())
    expect([await cluster.get(index, "old/0"), await cluster.misses(index, kept)]).toEqual([404, []]);
});

test.concurrent("40 conditional writes succeed with one of three hosts dead, and stay atomic", async () => {
  await using cluster = await RealCluster.start({ flags: ["--groups", 16] });
  const [dead] = await cluster.replicasOf(0);
  const living = [0, 1, 2].filter((index) => index !== dead);
  await cluster.stop(dead, "SIGKILL");
  const blobs = blobsOf("lock", 40, 20);
  const statuses = [];
  for (const [name, body] of blobs)
    statuses.push(await cluster.put(living[statuses.length % 2], name, body, { "if-none-match": "*" }));
  expect(statuses).toEqual(Array(40).fill(201));

  for (const [name, body] of blobs) {
    const unchanged = { "if-match": `"${Bun.MD5.hash(body, "hex")}"` };
    const raced = await Promise.all(living.map((index) => cluster.put(index, name, `from ${index}`, unchanged)));
    expect(raced.toSorted()).toEqual([201, 412]);
    blobs.set(name, `from ${living[raced.indexOf(201)]}`);
  }
  await cluster.start(dead);
  for (const name of blobs.keys()) expect(await cluster.put(dead, name, "late", { "if-none-match": "*" })).toBe(412);
  expect(await cluster.misses(dead, blobs)).toEqual([]);
});
