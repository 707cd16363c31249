import { describe, expect, test } from "bun:test";
import { stampCrc } from "../../engine/disk/checksums.ts";
import { RefusedError } from "../../engine/errors.ts";
import { filledHost, ONE_GROUP, readAll, snapshot, versionDirOf } from "../support/filled-host.ts";
import { openMemoryHost } from "../support/memory-host.ts";
import { Random } from "../support/random.ts";

const INDEX_FILES = ["needle_list", "needle_index", "layer_index", "bloom", "filenames", "attributes"];
const CHORES = { ageMs: 1e12 };

/** A stopped store with blobs in both tiers, and deletes from before and after its merge. */
async function stoppedStore() {
  const { disk, host, bodies } = await filledHost(60, { merged: false });
  await host.delete("blob-0");
  await host.merge();
  await host.delete("blob-1");
  await host.put("hot", "still hot");
  await host.close();
  return {
    disk,
    dir: versionDirOf(host),
    bodies: { ...bodies, "blob-0": undefined, "blob-1": undefined, hot: "still hot" },
  };
}

function eraseIndexes(disk) {
  for (const path of disk.paths("/data")) if (!/chunk\.|\.volume$/.test(path)) disk.erase(path);
}

function expectNoWrongAnswer(found, bodies) {
  for (const name of Object.keys(bodies)) expect([bodies[name], "DAMAGED"]).toContain(found[name]);
}

describe.each(["missing", "flipped", "cut short"])("a file that is %s", (harm) => {
  test.each([...INDEX_FILES, "../global_version"])(
    "%s is reported, gives no wrong answer, and is rebuilt",
    async (name) => {
      const { disk, dir, bodies } = await stoppedStore();
      const path = name.startsWith("..") ? "/data/groups/0/global_version" : `${dir}/${name}`;
      const middle = disk.contents(path).length >> 1;
      if (harm === "missing") disk.erase(path);
      else if (harm === "flipped") disk.flip(path, middle);
      else disk.overwrite(path, disk.contents(path).subarray(0, middle));

      const before = snapshot(disk);
      const reader = await openMemoryHost(disk, { ...ONE_GROUP, access: "read" });
      expectNoWrongAnswer(await readAll(reader, bodies), bodies);
      expect(await reader.verify()).toMatchObject({
        ok: false,
        damaged: [{ file: path.slice("/data/".length) }],
        lost: [],
      });
      expect((await reader.recover({ dry_run: true })).repairs).toHaveLength(1);
      await reader.close();
      expect(snapshot(disk)).toEqual(before);

      const host = await openMemoryHost(disk, ONE_GROUP);
      expect((await host.recover()).ok).toBe(true);
      expect(await readAll(host, bodies)).toEqual(bodies);
      expect(await host.names()).toHaveLength(59);
    },
  );
});

test("with nothing but volumes and chunks, every blob is back and no deleted one is", async () => {
  const { disk, bodies } = await stoppedStore();
  eraseIndexes(disk);
  const host = await openMemoryHost(disk, { access: "write", shape: { groups: undefined, chunks: undefined } });
  expect(await host.recover()).toMatchObject({ ok: true, found: { ok: false } });
  expect(await readAll(host, bodies)).toEqual(bodies);
});

test("with nothing but chunks, the rebuilt files are the same as the lost ones", async () => {
  const { disk, host } = await filledHost(60);
  await host.close();
  const before = snapshot(disk, "/data/groups");
  eraseIndexes(disk);
  const reopened = await openMemoryHost(disk, { ...ONE_GROUP, access: "write" });
  // The chunks do not say which format the store had, and only format 2 counts the buckets.
  await reopened.store.upgrade();
  await reopened.recover();
  expect(snapshot(disk, "/data/groups")).toEqual(before);
});

test("a running host rebuilds index files without being asked", async () => {
  const { disk, dir, bodies } = await stoppedStore();
  disk.erase(`${dir}/bloom`);
  const host = await openMemoryHost(disk, ONE_GROUP);
  expect([await host.get("blob-5"), await host.get("hot")]).toEqual(["DAMAGED", "still hot"]);
  await host.upkeep.runChores(CHORES);
  expect(await readAll(host, bodies)).toEqual(bodies);

  disk.flip(`${versionDirOf(host)}/filenames`, 100);
  await expect(host.names()).rejects.toThrow("checksum");
  await host.upkeep.runChores(CHORES);
  expect(await host.names()).toHaveLength(59);
});

describe("a lost chunk", () => {
  test.each([[[]], [["needle_list", "attributes"]]])("has its blobs named, also without %j", async (alsoLost) => {
    const { disk, dir, bodies } = await stoppedStore();
    const chunk = disk.contents(`${dir}/chunk.01`);
    const lost = Object.keys(bodies).filter((name) => bodies[name] && chunk.includes(bodies[name]));
    for (const name of ["chunk.01", ...alsoLost]) disk.erase(`${dir}/${name}`);
    const host = await openMemoryHost(disk, ONE_GROUP);
    const answer = await host.recover();
    expect(lost.length).toBeGreaterThan(5);
    expect([answer.ok, answer.gaps, answer.lost.map(({ name }) => name).sort()]).toEqual([false, [], lost.sort()]);
    const as = (value) => ({ ...bodies, ...Object.fromEntries(lost.map((name) => [name, value])) });
    expect(await readAll(host, bodies)).toEqual(as("DAMAGED"));

    expect((await host.recover({ accept_loss: true })).ok).toBe(true);
    expect(await readAll(host, bodies)).toEqual(as(undefined));
  });

  test("can still be put back from a backup after a recovery that could not save it", async () => {
    const { disk, dir, bodies } = await stoppedStore();
    const backup = disk.contents(`${dir}/chunk.01`);
    disk.erase(`${dir}/chunk.01`);
    const host = await openMemoryHost(disk, ONE_GROUP);
    expect(await host.recover()).toMatchObject({ ok: false, repairs: [] });
    disk.overwrite(`${dir}/chunk.01`, backup);
    expect([(await host.verify()).ok, await readAll(host, bodies)]).toEqual([true, bodies]);
  });
});

test("damage anywhere in a chunk, with every index file gone, is never taken for absence", async () => {
  const start = await stoppedStore();
  const random = new Random(5);
  let gaps = 0;
  for (let round = 0; round < 120; round++) {
    const disk = start.disk.clone();
    eraseIndexes(disk);
    const path = `${start.dir}/chunk.0${random.below(3)}`;
    const bytes = disk.contents(path);
    const at = random.below(bytes.length);
    const end = Math.min(bytes.length, at + random.pick([1, 4, 700]));
    disk.overwrite(path, random.chance(0.2) ? bytes.subarray(0, at) : bytes.fill(random.pick([0, 0xff]), at, end));

    const host = await openMemoryHost(disk, ONE_GROUP);
    gaps += (await host.recover()).gaps.length;
    const found = await readAll(host, start.bodies);
    expectNoWrongAnswer(found, start.bodies);
    const whole = Object.keys(found).filter((name) => found[name] === start.bodies[name]);
    expect(whole.length).toBeGreaterThan(30);

    // What is known to be lost stays known through merges, and through another loss of the index files.
    await host.merge({ force: true });
    await host.close();
    eraseIndexes(disk);
    const again = await openMemoryHost(disk, ONE_GROUP);
    await again.recover();
    expectNoWrongAnswer(await readAll(again, start.bodies), start.bodies);
  }
  expect(gaps).toBeGreaterThan(20);
});

test("a chunk stored as a blob gives no needles to a scan", async () => {
  const { disk, host, bodies } = await filledHost(9);
  await host.put("backup", disk.contents(disk.locate(bodies["blob-3"]).path));
  await host.delete("blob-3");
  await host.merge();
  await host.close();
  const { path, offset } = disk.locate("test\0backup\0");
  disk.flip(path, offset - 30);
  eraseIndexes(disk);
  const restarted = await openMemoryHost(disk, ONE_GROUP);
  await restarted.recover({ accept_loss: true });
  expect(await readAll(restarted, bodies)).toEqual({ ...bodies, "blob-3": undefined });
});

test("a group's directory that has gone is not taken for an empty one, and an older copy can be accepted", async () => {
  const { disk, host, bodies } = await filledHost(5);
  const backup = disk.paths("/data/groups").map((path) => [path, disk.contents(path)]);
  await host.put("later", "x");
  await host.merge();
  await host.close();
  disk.erase("/data/groups/0");
  let restarted = await openMemoryHost(disk, ONE_GROUP);
  await restarted.upkeep.runChores(CHORES);
  expect([await restarted.get("blob-1"), (await restarted.merge()).ok, (await restarted.recover()).ok]).toEqual([
    "DAMAGED",
    false,
    false,
  ]);
  await restarted.close();

  for (const [path, bytes] of backup) disk.overwrite(path, bytes);
  restarted = await openMemoryHost(disk, ONE_GROUP);
  expect(await restarted.get("later")).toBe("DAMAGED");
  expect((await restarted.recover({ accept_loss: true })).ok).toBe(true);
  expect(await readAll(restarted, { ...bodies, later: "" })).toEqual({ ...bodies, later: undefined });
});

test("a rotted last record of global_version does not cost the version", async () => {
  const { disk, host, bodies } = await filledHost(5);
  await host.put("later", "x");
  await host.merge();
  await host.close();
  disk.flip("/data/groups/0/global_version", 16 + 56 + 3);
  const restarted = await openMemoryHost(disk, ONE_GROUP);
  expect(await readAll(restarted, { ...bodies, later: "" })).toEqual({ ...bodies, later: "x" });
  expect((await restarted.verify()).ok).toBe(true);
});

test("damage that costs no blob is repaired, in a volume and in a chunk", async () => {
  const { disk, dir, bodies } = await stoppedStore();
  disk.flip(`${dir}/chunk.00`, 30);
  disk.flip(disk.locate("still hot").path, 20);
  const host = await openMemoryHost(disk, ONE_GROUP);
  expect(await host.recover()).toMatchObject({
    ok: true,
    found: { damaged: [{ volume: expect.any(Number) }, { group: 0 }], lost: [] },
  });
  expect(await readAll(host, bodies)).toEqual(bodies);
});

test("a missing volume has its blobs named", async () => {
  const { disk } = await stoppedStore();
  disk.erase(disk.locate("still hot").path);
  const host = await openMemoryHost(disk, ONE_GROUP);
  expect([await host.get("hot"), await host.get("blob-1")]).toEqual(["DAMAGED", undefined]);
  expect(await host.recover()).toMatchObject({ ok: false, lost: [{ name: "hot" }] });
  expect((await host.recover({ accept_loss: true })).ok).toBe(true);
});

test.each([/store$/, /\.volume$/, /global_version$/, /attributes$/])(
  "a %s file of an unknown format is refused",
  async (pattern) => {
    const { disk } = await stoppedStore();
    const path = disk.paths("/data").find((each) => pattern.test(each));
    const bytes = disk.contents(path);
    bytes.writeUInt32LE(99, 8);
    stampCrc(bytes.subarray(0, 16));
    disk.overwrite(path, bytes);
    const before = snapshot(disk);
    await expect(openMemoryHost(disk, ONE_GROUP)).rejects.toThrow(RefusedError);
    expect(snapshot(disk)).toEqual(before);
  },
);
