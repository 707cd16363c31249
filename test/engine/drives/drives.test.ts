/** Several data directories, over the crashable disk. */
import { describe, expect, test } from "bun:test";
import { clearStrays, moveGroup, plannedMove } from "../../../engine/drives/move-group.ts";
import { measureSpace } from "../../../engine/drives/reserve.ts";
import { idOf } from "../../../engine/needle/address.ts";
import { encodeNeedle } from "../../../engine/needle/needle.ts";
import { CrashableDisk, diskError } from "../../support/crashable-disk.ts";
import { blobName, openMemoryHost } from "../../support/memory-host.ts";

const open = (disk, dataDirs, options) =>
  openMemoryHost(disk, { dataDirs, shape: { groups: 4, lanes: 1 }, ...options });
const groupOf = (host, name) => host.blobs.locate(blobName(name)).group;
const sharesOf = async (host) => (await host.status()).disks.map(({ groups }) => groups);

async function fill(host) {
  const bodies = {};
  for (let at = 0; at < 24; at++) {
    if (at === 14) await host.merge();
    bodies[`blob-${at % 20}`] = `body ${at}`;
    await host.put(`blob-${at % 20}`, `body ${at}`);
  }
  for (const name of ["blob-4", "blob-5", "blob-6", "blob-7", "blob-15"]) {
    await host.delete(name);
    bodies[name] = undefined;
  }
  return bodies;
}

async function expectBodies(host, bodies) {
  for (const [name, body] of Object.entries(bodies)) expect([name, await host.get(name)]).toEqual([name, body]);
}

async function balance({ store }) {
  await clearStrays(store);
  for (let move = plannedMove(store, () => true); move; move = plannedMove(store, () => true))
    await moveGroup(store, move.group, move.to, {});
}

test("groups are spread by capacity, whatever the order of the directories", async () => {
  const disk = new CrashableDisk();
  disk.spaceOf = (path) => ({ capacityBytes: (path.startsWith("/b") ? 3 : 1) * 2 ** 40, freeBytes: 2 ** 39 });
  const host = await open(disk, ["/a", "/b"], { shape: { groups: 16, lanes: 1 } });
  const bodies = await fill(host);
  expect(await sharesOf(host)).toEqual([4, 12]);
  expect(["/a", "/b"].map((dir) => disk.names(`${dir}/hash`))).toEqual([
    ["0", "index"],
    ["0", "index"],
  ]);
  await host.close();
  await expectBodies(await open(disk, ["/b", "/a"], { shape: { groups: 16 } }), bodies);
});

describe("a disk that is added", () => {
  async function grown(seed) {
    const disk = new CrashableDisk(seed);
    const first = await open(disk, ["/a"]);
    const bodies = await fill(first);
    await first.close();
    return { disk, bodies, host: await open(disk, ["/a", "/b"]) };
  }

  test("takes its share while writes and deletes go on", async () => {
    const { disk, bodies, host } = await grown(1);
    let isMoving = true;
    const writing = (async () => {
      for (let at = 0; isMoving; at++) {
        const [name, body] = [`blob-${(7 * at) % 30}`, at % 4 === 0 ? undefined : `new ${at}`];
        await (body ? host.put(name, body) : host.delete(name));
        bodies[name] = body;
        expect(await host.get(name)).toBe(body);
      }
    })();
    await balance(host);
    isMoving = false;
    await writing;
    await expectBodies(host, bodies);
    expect([await sharesOf(host), disk.names("/a/groups"), disk.names("/b/groups")]).toEqual([
      [2, 2],
      ["0", "1"],
      ["2", "3"],
    ]);
    disk.cutPower();
    for (const dir of ["/a", "/b"]) disk.erase(`${dir}/hash/index`);
    await expectBodies(await open(disk, ["/a", "/b"]), bodies);
  });

  test("gets the writes that come after the last needle was copied", async () => {
    const { bodies, host } = await grown(1);
    const { drives } = host.store;
    const rehome = drives.rehome.bind(drives);
    drives.rehome = async (group, ...words) => {
      for (const name of Object.keys(bodies).filter((each) => groupOf(host, each) === group)) {
        bodies[name] = "late";
        await host.put(name, "late");
      }
      return rehome(group, ...words);
    };
    await balance(host);
    await expectBodies(host, bodies);
  });

  test("and then forgotten leaves no old needle to come back", async () => {
    const { disk, bodies, host } = await grown(1);
    await balance(host);
    const moved = Object.keys(bodies).filter((name) => groupOf(host, name) >= 2);
    await host.close();
    disk.erase("/b");
    const without = await open(disk, ["/a"]);
    without.clock.timeMs += 1000;
    await without.recover({ forget_disk: "/b", accept_loss: true });
    await without.close();
    disk.erase("/a/hash/index");
    await expectBodies(await open(disk, ["/a"]), Object.fromEntries(moved.map((name) => [name, undefined])));
  });

  test("loses nothing to a power cut at any step, even if either disk is then away for a start", async () => {
    for (let steps = 0, isDone = false; !isDone; steps += 2) {
      const { disk, bodies, host } = await grown(steps);
      const cut = Promise.withResolvers();
      let left = steps;
      disk.intercept = () => (left-- > 0 ? undefined : new Promise(() => cut.resolve(false)));
      isDone = await Promise.race([
        cut.promise,
        moveGroup(host.store, 3, host.store.drives.all[1], {}).then(() => true),
      ]);
      disk.cutPower();
      for (const dirs of [["/b"], ["/a"], ["/a", "/b"]]) {
        const next = await open(disk, dirs);
        await balance(next);
        const reachable = Object.entries(bodies).filter(([name]) => !next.store.isDown(groupOf(next, name)));
        await expectBodies(next, Object.fromEntries(reachable));
        for (const [name] of reachable.slice(steps % 5, (steps % 5) + 3)) {
          bodies[name] = `with ${dirs}`;
          await next.put(name, bodies[name]);
        }
        if (dirs.length === 2) expect([(await next.verify()).ok, await sharesOf(next)]).toEqual([true, [2, 2]]);
        await next.close();
      }
    }
  });
});

describe("a disk that is lost", () => {
  async function twoDisks() {
    const disk = new CrashableDisk();
    const host = await open(disk, ["/a", "/b"]);
    return { disk, host, bodies: await fill(host) };
  }

  async function expectHalfDown(host, bodies) {
    const [down, up] = [true, false].map((wanted) =>
      Object.keys(bodies).filter((name) => groupOf(host, name) >= 2 === wanted),
    );
    for (const name of down) {
      await expect(host.get(name)).rejects.toThrow("/b");
      await expect((async () => host.put(name, "x"))()).rejects.toThrow("/b");
    }
    await expectBodies(host, Object.fromEntries(up.map((name) => [name, bodies[name]])));
    expect((await host.blobs.list("test", { prefix: "", after: "", limit: 99 })).incomplete).toBe(true);
    expect([(await host.merge()).failed.length, (await host.verify()).ok]).toEqual([2, false]);
  }

  test("while the host runs takes only its own groups down", async () => {
    const { disk, host, bodies } = await twoDisks();
    disk.intercept = (_, path) => {
      if (path.startsWith("/b")) throw diskError("EIO");
    };
    await host.store.watch.check(1000);
    await expectHalfDown(host, bodies);
    expect((await host.status()).disks.map(({ state }) => state)).toEqual(["ok", "failed"]);
  });

  test("is never taken for an empty one, until it is forgotten", async () => {
    const { disk, host, bodies } = await twoDisks();
    await host.close();
    const backup = disk.clone();
    disk.erase("/b");
    const without = await open(disk, ["/a", "/b"]);
    await expectHalfDown(without, bodies);
    expect([disk.names("/b"), (await without.status()).problems]).toEqual([
      [],
      [expect.stringContaining("/b is missing")],
    ]);
    await expect(without.recover({ forget_disk: "/b" })).rejects.toThrow("--accept-loss");
    await expect(without.recover({ forget_disk: "/a", accept_loss: true })).rejects.toThrow("in use");
    expect((await without.recover({ forget_disk: "/b", accept_loss: true })).ok).toBe(true);
    await without.close();
    const withOld = disk.clone();
    for (const path of backup.paths("/b")) withOld.overwrite(path, backup.contents(path));
    await expect(open(withOld, ["/a", "/b"])).rejects.toThrow("forgotten");
    const renewed = await open(disk, ["/a", "/b"]);
    await balance(renewed);
    expect(await sharesOf(renewed)).toEqual([2, 2]);
  });

  test("is not a disk that has lost only its store file, nor another store", async () => {
    const { disk, host, bodies } = await twoDisks();
    await host.close();
    disk.erase("/b/store");
    await expect(open(disk, ["/b"])).rejects.toThrow("missing or damaged");
    await expectBodies(await open(disk, ["/a", "/b"]), bodies);
    await open(disk, ["/c"], { shape: { groups: 4, storeId: "77".repeat(16) } });
    await expect(open(disk, ["/a", "/b", "/c"])).rejects.toThrow("different stores");
  });
});

test("the reserve refuses blobs, and takes deletes", async () => {
  const disk = new CrashableDisk();
  const host = await open(disk, ["/a"], { reserveBytes: 100_000 });
  await host.put("a", "x");
  disk.capacityBytes = disk.usedBytes() + 100_000;
  await measureSpace(host.store);
  await expect((async () => host.put("b", "x"))()).rejects.toThrow("reserve");
  await host.delete("a");
});

test("a write that is still on its way to the disk counts against the room", async () => {
  const { store } = await open(new CrashableDisk(), ["/a"], { reserveBytes: 100_000 });
  const [drive] = store.drives.all;
  const { roomBytes } = drive;
  const address = store.locate(idOf(blobName("a")));
  const content = {
    body: Buffer.alloc(50_000),
    cookie: "",
    contentType: "a/b",
    headers: [],
    md5: "0".repeat(32),
    expiresMs: 0,
  };
  const writing = store.write([{ address, ...encodeNeedle(address.id, store.stamps.next(), content) }]);
  await measureSpace(store);
  expect(drive.roomBytes).toBeLessThan(roomBytes - 50_000);
  await writing;
  expect(drive.hot.lanes[0].unsyncedBytes).toBe(0);
});
