/** The warm tier in the binary. */
import { afterEach, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { cpSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { Etcd } from "../../support/etcd.ts";
import {
  cleanUp,
  eventually,
  filesUnder,
  hayloft,
  hayloftJson,
  ROOT,
  serve,
  tempDir,
} from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { secretsOf } from "../../support/warm.ts";

afterEach(cleanUp);

/** The project's own source, and a blob in pieces. */
function folder() {
  const dir = `${tempDir()}/folder`;
  cpSync(`${ROOT}/engine`, dir, { recursive: true });
  writeFileSync(`${dir}/large`, randomBytes(17 * 2 ** 20));
  return { dir, names: filesUnder(dir).map((path) => path.slice(dir.length + 1)) };
}

async function expectFiles(server, dir, names) {
  for (const name of names) {
    const response = await server.fetch(`/blobs/test/${name}`);
    expect([name, response.status, readFileSync(`${dir}/${name}`).equals(await response.bytes())]).toEqual([
      name,
      200,
      true,
    ]);
  }
}

/** A file may go between the listing and the read. */
function contentsOf(dirs, pattern = /./) {
  return dirs
    .flatMap(filesUnder)
    .filter((path) => pattern.test(path))
    .flatMap((path) => {
      try {
        return [readFileSync(path)];
      } catch {
        return [];
      }
    });
}

const secretsIn = (dirs, name) => secretsOf(contentsOf(dirs, /\.keys$/), name);
const isIn = (dirs, secret) => contentsOf(dirs).some((bytes) => bytes.includes(secret));

test.if(has("etcd"))("a cooled folder outlives a dead host, a recovery, and another dead host", async () => {
  const flags = ["--warm-after", "1s", "--warm-code", "4+2"];
  const cluster = await RealCluster.plan({ size: 5, flags, etcd: await Etcd.start() });
  await cluster.steer("init", "--groups", 5);
  await Promise.all(cluster.urls.map((_, index) => cluster.start(index)));
  await cluster.atRest(({ members }) => members.every(({ groups }) => groups === 3));
  const { dir, names } = folder();
  await hayloftJson("import", dir, "--bucket", "test", "--server", cluster.urls[0]);
  const listing = async () => (await cluster.fetch(0, "/blobs/test")).json();
  const before = await listing();
  const statuses = (hosts) => Promise.all(hosts.map((index) => cluster.status(index)));
  await eventually(
    async () =>
      (await statuses([0, 1, 2, 3, 4])).reduce((sum, status) => sum + status.warm_blobs, 0) === 3 * (names.length - 1),
    "the blobs to cool",
  );
  await eventually(
    async () =>
      (await statuses([0, 1, 2, 3, 4])).every((status) => status.merged_bytes + status.volume_live_bytes < 100_000),
    "the pieces to cool",
  );
  expect(await listing()).toEqual(before);

  await cluster.stop(4, "SIGKILL");
  await expectFiles(cluster.servers[0], dir, names);
  expect((await cluster.ask(1, "recover")).status).toBe(0);
  const versions = (await statuses([0, 1, 2, 3])).flatMap((status) => status.warm_versions);
  expect(new Set(versions.map(({ shards, spare_failures: failures }) => `${shards} ${failures}`))).toEqual(
    new Set(["6 1"]),
  );
  expect(await cluster.steer("remove", cluster.urls[4])).toMatchObject({ status: 0 });
  await cluster.atRest(({ members }) => members.length === 4);

  await cluster.stop(3, "SIGKILL");
  await expectFiles(cluster.servers[2], dir, names);
  await cluster.start(3);
  // While Pitchfork has that host marked as failing, the groups have nowhere to go, and the drain is refused.
  await cluster.atRest(({ members }) => members.every(({ up, mode }) => up && mode === "active"));
  expect(await cluster.steer("drain", cluster.urls[0])).toMatchObject({ status: 0 });
  await cluster.atRest(({ members }) =>
    members.some(({ url, groups, has_shards: hasShards }) => url === cluster.urls[0] && groups === 0 && !hasShards),
  );
  await eventually(() => contentsOf([cluster.dirs[0]], /\/warm\//).length === 0, "its keys to go");
  await Promise.all([0, 1].map((index) => cluster.stop(index, "SIGKILL")));
  await expectFiles(cluster.servers[2], dir, names);
});

test("after a delete the key is in no file of any host, and of one that was away once it is back", async () => {
  const cluster = await RealCluster.start({ flags: ["--groups", 1, "--warm-code", "2+1"] });
  for (const name of ["a", "b", "c", "d", "e"]) await cluster.put(0, name, `the blob ${name}`);
  expect((await cluster.ask(0, "merge", "--warm-after", "1ms", "--warm-code", "10+4")).failed).toEqual([
    { group: 0, error: expect.stringContaining("--warm-code 4+2") },
  ]);
  expect((await cluster.ask(1, "merge", "--warm-after", "1ms")).merged).toMatchObject([{ warm_blobs: 5 }]);
  const [a, b] = ["a", "b"].map((name) => secretsIn(cluster.dirs, name));
  expect([a.length, isIn(cluster.dirs, a[0])]).toEqual([3, true]);
  await cluster.fetch(0, "/blobs/test/a", { method: "DELETE" });
  expect(isIn(cluster.dirs, a[0])).toBe(false);

  await cluster.stop(2);
  await cluster.put(1, "b", "new");
  expect(cluster.dirs.map((dir) => isIn([dir], b[0]))).toEqual([false, false, true]);
  await cluster.start(2);
  await eventually(() => !isIn(cluster.dirs, b[0]), "the key to go");
  expect(await Promise.all(["a", "b", "c"].map((name) => cluster.get(2, name)))).toEqual([404, "new", "the blob c"]);

  await cluster.stop(2);
  rmSync(cluster.dirs[2], { recursive: true });
  await cluster.start(2);
  await eventually(
    () => contentsOf([cluster.dirs[2]], /\.(shard|keys)$/).length === 2,
    "its shard and keys to be made again",
  );
});

test("one host cools over its disks, says what it can survive, and serves without one", async () => {
  const disks = [1, 2, 3].map(() => tempDir());
  const data = disks.flatMap((disk) => ["--data", disk]);
  for (const [words, hint] of [
    [data, "--warm-code 4+2"],
    [data.slice(0, 2), "Every code needs at least 2"],
    [[...data, "--warm-code", "ten"], "10+4"],
  ])
    expect(await hayloft(["serve", ...words, "--warm-after", "90d"])).toMatchObject({
      status: 2,
      stderr: expect.stringContaining(hint),
    });
  const { dir, names } = folder();
  await hayloftJson("import", dir, "--bucket", "test", "--groups", 3, ...data);
  expect((await hayloftJson("merge", ...data, "--warm-after", "1ms", "--warm-code", "2+1")).status).toBe(0);
  let server = await serve(disks);
  expect((await hayloft(["status", "--server", server.url])).stdout).toContain(
    "3 versions of 2+1 with 3 shards: can lose 1 more disk",
  );
  expect((await server.status()).replication_factor).toBeWithin(1.5, 1.52);
  expect(await (await server.fetch("/metrics")).text()).toContain('hayloft_warm_versions{spare_failures="1"} 3');
  const { places } = await hayloftJson("inspect", "test/store.ts", "--server", server.url);
  expect(places[0]).toMatchObject({ tier: "warm", state: "live" });
  const range = await server.fetch("/blobs/test/large", { headers: { range: "bytes=4194300-4200000" } });
  expect(
    readFileSync(`${dir}/large`)
      .subarray(4_194_300, 4_200_001)
      .equals(await range.bytes()),
  ).toBe(true);
  await server.stop();

  rmSync(disks[1], { recursive: true });
  server = await serve(disks);
  await expectFiles(
    server,
    dir,
    names.filter((name) => name !== "large"),
  );
  expect((await server.status()).problems).toContain(
    "Warm versions that would not survive the loss of another disk: 3.",
  );
});
