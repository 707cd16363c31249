import { expect, test } from "bun:test";
import { reclaim } from "../../../engine/space.ts";
import { CrashableDisk } from "../../support/crashable-disk.ts";
import { openMemoryHost } from "../../support/memory-host.ts";

const OPTIONS = { shape: { groups: 1, lanes: 1 }, volumeBytes: 1_000_000 };
const VOLUME = "/data/hash/0/00000001.volume";
const big = (letter) => letter.repeat(20_000);

async function punch({ store, clock }) {
  for (const _ of [1, 2]) {
    await store.upkeep.run(() => reclaim(store, false));
    clock.timeMs += 2000;
  }
}

test("a dead needle is punched, and is no damage, with the index or without it", async () => {
  for (let seed = 0; seed < 20; seed++) {
    const disk = new CrashableDisk(seed);
    const host = await openMemoryHost(disk, OPTIONS);
    await host.put("live", big("l").repeat(3));
    // The last batch, which only a mark can vouch for.
    await Promise.all([host.put("dead", big("d")), host.put("behind", "b")]);
    await Promise.all([host.put("last", big("o")), host.put("dead", "new"), host.put("last", "newer")]);
    await punch(host);
    expect([disk.contents(VOLUME).includes("d".repeat(8192)), (await host.verify()).ok]).toEqual([false, true]);
    disk.cutPower();
    if (seed % 2) disk.erase("/data/hash/index");
    const logged = [];
    const next = await openMemoryHost(disk, { ...OPTIONS, logged });
    expect(await Promise.all(["dead", "behind", "last"].map((name) => next.get(name)))).toEqual(["new", "b", "newer"]);
    expect([(await next.verify()).ok, logged.filter(({ fault }) => fault)]).toEqual([true, []]);
  }
});

test("the mark that vouches for a needle is synced before the needle is punched", async () => {
  const disk = new CrashableDisk();
  const host = await openMemoryHost(disk, OPTIONS);
  await host.put("live", big("l").repeat(3));
  await host.put("dead", big("d"));
  await host.delete("dead");
  const calls = [];
  disk.intercept = (name, path) => void (path === VOLUME && calls.push(name));
  await punch(host);
  expect(calls.slice(0, calls.indexOf("punch"))).toContain("sync");
});

test("zeros in a live needle are damage, to verify and to the scrub", async () => {
  const disk = new CrashableDisk();
  const host = await openMemoryHost(disk, OPTIONS);
  await host.put("live", big("l"));
  await host.put("after", "x");
  disk.overwrite(VOLUME, disk.contents(VOLUME).fill(0, 4096, 16384));
  expect(await host.verify()).toMatchObject({
    ok: false,
    lost: [{ name: "live" }],
    damaged: [{ file: "hash/0/00000001.volume" }],
  });
  await host.upkeep.runScrub({ scrubEveryMs: 0 });
  expect([...host.topology.suspects]).toEqual([0]);
});

test("a read that began before the delete ends before the hole is made", async () => {
  const disk = new CrashableDisk();
  const host = await openMemoryHost(disk, OPTIONS);
  await host.put("live", big("l").repeat(3));
  await host.put("a", big("a"));
  const [reached, release] = [Promise.withResolvers(), Promise.withResolvers()];
  disk.intercept = (name, path) => {
    if (name !== "read" || path !== VOLUME) return;
    reached.resolve();
    return release.promise;
  };
  const reading = host.blobs.read(host.blobs.locate({ bucket: "test", name: "a", alt: "" }), "all");
  await reached.promise;
  await host.delete("a");
  const punching = punch(host);
  await Bun.sleep(20);
  release.resolve();
  await punching;
  expect(String((await reading).body)).toBe(big("a"));
});
