import { describe, expect, test } from "bun:test";
import { CancelledError } from "../../../engine/errors.ts";
import { reclaim } from "../../../engine/space.ts";
import { CrashableDisk, diskError } from "../../support/crashable-disk.ts";
import { filledHost, ONE_GROUP, readAll, snapshot, versionDirOf } from "../../support/filled-host.ts";
import { blobName, contentOf, FakeClock, openMemoryHost } from "../../support/memory-host.ts";
import { freshBody, Model } from "../../support/model.ts";

const DAY_MS = 86_400_000;

describe("a version", () => {
  test("has the files of the interface, under the name that its names and stamps give", async () => {
    const { disk, host } = await filledHost(3);
    const hash = new Bun.CryptoHasher("sha1");
    for (const name of await host.names()) {
      const { id, stamp } = (await host.read(blobName(name), "none")).head.summary;
      hash.update(`${id}\0${stamp}`);
    }
    const name = hash.digest("hex").slice(0, 8);
    expect(disk.names("/data/groups/0")).toEqual([name, "global_version"].sort());
    expect(disk.names(`/data/groups/0/${name}`).join(" ")).toBe(
      "attributes bloom chunk.00 chunk.01 chunk.02 filenames layer_index needle_index needle_list",
    );
    await host.put("blob-0", "an overwrite");
    expect((await host.merge()).merged[0].version).not.toBe(name);
  });

  test("is byte-identical for the same needles, however and whenever they were merged", async () => {
    const versions = [];
    for (const way of ["at once", "step by step", "after compaction"]) {
      const disk = new CrashableDisk(way);
      const clock = new FakeClock();
      const host = await openMemoryHost(disk, { ...ONE_GROUP, clock, sortRunBytes: way === "at once" ? 1e9 : 2000 });
      for (let at = 0; at < 90; at++) {
        if (at % 7 === 6) await host.delete(`blob-${at % 40}`);
        else await host.put(`blob-${at % 40}`, `body ${at}`.repeat(at));
        if (way === "step by step" && at % 25 === 0) await host.merge();
      }
      if (way === "after compaction") await reclaim(host.store, true);
      clock.timeMs += versions.length * DAY_MS;
      await host.merge();
      versions.push(snapshot(disk, versionDirOf(host)));
      await host.merge({ force: true });
      versions.push(snapshot(disk, versionDirOf(host)));
    }
    expect(Object.keys(versions[0])).toHaveLength(9);
    for (const version of versions) expect(version).toEqual(versions[0]);
  });

  test("is the whole truth up to its cut, when old volumes turn up again", async () => {
    const { disk, host, bodies } = await filledHost(10, { merged: false });
    const old = disk.paths("/data/hash/0").map((path) => [path, disk.contents(path)]);
    await host.delete("blob-1");
    await host.put("blob-2", "newer");
    await host.merge();
    await host.close();
    for (const [path, bytes] of old) disk.overwrite(path, bytes);
    disk.erase("/data/hash/index");
    const restarted = await openMemoryHost(disk, ONE_GROUP);
    expect(await readAll(restarted, bodies)).toEqual({ ...bodies, "blob-1": undefined, "blob-2": "newer" });
    expect((await restarted.status()).hot_blobs).toBe(0);
  });

  test("costs one read for a blob, none for an absent one, and no chunk read at a start", async () => {
    const { disk, host, bodies } = await filledHost(100);
    await host.close();
    let reads = 0;
    disk.intercept = (name, path) => name === "read" && path.includes("chunk.") && reads++;
    const restarted = await openMemoryHost(disk, ONE_GROUP);
    for (let at = 0; at < 1000; at++) expect(await restarted.get(`absent-${at}`)).toBeUndefined();
    expect(reads).toBe(0);
    expect(await readAll(restarted, bodies)).toEqual(bodies);
    expect(reads).toBe(100);
  });

  test("tells apart keys that share their first four bytes, in one read", async () => {
    const disk = new CrashableDisk();
    const host = await openMemoryHost(disk, ONE_GROUP);
    const seen = new Map();
    const pairs = [];
    for (let at = 0; pairs.length < 2; at++) {
      const prefix = host.store.locate(`test\0n${at}\0`).key.slice(0, 8);
      if (seen.has(prefix)) pairs.push([seen.get(prefix), `n${at}`]);
      seen.set(prefix, `n${at}`);
    }
    const [[first, second], [present, absent]] = pairs;
    const bodies = { [first]: freshBody(), [second]: freshBody(), [present]: freshBody() };
    for (const [name, body] of Object.entries(bodies)) await host.put(name, body);
    await host.merge();
    // As a false positive of the filter would.
    const forced = { ...host.store.locate(`test\0${absent}\0`), key: host.store.locate(`test\0${present}\0`).key };
    expect(await host.store.read(forced, "all")).toBeUndefined();

    let reads = 0;
    disk.intercept = (name) => name === "read" && reads++;
    expect([await readAll(host, bodies), reads]).toEqual([bodies, 3]);
    for (const name of [first, second]) {
      const { path, offset } = disk.locate(`test\0${name}\0`);
      disk.flip(path, offset);
      expect(await readAll(host, bodies)).toEqual({ ...bodies, [name]: "DAMAGED" });
      disk.flip(path, offset);
    }
  });

  test("does not serve the chunk of an older version", async () => {
    const { disk, host } = await filledHost(1);
    const { path } = disk.locate("<body");
    const stale = disk.contents(path);
    await host.put("blob-0", freshBody(100));
    await host.merge();
    disk.overwrite(disk.locate("<body").path, stale);
    expect(await host.get("blob-0")).toBe("DAMAGED");
  });
});

describe("a read", () => {
  test.each([true, false])("is never wrong when any one byte of its file is flipped (merged: %p)", async (merged) => {
    const disk = new CrashableDisk();
    const host = await openMemoryHost(disk, ONE_GROUP);
    const content = contentOf(freshBody(50), { cookie: "a-cookie", headers: [["x-hayloft-meta-who", "me"]] });
    await host.write([{ name: blobName("photo", "thumb"), content }]);
    if (merged) await host.merge();
    const read = (span) => host.read(blobName("photo", "thumb"), span).catch((error) => error.name);
    const right = await read("all");
    const { path } = disk.locate(content.body);
    let refusals = 0;
    for (let at = 0; at < disk.contents(path).length; at++) {
      disk.flip(path, at);
      for (const span of ["all", "none", { first: 3, last: 9 }, { suffix: 1 }]) {
        const found = await read(span);
        if (found === "DamageError") refusals++;
        else expect(found).toEqual(right);
      }
      disk.flip(path, at);
    }
    expect(refusals).toBe(4 * (right.head.headBytes + 50 + (merged ? 4 : 0)));
  });
});

describe("a merge", () => {
  test("leaves out what is deleted, overwritten and expired", async () => {
    const { disk, host, bodies } = await filledHost(4);
    await host.delete("blob-0");
    await host.put("blob-1", "replaced");
    await host.put("blob-2", "short-lived", { expiresMs: host.clock.timeMs + 1000 });
    await host.merge();
    expect(await host.get("blob-2")).toBe("short-lived");
    host.clock.timeMs += 1000;
    expect([await host.get("blob-2"), await host.names()]).toEqual([undefined, ["blob-1", "blob-3"]]);
    await host.merge();
    expect(await host.status()).toMatchObject({ merged_blobs: 2, hot_blobs: 0, hot_deletes: 0, volumes: 0 });
    for (const gone of [bodies["blob-0"], bodies["blob-1"], bodies["blob-2"], "short-lived"]) {
      expect(() => disk.locate(gone)).toThrow();
    }
  });

  test("that is paused at any step loses no put, overwrite or delete", async () => {
    const base = new CrashableDisk();
    const baseModel = new Model();
    const filler = await openMemoryHost(base, ONE_GROUP);
    await baseModel.write(
      filler,
      ["m1", "m2", "m3"].map((name) => [name, freshBody()]),
    );
    await filler.merge();
    await baseModel.write(
      filler,
      ["h1", "h2", "h3"].map((name) => [name, freshBody()]),
    );
    await filler.close();

    let pauses = 0;
    for (let nth = 1; pauses === nth - 1; nth++) {
      const [disk, model] = [base.clone(), baseModel.clone()];
      const host = await openMemoryHost(disk, ONE_GROUP);
      let seen = 0;
      disk.intercept = async (_, path, mode) => {
        // The check would wait for that very file to open.
        if (!path.includes("/groups") || mode === "random" || ++seen !== nth) return;
        disk.intercept = undefined;
        pauses++;
        const changes = [["new", freshBody()], ["m1", freshBody()], ["h1", freshBody()], ["m2"], ["h2"]];
        expect(await model.write(host, changes)).toBe(true);
        await model.check(host, `paused at ${nth}`);
      };
      await host.merge();
      disk.intercept = undefined;
      await model.check(host, `resumed from ${nth}`);
      await host.merge();
      await model.check(host, `merged again after ${nth}`);
    }
    expect(pauses).toBeGreaterThan(40);
  });

  test("waits with its clean-up for a listing that is under way", async () => {
    const { disk, host, bodies } = await filledHost(5);
    await host.delete("blob-1");
    const resume = Promise.withResolvers();
    disk.intercept = (_, path) => path === `${versionDirOf(host)}/filenames` && resume.promise;
    const listing = host.names();
    await Bun.sleep(0);
    const merging = host.merge();
    await Bun.sleep(50);
    resume.resolve();
    expect(await listing).toEqual(Object.keys(bodies).filter((name) => name !== "blob-1"));
    expect((await merging).ok).toBe(true);
  });

  test("on a disk that fills half-way fails, loses nothing and leaves nothing behind", async () => {
    const { disk, host, bodies } = await filledHost(100);
    await host.put("blob-0", bodies["blob-0"]);
    const before = disk.paths("/data/groups");
    disk.capacityBytes = disk.usedBytes() + 12_000;
    expect((await host.merge()).failed).toMatchObject([{ group: 0, error: expect.stringContaining("ENOSPC") }]);
    expect([await readAll(host, bodies), disk.paths("/data/groups")]).toEqual([bodies, before]);
    disk.cutPower();
    disk.capacityBytes = disk.usedBytes();
    expect(await readAll(await openMemoryHost(disk, ONE_GROUP), bodies)).toEqual(bodies);
  });

  test.each([
    [false, "body"],
    [false, "name"],
    [true, "body"],
    [true, "name"],
  ])("carries 1 damaged needle of 100 and names it (merged before: %p, damaged %s)", async (merged, part) => {
    const { disk, host, bodies } = await filledHost(100, { merged });
    const { path, offset } = disk.locate(part === "body" ? bodies["blob-42"] : "test\0blob-42\0");
    disk.flip(path, offset + 5);
    for (let round = 0; round < 2; round++) {
      expect(await host.merge({ force: true })).toMatchObject({ ok: false, failed: [], lost: [{ name: "blob-42" }] });
      expect(await readAll(host, bodies)).toEqual({ ...bodies, "blob-42": "DAMAGED" });
    }
    expect(await host.status()).toMatchObject({ merged_blobs: 100, hot_blobs: 0 });
    expect(await host.names()).toContain("blob-42");
    expect((await host.verify()).lost).toMatchObject([{ name: "blob-42" }]);

    await host.put("blob-42", bodies["blob-42"]);
    expect([(await host.verify()).ok, (await host.merge()).ok, await readAll(host, bodies)]).toEqual([
      true,
      true,
      bodies,
    ]);
  });

  test("reads past a bad sector, but stops at a failing disk", async () => {
    const { disk, host, bodies } = await filledHost(5, { volumeBytes: 1e7 });
    await host.put("big", freshBody(400_000));
    const { path, offset } = disk.locate("<body", /volume/);
    const failing =
      (from, to) =>
      (name, file, { offset: start, length } = {}) => {
        if (name === "read" && file === path && start < to && start + length > from) throw diskError("EIO");
      };
    disk.intercept = failing(0, 1e9);
    expect((await host.merge()).failed).toHaveLength(1);
    disk.intercept = undefined;
    expect(await host.get("big")).toHaveLength(400_000);
    disk.intercept = failing(offset + 9000, offset + 9001);
    expect(await host.merge()).toMatchObject({ failed: [], lost: [{ name: "big" }] });
    expect(await readAll(host, bodies)).toEqual(bodies);
  });

  test("keeps to its rate, and can be cancelled", async () => {
    const { disk, host, bodies } = await filledHost(100, { merged: false });
    const cancelling = new AbortController();
    const watcher = { signal: cancelling.signal, onProgress: () => cancelling.abort() };
    await expect(host.operations.merge({}, watcher)).rejects.toThrow(CancelledError);
    expect([await readAll(host, bodies), disk.paths("/data/groups")]).toEqual([bodies, []]);
    const startMs = host.clock.timeMs;
    await host.merge({ rate: 1000 });
    const bytes = (await host.status()).merged_bytes;
    expect(host.clock.timeMs - startMs).toBeWithin(bytes * 0.95, bytes * 1.05);
  });
});

describe("a merge starts by itself", () => {
  async function reasonsAfter(host, logged, policy) {
    logged.length = 0;
    await host.upkeep.runChores({ ageMs: 15 * DAY_MS, ...policy });
    return logged.map(({ reason }) => reason);
  }

  test("by count", async () => {
    const logged = [];
    const { host } = await filledHost(9, { merged: false, logged });
    expect(await reasonsAfter(host, logged, { needles: 10 })).toEqual([]);
    await host.put("tenth", "x");
    expect(await reasonsAfter(host, logged, { needles: 10 })).toEqual(["count"]);
    expect(await host.status()).toMatchObject({ hot_blobs: 0, merged_blobs: 10, volumes: 0 });
  });

  test("by age", async () => {
    const logged = [];
    const { host } = await filledHost(2, { merged: false, logged });
    host.clock.timeMs += 14 * DAY_MS;
    await host.put("young", "x");
    expect(await reasonsAfter(host, logged)).toEqual([]);
    host.clock.timeMs += DAY_MS;
    expect(await reasonsAfter(host, logged)).toEqual(["age"]);
  });

  test("by the share that is deleted, also after a restart", async () => {
    const logged = [];
    const { disk, host } = await filledHost(20, { logged });
    for (let at = 0; at < 3; at++) await host.delete(`blob-${at}`);
    host.clock.timeMs += 60_000;
    expect(await reasonsAfter(host, logged)).toEqual([]);
    for (let at = 3; at < 8; at++) await host.delete(`blob-${at}`);
    await host.close();
    const restarted = await openMemoryHost(disk, { ...ONE_GROUP, logged, clock: host.clock });
    expect(await reasonsAfter(restarted, logged)).toEqual(["dead share"]);
  });

  test("by the share that has expired", async () => {
    const logged = [];
    const { host } = await filledHost(2, { logged });
    await host.put("brief", freshBody(5000), { expiresMs: host.clock.timeMs + 60_000 });
    await host.merge();
    expect(await reasonsAfter(host, logged)).toEqual([]);
    host.clock.timeMs += 80_000;
    expect(await reasonsAfter(host, logged)).toEqual(["dead share"]);
    expect((await host.status()).merged_blobs).toBe(2);
  });
});

test("the open files stay bounded", async () => {
  const disk = new CrashableDisk();
  const host = await openMemoryHost(disk, { shape: { groups: 16, chunks: 8 }, openFiles: 10 });
  const bodies = Object.fromEntries(Array.from({ length: 300 }, (_, at) => [`blob-${at}`, freshBody()]));
  for (const [name, body] of Object.entries(bodies)) await host.put(name, body);
  await host.merge();
  expect(await readAll(host, bodies)).toEqual(bodies);
  expect(disk.openFiles).toBeWithin(5, 11);

  let most = 0;
  disk.intercept = () => {
    most = Math.max(most, disk.openFiles);
  };
  await Promise.all([host.names(), ...Object.keys(bodies).map((name) => host.get(name))]);
  expect(most).toBeLessThanOrEqual(10);
});
