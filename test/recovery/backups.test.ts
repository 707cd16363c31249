/** Nothing that a host does by itself, or on a plain `recover`, may spoil a file that is put back later. */
import { expect, test } from "bun:test";
import { diskError } from "../support/crashable-disk.ts";
import { filledHost, ONE_GROUP, readAll, versionDirOf } from "../support/filled-host.ts";
import { openMemoryHost } from "../support/memory-host.ts";

const EAGER = { ageMs: 1, needles: 1 };

function takeAway(disk, dir) {
  const files = disk.paths(dir).map((path) => [path, disk.contents(path)]);
  disk.erase(dir);
  return () => {
    for (const [path, bytes] of files) disk.overwrite(path, bytes);
  };
}

test.each([
  ["a volume", false, (disk) => disk.locate("<body").path],
  ["a chunk", true, (disk) => disk.locate("<body").path],
  ["a version", true, (_, host) => versionDirOf(host)],
])("%s that is away stops merges, shows in the status, and is whole when it is back", async (_, merged, pathOf) => {
  const { disk, host, bodies } = await filledHost(20, { merged });
  const path = pathOf(disk, host);
  await host.close();
  const putBack = takeAway(disk, path);
  const without = await openMemoryHost(disk, ONE_GROUP);
  await without.put("meanwhile", "new");
  await without.upkeep.runChores(EAGER);
  expect([
    (await without.merge()).ok,
    (await without.recover()).ok,
    (await without.status()).problems.length > 0,
  ]).toEqual([false, false, true]);
  await without.close();

  putBack();
  const restored = await openMemoryHost(disk, ONE_GROUP);
  await restored.upkeep.runChores(EAGER);
  expect(await readAll(restored, { ...bodies, meanwhile: "" })).toEqual({ ...bodies, meanwhile: "new" });
  expect((await restored.verify()).ok).toBe(true);
});

test("a version that goes from under a running host is not given up by recover", async () => {
  const { disk, host, bodies } = await filledHost(20);
  await host.put("hot", "x");
  const putBack = takeAway(disk, versionDirOf(host));
  expect((await host.recover()).ok).toBe(false);
  await host.close();
  putBack();
  expect(await readAll(await openMemoryHost(disk, ONE_GROUP), bodies)).toEqual(bodies);
});

test("a chunk from a backup still fits after the index files have been rebuilt without it", async () => {
  const { disk, host, bodies } = await filledHost(20);
  await host.put("hot", "x");
  await host.close();
  const putBack = takeAway(disk, `${versionDirOf(host)}/chunk.01`);
  disk.erase(`${versionDirOf(host)}/bloom`);
  const without = await openMemoryHost(disk, ONE_GROUP);
  await without.recover();
  await without.close();
  putBack();
  const restored = await openMemoryHost(disk, ONE_GROUP);
  expect([(await restored.recover()).ok, await readAll(restored, bodies)]).toEqual([true, bodies]);
});

test("an older version that is put beside one with losses is left there", async () => {
  const { disk, host, bodies } = await filledHost(5);
  const oldDir = versionDirOf(host);
  const backup = disk.paths(oldDir).map((path) => [path, disk.contents(path)]);
  const { path, offset } = disk.locate(bodies["blob-1"]);
  disk.flip(path, offset);
  await host.put("later", "x");
  await host.merge();
  await host.close();
  for (const [each, bytes] of backup) disk.overwrite(each, bytes);
  await openMemoryHost(disk, ONE_GROUP);
  expect(disk.paths(oldDir)).toHaveLength(backup.length);
});

test("a volume with a gap can be put back", async () => {
  const { disk, host, bodies } = await filledHost(20, { merged: false });
  await host.close();
  const { path } = disk.locate("<body");
  const backup = disk.contents(path);
  disk.overwrite(path, disk.contents(path).fill(0, 2000, 4000));
  disk.erase("/data/hash/index");
  const restarted = await openMemoryHost(disk, ONE_GROUP);
  await restarted.upkeep.runChores(EAGER);
  disk.overwrite(path, backup);
  expect([(await restarted.recover()).ok, await readAll(restarted, bodies)]).toEqual([true, bodies]);
});

test("nameless losses in a chunk are recorded only when someone asks", async () => {
  const { disk, host, bodies } = await filledHost(20);
  await host.close();
  const { path, offset } = disk.locate("test\0blob-7\0");
  disk.flip(path, offset);
  for (const name of ["attributes", "filenames"]) disk.erase(`${versionDirOf(host)}/${name}`);
  const restarted = await openMemoryHost(disk, ONE_GROUP);
  await restarted.upkeep.runChores(EAGER);
  expect([(await restarted.merge()).ok, await restarted.get("blob-1")]).toEqual([false, "DAMAGED"]);
  expect((await restarted.recover()).gaps).toHaveLength(1);
  expect(await readAll(restarted, bodies)).toEqual({ ...bodies, "blob-7": "DAMAGED" });
});

test("accepting one group's loss leaves the other groups of its volume alone", async () => {
  const shape = { groups: 2, lanes: 1 };
  const { disk, host, bodies } = await filledHost(10, { merged: false, shape });
  await host.close();
  const putBack = takeAway(disk, disk.locate("<body").path);
  const without = await openMemoryHost(disk, { shape });
  await without.recover({ group: 0, accept_loss: true });
  putBack();
  const kept = Object.entries(bodies).map(([name, body]) => [
    name,
    without.store.locate(`test\0${name}\0`).group === 1 ? body : undefined,
  ]);
  expect(await readAll(without, bodies)).toEqual(Object.fromEntries(kept));
});

test.each(["bloom", "needle_index", "attributes", "global_version", "store"])(
  "a bad sector in %s is damage to that file alone",
  async (name) => {
    const { disk, host, bodies } = await filledHost(5);
    await host.close();
    const bad = disk.paths("/data").find((path) => path.endsWith(`/${name}`));
    disk.intercept = (operation, path, target) => {
      if (operation === "read" && path === bad) throw diskError("EIO");
      // A new file has other sectors.
      if (operation === "rename" && bad.startsWith(target)) disk.intercept = undefined;
    };
    const restarted = await openMemoryHost(disk, ONE_GROUP);
    expect([(await restarted.recover()).ok, await readAll(restarted, bodies)]).toEqual([true, bodies]);
  },
);
