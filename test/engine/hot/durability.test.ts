import { describe, expect, test } from "bun:test";
import { BusyError, DiskError, RefusedError } from "../../../engine/errors.ts";
import { reclaim } from "../../../engine/space.ts";
import { CrashableDisk, diskError } from "../../support/crashable-disk.ts";
import { readAll } from "../../support/filled-host.ts";
import { blobName, FakeClock, openMemoryHost } from "../../support/memory-host.ts";
import { freshBody } from "../../support/model.ts";

const ONE_VOLUME = { shape: { groups: 1, lanes: 1 }, volumeBytes: 1_000_000, checkpointEntries: 1000 };
const VOLUME = "/data/hash/0/00000001.volume";
const INDEX = "/data/hash/index";

/** Five blobs in one volume, each in a batch of its own, from a process that is still running. */
async function fiveBlobs() {
  const disk = new CrashableDisk();
  const host = await openMemoryHost(disk, ONE_VOLUME);
  const bodies = {};
  const ends = [];
  for (const name of ["a", "b", "c", "d", "e"]) {
    bodies[name] = freshBody(60);
    await host.put(name, bodies[name]);
    ends.push(disk.contents(VOLUME).length);
  }
  return { disk, host, bodies, ends };
}

describe("a write", () => {
  test("that is acknowledged survives a power cut, in a volume that it has just created", async () => {
    for (let seed = 0; seed < 40; seed++) {
      const disk = new CrashableDisk(seed);
      await (await openMemoryHost(disk)).put("a", "safe");
      disk.cutPower();
      expect(await (await openMemoryHost(disk)).get("a")).toBe("safe");
    }
  });

  test("is not visible before it is synced", async () => {
    const { disk, host, bodies } = await fiveBlobs();
    const [reached, resume] = [Promise.withResolvers(), Promise.withResolvers()];
    disk.intercept = (name) => name === "sync" && (reached.resolve() ?? resume.promise);
    const writes = [host.put("a", "new"), host.put("z", "new")];
    await reached.promise;
    expect([await host.get("a"), await host.get("z"), await host.names()]).toEqual([
      bodies.a,
      undefined,
      Object.keys(bodies),
    ]);
    resume.resolve();
    await Promise.all(writes);
    expect(await host.get("a")).toBe("new");
  });

  test("shares one sync with those that arrive beside it", async () => {
    const { disk, host } = await fiveBlobs();
    let syncs = 0;
    disk.intercept = (name) => name === "sync" && syncs++;
    await Promise.all(Array.from({ length: 100 }, (_, at) => host.put(`many-${at}`, "x")));
    expect(syncs).toBeWithin(1, 3);
  });

  test("whose sync fails is refused, and its volume is never written or synced again", async () => {
    const { disk, host, bodies } = await fiveBlobs();
    let hasFailed = false;
    const afterwards = [];
    disk.intercept = (name, path) => {
      if (hasFailed && path === VOLUME && ["write", "sync"].includes(name)) afterwards.push(name);
      if (name !== "sync" || hasFailed) return;
      hasFailed = true;
      throw diskError("EIO");
    };
    await expect(host.put("a", "lost")).rejects.toThrow(DiskError);
    await host.put("f", "next");
    await host.store.hotOf(0).tick();
    expect(await host.get("a")).toBe(bodies.a);
    await host.close();
    disk.cutPower();
    expect(afterwards).toEqual([]);
    expect(await readAll(await openMemoryHost(disk, ONE_VOLUME), { ...bodies, f: "" })).toEqual({
      ...bodies,
      f: "next",
    });
  });

  test("to a full disk is refused while reads go on, and works again once there is room", async () => {
    const { disk, host, bodies } = await fiveBlobs();
    disk.capacityBytes = disk.usedBytes();
    await expect(host.put("big", freshBody(400_000))).rejects.toMatchObject({ isFull: true });
    expect(await readAll(host, bodies)).toEqual(bodies);
    disk.capacityBytes += 500_000;
    await host.put("big", freshBody(400_000));
    expect(await host.get("big")).toHaveLength(400_000);
  });

  test.each(["volume", "checkpoint", "version"])(
    "wins after the clock has gone back, by the stamp in a %s",
    async (place) => {
      const disk = new CrashableDisk();
      const before = await openMemoryHost(disk, { clock: new FakeClock(4_000_000_000_000) });
      await before.put("a", "from the future");
      if (place === "version") await before.merge();
      await before.close();
      if (place !== "checkpoint") disk.erase(INDEX);
      const after = await openMemoryHost(disk, { clock: new FakeClock(1000) });
      await after.put("a", "later");
      expect(await after.get("a")).toBe("later");
      await after.merge();
      expect(await after.get("a")).toBe("later");
    },
  );
});

describe("a start", () => {
  test.each([0, 4096])(
    "after a cut at any byte of the last needle, and %i zeros, is writable and whole",
    async (zeros) => {
      const { disk: whole, bodies, ends } = await fiveBlobs();
      for (let length = ends[3]; length < ends[4]; length++) {
        const disk = whole.clone();
        disk.overwrite(VOLUME, Buffer.concat([whole.contents(VOLUME).subarray(0, length)], length + zeros));
        const host = await openMemoryHost(disk, ONE_VOLUME);
        // The zeros may by chance be just what was cut off.
        const isWhole =
          whole
            .contents(VOLUME)
            .subarray(length)
            .every((byte) => byte === 0) && zeros > 0;
        expect(await readAll(host, bodies)).toEqual({ ...bodies, e: isWhole ? bodies.e : undefined });
        await host.put("f", "more");
        expect((await host.verify()).ok).toBe(true);
        disk.erase(INDEX);
        disk.cutPower();
        expect(await (await openMemoryHost(disk, ONE_VOLUME)).get("f")).toBe("more");
      }
    },
  );

  test("with a volume shorter than the index knows it is writable, and the lost blob is no 404", async () => {
    const { disk, host, bodies, ends } = await fiveBlobs();
    await host.close();
    disk.overwrite(VOLUME, disk.contents(VOLUME).subarray(0, ends[3] + 70));
    const restarted = await openMemoryHost(disk, ONE_VOLUME);
    await restarted.put("f", "more");
    expect(await readAll(restarted, { ...bodies, f: "" })).toEqual({ ...bodies, e: "DAMAGED", f: "more" });
    expect((await restarted.verify()).lost).toMatchObject([{ name: "e" }]);
  });

  test("with no index and 0xFFFFFFFF anywhere in the volume keeps every other blob, and reports the damage", async () => {
    const { disk: whole, host, bodies, ends } = await fiveBlobs();
    await host.store.hotOf(0).tick();
    whole.erase(INDEX);
    for (let at = 0; at < ends[4] - 3; at++) {
      // Four bytes across two records would damage both.
      if (ends.some((end) => at < end && at + 4 > end) || (at > 60 && at < 64)) continue;
      const disk = whole.clone();
      disk.overwrite(VOLUME, disk.contents(VOLUME).fill(0xff, at, at + 4));
      const restarted = await openMemoryHost(disk, ONE_VOLUME);
      const hit = Object.keys(bodies)[ends.findIndex((end) => at < end)];
      const found = await readAll(restarted, bodies);
      const isLost = found[hit] === "DAMAGED";
      expect(found).toEqual(isLost ? { ...bodies, [hit]: "DAMAGED" } : bodies);
      expect(await restarted.get("never written")).toBeUndefined();
      const report = await restarted.verify();
      expect(report).toMatchObject({ ok: false, lost: isLost ? [{ name: hit }] : [], gaps: [] });
    }
  });

  test("never brings back a blob whose tombstone is damaged", async () => {
    const { disk, host, ends } = await fiveBlobs();
    await host.delete("b");
    await host.close();
    disk.erase(INDEX);
    disk.flip(VOLUME, ends[4] + 20);
    expect(await (await openMemoryHost(disk, ONE_VOLUME)).get("b")).toBeUndefined();
  });

  test("that cannot name what a stretch held answers no 404 until the loss is accepted", async () => {
    const { disk, host, bodies, ends } = await fiveBlobs();
    await host.close();
    disk.erase(INDEX);
    disk.overwrite(VOLUME, disk.contents(VOLUME).fill(0, ends[0], ends[2]));
    let restarted = await openMemoryHost(disk, ONE_VOLUME);
    const damaged = { ...bodies, b: "DAMAGED", c: "DAMAGED" };
    expect(await readAll(restarted, bodies)).toEqual(damaged);
    expect(await restarted.blobs.list("test", { prefix: "", after: "", limit: 9 })).toMatchObject({ incomplete: true });

    expect((await restarted.merge()).failed).toMatchObject([{ error: expect.stringContaining("--accept-loss") }]);
    expect(await restarted.recover()).toMatchObject({ ok: false, gaps: [{ volume: 1 }] });
    await restarted.close();
    restarted = await openMemoryHost(disk, ONE_VOLUME);
    expect(await readAll(restarted, bodies)).toEqual(damaged);
    expect((await restarted.recover({ accept_loss: true })).ok).toBe(true);
    expect(await readAll(restarted, bodies)).toEqual({ ...bodies, b: undefined, c: undefined });
  });

  test("takes nothing from a blob that is itself a volume", async () => {
    const { disk, host, bodies, ends } = await fiveBlobs();
    // Of a store with the same id, and so the same salt.
    const twin = await fiveBlobs();
    await twin.host.put("ghost", "boo");
    await host.put("volume", twin.disk.contents(VOLUME));
    await host.put("z", "last");
    await host.close();
    disk.erase(INDEX);
    disk.flip(VOLUME, ends[4] + 16);
    const found = await readAll(await openMemoryHost(disk, ONE_VOLUME), { ...bodies, ghost: "", volume: "", z: "" });
    expect(found).toEqual({ ...bodies, ghost: undefined, volume: "DAMAGED", z: "last" });
  });

  test("refuses a volume of another store", async () => {
    const { disk, host } = await fiveBlobs();
    await host.close();
    const foreign = new CrashableDisk();
    await (await openMemoryHost(foreign, { shape: { groups: 1, lanes: 1, storeId: "77".repeat(16) } })).put("a", "x");
    disk.overwrite(VOLUME, foreign.contents(VOLUME));
    await expect(openMemoryHost(disk, ONE_VOLUME)).rejects.toThrow(RefusedError);
  });

  test("replays only what lies past the checkpoint", async () => {
    const { disk, host, ends } = await fiveBlobs();
    await host.store.hotOf(0).checkpoint();
    await host.put("orphan", "found");
    disk.kill();
    const reads = [];
    disk.intercept = (name, path, detail) => name === "read" && path === VOLUME && reads.push(detail.offset);
    const restarted = await openMemoryHost(disk, ONE_VOLUME);
    expect(reads).toEqual([0, ends[4]]);
    expect(await restarted.get("orphan")).toBe("found");
  });
});

describe("compaction", () => {
  test("frees dead needles, and keeps live ones, tombstones and damage", async () => {
    const { disk, host, bodies } = await fiveBlobs();
    await host.merge();
    await host.delete("a");
    await host.put("hurt", "a blob that will rot");
    for (let round = 0; round < 20; round++) await host.put("b", `round ${round}`);
    const { path, offset } = disk.locate("will rot");
    disk.flip(path, offset);
    const before = await host.status();
    expect(await reclaim(host.store, true)).toBe(1);
    expect((await host.status()).volume_bytes).toBeLessThan(before.volume_bytes / 4);

    // The copies are the volume's last batch, and the damaged one must not pass for a torn tail.
    disk.kill();
    disk.erase(INDEX);
    const found = await readAll(await openMemoryHost(disk, ONE_VOLUME), { ...bodies, hurt: "" });
    expect(found).toEqual({ ...bodies, a: undefined, b: "round 19", hurt: "DAMAGED" });
  });

  test("waits for a read that is under way", async () => {
    const { disk, host, bodies } = await fiveBlobs();
    for (let round = 0; round < 20; round++) await host.put("b", `round ${round}`);
    const resume = Promise.withResolvers();
    disk.intercept = () => {
      disk.intercept = undefined;
      return resume.promise;
    };
    const reading = host.get("a");
    await Bun.sleep(0);
    const compacting = reclaim(host.store, true);
    await Bun.sleep(20);
    resume.resolve();
    expect([await reading, await compacting]).toEqual([bodies.a, 1]);
  });

  test("folds the short volumes that many starts leave", async () => {
    const disk = new CrashableDisk();
    for (let start = 0; start < 12; start++) {
      const host = await openMemoryHost(disk, ONE_VOLUME);
      await host.put(`blob-${start}`, "x");
      await host.close();
    }
    const host = await openMemoryHost(disk, ONE_VOLUME);
    await reclaim(host.store, false);
    expect(await host.status()).toMatchObject({ volumes: 1, hot_blobs: 12 });
  });
});

describe("an index that rots while the host runs", () => {
  async function withRot(rot) {
    const disk = new CrashableDisk();
    const indexFiles = [];
    const host = await openMemoryHost(disk, { ...ONE_VOLUME, indexFiles });
    for (const name of ["a", "b"]) await host.put(name, `body of ${name}`);
    await host.store.hotOf(0).checkpoint();
    const { records } = indexFiles[0];
    rot(records, [...records.keys()].sort()[0]);
    return host;
  }

  test("gives an error, and is rebuilt without being asked", async () => {
    const host = await withRot((records, key) => records.get(key).fill(1, 40, 44));
    expect(await host.get("a")).toBe("DAMAGED");
    await expect(host.put("c", "x")).rejects.toThrow(BusyError);
    await host.upkeep.runChores({ ageMs: 1e12 });
    expect((await host.read(blobName("a"), "all")).body.toString()).toBe("body of a");
  });

  test("cannot make a merge drop a needle", async () => {
    const host = await withRot((records, key) => records.delete(key));
    expect((await host.merge()).ok).toBe(false);
    expect((await host.merge()).ok).toBe(true);
    expect(await host.get("a")).toBe("body of a");
  });
});
