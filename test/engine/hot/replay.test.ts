import { expect, test } from "bun:test";
import { DamageError } from "../../../engine/errors.ts";
import { compact } from "../../../engine/hot/compaction.ts";
import { CrashableDisk, diskError } from "../../support/crashable-disk.ts";
import { filledHost, ONE_GROUP, readAll } from "../../support/filled-host.ts";
import { openMemoryHost } from "../../support/memory-host.ts";

const VOLUME = "/data/hash/0/00000001.volume";

test("a needle that a killed process left in the page cache is synced before anyone sees it", async () => {
  for (let seed = 0; seed < 20; seed++) {
    const disk = new CrashableDisk(seed);
    const host = await openMemoryHost(disk, ONE_GROUP);
    await host.put("first", "x");
    disk.intercept = (name) => name === "sync" && disk.kill();
    await host.put("unsynced", "seen").catch(() => {});
    // On a full disk the mark fails, and with it the sync that would follow.
    disk.intercept = (name, path) => {
      if (name === "write" && path === VOLUME) throw diskError("ENOSPC");
    };
    expect(await (await openMemoryHost(disk, ONE_GROUP)).get("unsynced")).toBe("seen");
    disk.cutPower();
    expect(await (await openMemoryHost(disk, ONE_GROUP)).get("unsynced")).toBe("seen");
  }
});

test("a torn tail is cut off for good, with the valid needles behind it", async () => {
  for (let seed = 0; seed < 20; seed++) {
    const disk = new CrashableDisk(seed);
    const host = await openMemoryHost(disk, ONE_GROUP);
    await host.put("first", "x");
    const wholeBytes = disk.contents(VOLUME).length;
    await Promise.all([host.put("torn", "-".repeat(900)), host.put("behind", "-".repeat(900))]);
    disk.kill();
    disk.flip(VOLUME, wholeBytes + 200);
    await openMemoryHost(disk, ONE_GROUP);
    disk.cutPower();
    expect(disk.contents(VOLUME).length).toBe(wholeBytes + 21);
  }
});

test("a volume that is overwritten from its first byte is damage, not a torn tail", async () => {
  const { disk, host } = await filledHost(3, { merged: false });
  await host.close();
  disk.overwrite(VOLUME, disk.contents(VOLUME).fill(0));
  disk.erase("/data/hash/index");
  expect(await (await openMemoryHost(disk, ONE_GROUP)).get("blob-1")).toBe("DAMAGED");
});

test("a valid needle of another blob in a needle's place is damage", async () => {
  const { disk, host } = await filledHost(0);
  await host.put("a", "first");
  const startOfB = disk.contents(VOLUME).length;
  await host.put("b", "other");
  const bytes = disk.contents(VOLUME);
  bytes.copy(bytes, 64, startOfB);
  disk.overwrite(VOLUME, bytes);
  expect(await host.get("a")).toBe("DAMAGED");
});

test("no volume is removed on the word of a broken index", async () => {
  const indexFiles = [];
  const { disk, host, bodies } = await filledHost(1, { merged: false, indexFiles });
  await host.store.hotOf(0).checkpoint();
  await host.store.hotOf(0).lanes[0].closeVolume();
  for (const [key, value] of indexFiles[0].records) if (key.includes("blob")) value.fill(1, 40, 44);
  // It is stored, and not counted, so its volume seems empty.
  await host.put("blob-0", bodies["blob-0"].replace("body", "next"));
  await expect(compact(host.store.hotOf(0), [host.store.hotOf(0).volumes.get(2)], async () => {})).rejects.toThrow(
    DamageError,
  );
  disk.kill();
  disk.erase("/data/hash/index");
  expect((await readAll(await openMemoryHost(disk, ONE_GROUP), bodies))["blob-0"]).toStartWith("<next");
});

test("a merge's commit is on disk when it returns", async () => {
  for (let seed = 0; seed < 20; seed++) {
    const disk = new CrashableDisk(seed);
    const host = await openMemoryHost(disk, ONE_GROUP);
    for (let merges = 1; merges <= 1 + (seed % 2); merges++) {
      await host.put("a", `${merges}`);
      await host.merge();
    }
    disk.cutPower();
    expect(disk.contents("/data/groups/0/global_version").length).toBe(16 + 56 * (1 + (seed % 2)));
  }
});

test.each([true, false])("a file is closed only after its read has ended (merged: %p)", async (merged) => {
  const { disk, host, bodies } = await filledHost(3, { merged });
  await host.get("blob-0");
  const resume = Promise.withResolvers();
  disk.intercept = () => {
    disk.intercept = undefined;
    return resume.promise;
  };
  const reading = host.get("blob-0");
  await Bun.sleep(0);
  const merging = host.merge({ force: true });
  await Bun.sleep(50);
  resume.resolve();
  expect([await reading, (await merging).ok]).toEqual([bodies["blob-0"], true]);
});
