/** The warm tier of a host with several crashable disks. */
import { describe, expect, test } from "bun:test";
import { choices } from "../../support/arbitraries.ts";
import { CrashableDisk, diskError } from "../../support/crashable-disk.ts";
import { blobName, openMemoryHost } from "../../support/memory-host.ts";
import { Random } from "../../support/random.ts";
import { keyFilesOn, secretsOf } from "../../support/warm.ts";

const DAY_MS = 86_400_000;
const DIRS = ["/a", "/b", "/c", "/d"];
const COOL = { warm_after_ms: DAY_MS };

const open = (disk, options) => openMemoryHost(disk, { dataDirs: DIRS, shape: { groups: 1, lanes: 1 }, ...options });
const shardPaths = (disk) =>
  disk
    .paths()
    .filter((path) => path.endsWith(".shard"))
    .sort((a, b) => (a.slice(2) < b.slice(2) ? -1 : 1));

async function cooled({ count = 12, length = 2500, request = COOL, seed, ...options } = {}) {
  const disk = new CrashableDisk(seed);
  const host = await open(disk, options);
  const random = new Random(1);
  const bodies = Object.fromEntries(Array.from({ length: count }, (_, at) => [`n${at}`, random.hex(length + at)]));
  for (const [name, body] of Object.entries(bodies)) await host.put(name, body);
  host.clock.timeMs += 2 * DAY_MS;
  if (request) expect(await host.merge(request)).toMatchObject({ ok: true, merged: [{ warm_blobs: count }] });
  return { disk, host, bodies };
}

async function expectBodies(host, bodies) {
  const found = {};
  for (const name of Object.keys(bodies)) found[name] = await host.get(name);
  expect(found).toEqual(bodies);
}

const isAnywhere = (disk, bytes) => disk.paths().some((path) => disk.contents(path).includes(bytes));

test("only old blobs cool, and clients see no difference", async () => {
  const { disk, host, bodies } = await cooled({ request: null });
  host.clock.timeMs -= DAY_MS / 2;
  const large = new Random(2).hex(400_000);
  await host.put("large", large, { cookie: "breadcrumb", headers: [["x-hayloft-meta-a", "b"]] });
  await host.put("empty", "");
  host.clock.timeMs += 2 * DAY_MS;
  await host.put("young", "y");
  const look = async () => {
    const { summary, cookie, headers, contentType } = (await host.read(blobName("large"), "none")).head;
    return [await host.blobs.list("test", { prefix: "", after: "", limit: 99 }), summary, cookie, headers, contentType];
  };
  const before = await look();
  await host.merge(COOL);
  expect(await look()).toEqual(before);
  await expectBodies(host, { ...bodies, large, empty: "", young: "y" });
  expect(await host.status()).toMatchObject({
    merged_blobs: 2,
    warm_blobs: 13,
    problems: [],
    warm_versions: [{ code: "10+4", shards: 14, spare_shards: 4, spare_failures: 1 }],
  });
  expect([isAnywhere(disk, bodies.n3), (await host.verify()).ok]).toEqual([false, true]);
  for (const [first, last] of [
    [0, 0],
    [65_535, 65_536],
    [131_072, 399_999],
    [399_999, 500_000],
  ]) {
    const { body, bodyStartBytes: start } = await host.blobs.read(host.blobs.locate(blobName("large")), {
      first,
      last,
    });
    expect(body.toString("latin1", first - start, last + 1 - start)).toBe(large.slice(first, last + 1));
  }
});

test("a healthy read is one range of one shard, or two, and a degraded one reads little more of ten", async () => {
  const { disk, host, bodies } = await cooled({ count: 200, length: 1500, warmUnitBytes: 2 ** 20 });
  const { shards } = host.store.warm;
  const read = shards.read.bind(shards);
  let ranges;
  shards.read = (version, shard, range, isChecked) =>
    ranges.push(range.endBytes - range.startBytes) && read(version, shard, range, isChecked);
  const rangesOfEach = async () => {
    const all = [];
    for (const name of Object.keys(bodies)) {
      ranges = [];
      await host.blobs.read(host.blobs.locate(blobName(name)), "all");
      all.push(ranges);
    }
    return all;
  };
  expect(new Set((await rangesOfEach()).map(({ length }) => length))).toEqual(new Set([1, 2]));
  disk.erase(shardPaths(disk)[3]);
  await host.store.warm.rescan();
  const degraded = await rangesOfEach();
  expect([Math.max(...degraded.map(({ length }) => length)), Math.max(...degraded.flat()) < 2000]).toEqual([11, true]);
});

test("with 10+4 every blob is read with any 4 shards lost, and with 5 the error is clear", async () => {
  const { disk, host, bodies } = await cooled({ count: 3, length: 300 });
  const paths = shardPaths(disk);
  const contents = paths.map((path) => disk.contents(path));
  for (const lost of choices(14, 4)) {
    for (const shard of lost) disk.overwrite(paths[shard], Buffer.alloc(contents[shard].length));
    await expectBodies(host, bodies);
    for (const shard of lost) disk.overwrite(paths[shard], contents[shard]);
  }
  for (const path of paths.slice(0, 5)) disk.erase(path);
  const { lost } = await host.verify();
  await expect(host.blobs.read(host.blobs.locate(blobName(lost[0].name)), "all")).rejects.toThrow("Only 9 shards");
  await expectBodies(host, { ...bodies, ...Object.fromEntries(lost.map(({ name }) => [name, "DAMAGED"])) });
  expect((await host.status()).problems).toEqual([expect.stringContaining("too few valid shards")]);
  expect((await host.recover()).ok).toBe(false);
  expect(await host.recover({ accept_loss: true })).toMatchObject({ ok: true });
  expect((await host.status()).warm_versions).toMatchObject([{ shards: 14 }]);
  await expectBodies(host, { ...bodies, ...Object.fromEntries(lost.map(({ name }) => [name, undefined])) });
});

test("when the last shard's write fails, the replicated copies stay", async () => {
  const { disk, host, bodies } = await cooled({ request: null });
  disk.intercept = (name, path) => {
    if (name === "sync" && path.endsWith(".13.shard.tmp")) throw diskError("EIO");
  };
  expect(await host.merge(COOL)).toMatchObject({
    ok: false,
    merged: [{ warm_blobs: 0 }],
    failed: [{ error: expect.stringContaining("Nothing was cooled") }],
  });
  expect(disk.paths().filter((path) => path.includes("/warm/"))).toEqual([]);
  await expectBodies(host, bodies);
});

test("a shard that does not read back as it was sent is not committed", async () => {
  const { disk, host, bodies } = await cooled({ request: null });
  disk.intercept = (name, path) => void (name === "sync" && path.endsWith(".12.shard.tmp") && disk.flip(path, 100));
  expect((await host.merge(COOL)).failed).toMatchObject([{ error: expect.stringContaining("does not read back") }]);
  await expectBodies(host, bodies);
});

test.each([
  ["2+1", "an error"],
  ["2+2", "the right bytes"],
])("with %s, a rotted parity shard and a lost data shard give %s", async (code, outcome) => {
  const { disk, host, bodies } = await cooled({ count: 1, length: 900, request: { ...COOL, warm_code: code } });
  const [data, , parity] = shardPaths(disk);
  const valid = disk.contents(data);
  disk.erase(data);
  disk.flip(parity, 400);
  await host.store.warm.rescan();
  await expectBodies(host, outcome === "an error" ? { n0: "DAMAGED" } : bodies);
  expect((await host.recover()).ok).toBe(outcome !== "an error");
  expect(
    shardPaths(disk)
      .filter((path) => path.endsWith(".00.shard"))
      .map((path) => disk.contents(path)),
  ).toEqual(outcome === "an error" ? [] : [valid]);
});

test("rot in every shard, in different blocks, is found by the scrub and repaired", async () => {
  const { disk, host, bodies } = await cooled({ count: 30, length: 25_000, warmUnitBytes: 2 ** 20 });
  const before = shardPaths(disk).map((path) => disk.contents(path));
  for (const [at, path] of shardPaths(disk).entries()) disk.flip(path, 100 + at * 4096);
  await host.upkeep.runScrub({ scrubEveryMs: 0 });
  expect((await host.status()).warm_versions[0].shards).toBe(0);
  await expectBodies(host, bodies);
  expect(await host.recover({ dry_run: true })).toMatchObject({
    ok: false,
    repairs: [{ description: expect.stringContaining("rebuild shards 0, 1") }],
  });
  expect((await host.recover()).ok).toBe(true);
  expect(shardPaths(disk).map((path) => disk.contents(path))).toEqual(before);
});

describe("a key", () => {
  test.each([
    ["delete", (host) => host.delete("n1")],
    ["overwrite", (host) => host.put("n1", "new")],
  ])("is in no file once the %s is acknowledged", async (_, act) => {
    // One power cut may happen to keep every write that was not synced.
    for (let seed = 0; seed < 8; seed++) {
      const { disk, host } = await cooled({ seed });
      const secrets = secretsOf(keyFilesOn(disk), "n1");
      expect([secrets.length, isAnywhere(disk, secrets[0])]).toEqual([4, true]);
      await act(host);
      disk.cutPower();
      expect([isAnywhere(disk, secrets[0]), secretsOf(keyFilesOn(disk), "n2").length]).toEqual([false, 4]);
    }
  });

  test("goes with the first merge after its blob has expired", async () => {
    const { disk, host } = await cooled({ request: null });
    await host.put("brief", "x", { expiresMs: host.clock.timeMs + 3 * DAY_MS });
    host.clock.timeMs += 2 * DAY_MS;
    await host.merge(COOL);
    const [secret] = secretsOf(keyFilesOn(disk), "brief");
    host.clock.timeMs += DAY_MS;
    await host.warm.tidy([0], {});
    expect([isAnywhere(disk, secret), await host.get("brief")]).toEqual([true, undefined]);
    await host.merge();
    expect([isAnywhere(disk, secret), await host.get("brief")]).toEqual([false, undefined]);
  });

  test("goes from a disk that was away, and damage to one copy is repaired from the others", async () => {
    const { disk, host, bodies } = await cooled();
    const [secret] = secretsOf(keyFilesOn(disk), "n1");
    const home = host.store.drives.homeOf(0).path;
    await host.close();
    const without = await open(disk, { dataDirs: DIRS.filter((dir) => dir !== DIRS.find((each) => each !== home)) });
    await without.delete("n1");
    await without.close();
    expect(isAnywhere(disk, secret)).toBe(true);
    const next = await open(disk);
    await next.warm.tidy([0], {});
    expect(isAnywhere(disk, secret)).toBe(false);
    const path = disk.paths(home).find((each) => each.endsWith(".keys"));
    disk.overwrite(path, Buffer.alloc(300));
    await expectBodies(next, { ...bodies, n1: undefined });
    expect([(await next.verify()).damaged, (await next.recover()).ok]).toMatchObject([[{ file: path }], true]);
  });

  test("of a rewritten warm version goes though another needle is damaged, and its blob is not rescued", async () => {
    const { disk, host } = await cooled();
    await host.put("young", "soon damaged");
    await host.merge();
    const chunk = disk.paths().find((path) => path.includes("chunk") && disk.contents(path).includes("soon damaged"));
    disk.flip(chunk, disk.contents(chunk).indexOf("soon damaged"));
    for (let at = 0; at < 8; at++) await host.delete(`n${at}`);
    await host.merge();
    await host.delete("n10");
    expect(["n0", "n10", "n11"].map((name) => secretsOf(keyFilesOn(disk), name).length)).toEqual([0, 0, 4]);
    const home = host.store.drives.homeOf(0).path;
    await host.close();
    disk.erase(home);
    const next = await open(disk, { clock: host.clock });
    await next.recover({ forget_disk: home, accept_loss: true });
    expect(await next.names()).toEqual(["n11", "n8", "n9"]);
  });

  test("is spared while its stub cannot be read", async () => {
    const { disk, host, bodies } = await cooled();
    const chunk = disk.paths().find((path) => path.includes("chunk") && disk.contents(path).includes("\0n3\0"));
    disk.flip(chunk, disk.contents(chunk).indexOf("\0n3\0"));
    await host.merge({ force: true });
    await expectBodies(host, bodies);
  });

  test("that is made while its blob is being deleted goes too", async () => {
    const { disk, host } = await cooled({ request: null });
    disk.intercept = (name, path) =>
      name === "sync" && path.endsWith(".00.shard.tmp") ? host.delete("n1") : undefined;
    expect((await host.merge(COOL)).merged[0].warm_blobs).toBe(12);
    expect([secretsOf(keyFilesOn(disk), "n1"), await host.get("n1")]).toEqual([[], undefined]);
  });
});

test("a warm version that is mostly dead is rewritten, and many small ones are folded", async () => {
  const { disk, host, bodies } = await cooled();
  const [oldPaths, [oldSecret]] = [shardPaths(disk), secretsOf(keyFilesOn(disk), "n11")];
  for (let at = 0; at < 8; at++) {
    await host.delete(`n${at}`);
    bodies[`n${at}`] = undefined;
    if (at !== 3) continue;
    await host.merge();
    expect(shardPaths(disk)).toEqual(oldPaths);
  }
  await host.merge();
  expect([
    shardPaths(disk).length,
    shardPaths(disk).filter((path) => oldPaths.includes(path)),
    isAnywhere(disk, oldSecret),
  ]).toEqual([14, [], false]);
  const counts = [];
  for (let at = 0; at < 8; at++) {
    bodies[`more${at}`] = `body ${at}`;
    await host.put(`more${at}`, `body ${at}`);
    host.clock.timeMs += 2 * DAY_MS;
    await host.merge(COOL);
    counts.push((await host.status()).warm_versions.length);
  }
  expect(counts).toEqual([2, 3, 4, 5, 6, 7, 8, 1]);
  await expectBodies(host, bodies);
});

test.each(DIRS)(
  "warm blobs outlive the disk %s, whatever else it held, and deleted ones stay deleted",
  async (lost) => {
    const { disk, host, bodies } = await cooled({ request: { ...COOL, warm_code: "4+2" } });
    await host.delete("n0");
    await host.put("n1", "hot");
    const isHome = host.store.drives.homeOf(0).path === lost;
    await host.close();
    disk.erase(lost);
    const next = await open(disk, { clock: host.clock });
    const { n0, n1, ...warm } = bodies;
    await expectBodies(next, warm);
    if (isHome) for (const name of ["n0", "n1"]) await expect(next.get(name)).rejects.toThrow(lost);
    expect((await next.recover({ forget_disk: lost, accept_loss: true })).ok).toBe(true);
    await next.merge({ ...COOL, warm_code: "4+2" });
    await expectBodies(next, { ...warm, n0: undefined, n1: isHome ? undefined : "hot" });
    expect((await next.status()).warm_versions).toMatchObject([{ shards: 6, spare_failures: 1 }]);
  },
);

test.each([
  ["a chunk", /chunk\.01$/],
  ["all of a group's files, and the hot index", /\/groups\/|\/hash\//],
])("warm blobs outlive %s", async (what, pattern) => {
  const { disk, host, bodies } = await cooled();
  await host.close();
  for (const path of disk.paths().filter((each) => pattern.test(each))) disk.erase(path);
  const next = await open(disk, { clock: host.clock });
  await expectBodies(next, bodies);
  expect((await next.recover({ accept_loss: what !== "a chunk" })).ok).toBe(true);
  await next.merge();
  await expectBodies(next, bodies);
});
