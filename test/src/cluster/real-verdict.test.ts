/** What real hosts say of their cluster's health: "healthy" only when it is true, and no alarm when nothing is wrong. */
import { afterAll, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { Etcd } from "../../support/etcd.ts";
import { hasLoopDisks, makeLoopDisk } from "../../support/loop-disk.ts";
import { cleanUp, eventually, hayloft, hayloftJson, serve, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { blobsOf, RealCluster } from "../../support/real-cluster.ts";

afterAll(cleanUp);

const testWithEtcd = test.concurrent.if(has("etcd"));

/** `series` is a metric's name without its prefix, and its labels. */
async function metricOf(server, series) {
  const lines = (await (await server.fetch("/metrics")).text()).split("\n");
  return Number(
    lines
      .find((line) => line.startsWith(`hayloft_${series} `))
      ?.split(" ")
      .at(-1),
  );
}

test.concurrent("one dead host of three is degraded, two are failing, and their return is healthy", async () => {
  await using cluster = await RealCluster.start();
  await cluster.putAll(0, blobsOf("n", 20));
  await cluster.stop(2, "SIGKILL");
  for (const index of [0, 1]) {
    await cluster.statusWhen(index, ({ problems }) => problems.length > 0, "a problem");
    const { status, health, problems, next, totals } = await cluster.ask(index, "status");
    expect([status, health, totals.blobs, next.length > 0]).toEqual([1, "degraded", 20, true]);
    expect(problems.join()).toContain(cluster.urls[2]);
    expect(await metricOf(cluster.servers[index], "problems")).toBeGreaterThan(0);
    expect(await metricOf(cluster.servers[index], `member_up{member="${cluster.urls[2]}"}`)).toBe(0);
  }
  const { status, stdout } = await hayloft(["status", "--server", cluster.urls[0]]);
  expect([status, stdout]).toEqual([1, expect.stringMatching(/^.*degraded/i)]);
  expect(stdout).toContain(cluster.urls[2]);

  await cluster.stop(1, "SIGKILL");
  await cluster.statusWhen(0, ({ health }) => health === "failing", "a failing cluster");
  await Promise.all([1, 2].map((index) => cluster.start(index)));
  await cluster.healthy();
  expect(await cluster.ask(0, "status")).toMatchObject({ status: 0, problems: [] });
  expect(await metricOf(cluster.servers[0], "problems")).toBe(0);
});

testWithEtcd("etcd's NOSPACE alarm shows in status and the metrics until it is lifted", async () => {
  const etcd = await Etcd.start();
  await using cluster = await RealCluster.plan({ size: 4, flags: ["--evacuate-after", "1s"], etcd });
  await cluster.found(4);
  const { member_id: memberID } = (await (await etcd.call("maintenance/status", {})).json()).header;
  const alarm = (action) => etcd.call("maintenance/alarm", { action, memberID, alarm: "NOSPACE" });
  expect((await alarm("ACTIVATE")).status).toBe(200);
  for (const index of cluster.urls.keys()) {
    const status = await cluster.statusWhen(index, ({ directory }) => directory.writable === false, "the alarm");
    expect([status.health, status.problems.join()]).toEqual(["degraded", expect.stringContaining("etcd")]);
    expect(await metricOf(cluster.servers[index], "directory_writable")).toBe(0);
  }

  await cluster.stop(3, "SIGKILL");
  await cluster.putAll(0, blobsOf("n", 10));
  const { problems } = await cluster.statusWhen(0, (now) => now.problems.join().includes(cluster.urls[3]), "its name");
  expect(problems.join()).toContain("etcd");
  await alarm("DEACTIVATE");
  await cluster.atRest(({ members }) => members.find(({ url }) => url === cluster.urls[3]).groups === 0);
  await cluster.statusWhen(0, ({ directory }) => directory.writable, "the alarm's end");
});

/** Gives every status that the host shows until one passes `isDone`. */
async function statusesUntil(cluster, index, isDone, what) {
  const seen = [];
  await cluster.statusWhen(index, (status) => seen.push(status) && isDone(status), what);
  return seen;
}

function expectProgressOf(url, statuses) {
  const jobs = statuses.flatMap(({ members }) => members.find((member) => member.url === url)?.jobs ?? []);
  expect(jobs.filter(({ percent }) => percent < 0 || percent > 100)).toEqual([]);
  expect(jobs.some(({ percent, seconds_left: left }) => percent > 0 && percent < 100 && left > 0)).toBe(true);
}

testWithEtcd("a host that is added raises no alarm, changes no total, and shows its progress", async () => {
  await using cluster = await RealCluster.plan({ size: 4, flags: ["--repair-rate", "2MB"], etcd: await Etcd.start() });
  await cluster.found(4, [0, 1, 2]);
  await cluster.putAll(0, blobsOf("n", 160, 100_000));
  await cluster.ask(0, "merge");
  await cluster.settle();

  await cluster.start(3);
  const hasItsShare = ({ members, groups }) => members[3]?.groups === 3 && groups.every(({ agree }) => agree);
  const seen = await statusesUntil(cluster, 0, hasItsShare, "the groups to move");
  expect(seen.some(({ groups }) => groups.some(({ moving }) => moving))).toBe(true);
  expect(new Set(seen.flatMap(({ health, problems }) => [health, ...problems]))).toEqual(new Set(["healthy"]));
  expect(new Set(seen.map(({ totals }) => totals.blobs))).toEqual(new Set([160]));
  for (const index of cluster.urls.keys())
    expect((await cluster.status(index)).totals).toMatchObject({ blobs: 160, complete: true });
  expectProgressOf(cluster.urls[3], seen);
});

test.concurrent("a refill is degraded, and another host shows its percentage and the time left", async () => {
  await using cluster = await RealCluster.start({ flags: ["--groups", 4, "--repair-rate", "2MB"] });
  await cluster.putAll(0, blobsOf("n", 160, 100_000));
  await cluster.ask(0, "merge");
  await cluster.stop(2);
  cluster.dirs[2] = tempDir();
  await cluster.start(2);
  const isRefilling = ({ groups }) => groups.some(({ state }) => state === "refilling");
  await cluster.statusWhen(0, isRefilling, "the refill");
  const seen = (await statusesUntil(cluster, 0, (status) => !isRefilling(status), "its end")).filter(isRefilling);
  expect(new Set(seen.map(({ health }) => health))).toEqual(new Set(["degraded"]));
  expect(new Set(seen.map(({ totals }) => totals.blobs))).toEqual(new Set([160]));
  expectProgressOf(cluster.urls[2], seen);
  await cluster.healthy();
});

test.concurrent("status says that the space of deleted large blobs waits for a replica that is down", async () => {
  await using cluster = await RealCluster.start({ flags: ["--groups", 1] });
  const [leader, follower, down] = await cluster.replicasOf(0);
  expect(await cluster.put(leader, "large", randomBytes(17 * 2 ** 20))).toBe(201);
  await cluster.stop(down);
  await cluster.fetch(leader, "/blobs/test/large", { method: "DELETE" });
  await cluster.ask(leader, "merge");
  const waitsIn = ({ problems, notices = [] }) => [...problems, ...notices].filter((line) => /large blob/i.test(line));
  const bytesIn = (status) => status.merged_bytes + status.volume_live_bytes;
  for (const index of [leader, follower]) {
    const status = await cluster.statusWhen(index, (now) => waitsIn(now).length > 0, "a word on the large blob");
    expect(waitsIn(status).join()).toContain(cluster.urls[down]);
    expect(bytesIn(status)).toBeGreaterThan(17 * 2 ** 20);
  }

  await cluster.start(down);
  await cluster.settle(leader);
  await cluster.ask(leader, "merge");
  await cluster.statusWhen(leader, (now) => bytesIn(now) < 2 ** 20 && waitsIn(now).length === 0, "the space");
  await cluster.healthy();
});

test.concurrent.if(hasLoopDisks)("a disk that is out of inodes is named, and heals when some are freed", async () => {
  const disk = await makeLoopDisk("64M", { inodes: 256 });
  const server = await serve(`${disk.dir}/data`, ["--groups", 1]);
  try {
    mkdirSync(`${disk.dir}/ballast`);
    expect(() => {
      for (let at = 0; at < 1000; at++) writeFileSync(`${disk.dir}/ballast/${at}`, "");
    }).toThrow("ENOSPC");
    expect((await server.put("/blobs/test/a", "x")).status).toBe(507);
    await eventually(async () => (await server.status()).problems.length > 0, "a problem", 30_000);
    const { status, health, problems, next, disks } = await hayloftJson("status", "--server", server.url);
    expect([status, health, disks[0].state]).toEqual([1, "failing", expect.stringMatching(/^(full|refusing)$/)]);
    expect([...problems, ...next].join()).toContain("inode");

    rmSync(`${disk.dir}/ballast`, { recursive: true });
    await eventually(async () => (await server.status()).health === "healthy", "a healthy host", 30_000);
    expect((await server.put("/blobs/test/a", "x")).status).toBe(201);
  } finally {
    await server.stop("SIGKILL");
    await disk.remove();
  }
});
