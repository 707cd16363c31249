/** The hot index in memory with its journal, and its moves to the database and back, on the crashable disk. */

import { describe, expect, test } from "bun:test";
import { measureSpace } from "../../../engine/drives/reserve.ts";
import { DamageError, DiskError } from "../../../engine/errors.ts";
import { switchingOpener } from "../../../engine/hot/index-files/switching-index-file.ts";
import { CHECKPOINT_KEY, encodeCheckpoint } from "../../../engine/hot/index-records.ts";
import { CrashableDisk, FAULTS } from "../../support/crashable-disk.ts";
import { FakeClock, openMemoryHost } from "../../support/memory-host.ts";
import { plainOpener } from "../../support/plain-index-file.ts";
import { Random } from "../../support/random.ts";
import { listOf, pairsOf } from "../../support/records.ts";

const DIR = "/data/hash/index";
const JOURNAL = `${DIR}/journal`;
const ROOMY = { indexMemoryBytes: 1e6 };

function openerOn(crashable, mostBytes) {
  const disk = crashable.mount();
  // These records are not entries, so the stand-in's check of them is left out.
  const database = plainOpener(disk, DIR, false, [], () => {});
  const home = { disk, clock: new FakeClock(), dataDir: "/data", readOnly: false, database };
  return switchingOpener({ ...home, mostMemoryBytes: () => mostBytes });
}

function newDisk(seed) {
  const disk = new CrashableDisk(seed);
  disk.overwrite("/data/hash/other", Buffer.from("x"));
  return disk;
}

/** Commits that first fill the index and then empty it, twice. */
function commitsOf(seed) {
  const random = new Random(seed);
  return Array.from({ length: 24 }, (_, commit) => {
    const isFilling = commit % 12 < 5;
    const changes = Array.from({ length: isFilling ? 12 : 60 }, () => [
      `\0${String.fromCharCode(random.below(3))}${random.below(30)}`,
      random.chance(isFilling ? 0.9 : 0.03) ? random.bytes(1 + random.below(120)) : undefined,
    ]);
    return [...changes, [CHECKPOINT_KEY, encodeCheckpoint({ commit, tallies: [] })]];
  });
}

function applied(records, changes) {
  return [...new Map([...records, ...changes])].filter(([, value]) => value).sort(([a], [b]) => (a < b ? -1 : 1));
}

const recordsIn = (file) => pairsOf(file.range("\0", `${CHECKPOINT_KEY}\0`, 1000));

test("the index moves to the database when it outgrows its memory, and back, and its journal stays short", async () => {
  const disk = newDisk();
  const file = await openerOn(disk, 2000).create();
  let records = [];
  const places = [];
  for (const changes of commitsOf(1)) {
    await file.commit(listOf(changes));
    records = applied(records, changes);
    expect(recordsIn(file)).toEqual(records);
    for (const [key] of changes) expect(file.get(key)).toEqual(new Map(records).get(key));
    if (places.at(-1) !== disk.names(DIR).join()) places.push(disk.names(DIR).join());
    if (places.at(-1) === "journal") expect(disk.contents(JOURNAL).length).toBeLessThan(2 * file.recordBytes + 500);
  }
  expect(places).toEqual(["journal", "data.mdb", "journal", "data.mdb", "journal"]);
});

describe.each(Object.keys(FAULTS))("after %s at any operation", (fault) => {
  test.each([2000, 20_000])(
    "an index of at most %i bytes has its last commit, or a failed one after it",
    async (most) => {
      let nth = 1;
      for (let seen = nth; seen >= nth; nth++) {
        const disk = newDisk(nth);
        const file = await openerOn(disk, most).create();
        const [first, ...commits] = commitsOf(nth % 4);
        await file.commit(listOf(first));
        let possible = [applied([], first)];
        let unsaved = [];
        seen = 0;
        disk.intercept = () => void (++seen === nth + 1 && FAULTS[fault](disk));
        for (const changes of commits) {
          // As the hot index does, a commit repeats the changes of those that failed.
          unsaved = [...unsaved, ...changes];
          possible.push(applied(possible[0], unsaved));
          const error = await file.commit(listOf(unsaved)).catch((thrown) => thrown);
          if (error) expect(error).toBeInstanceOf(DiskError);
          else [possible, unsaved] = [possible.slice(-1), []];
          if (seen > nth + 6 * (nth % 3) || (seen > nth && error?.code === "ENODEV")) break;
        }
        disk.capacityBytes = Number.POSITIVE_INFINITY;
        disk.cutPower();
        expect(possible).toContainEqual(recordsIn(await openerOn(disk, most).open()));
      }
      expect(nth).toBeGreaterThan(80);
    },
  );
});

test("a flipped bit anywhere gives damage, or in the last batch the commit before", async () => {
  const disk = newDisk();
  const file = await openerOn(disk, 1e6).create();
  const [first, second, third] = commitsOf(2);
  for (const changes of [first, second]) await file.commit(listOf(changes));
  const lastAt = disk.contents(JOURNAL).length;
  await file.commit(listOf(third));
  for (let at = 0; at < disk.contents(JOURNAL).length; at++) {
    const copy = disk.clone();
    copy.flip(JOURNAL, at, 1 << (at % 8));
    const opened = await openerOn(copy, 1e6).open();
    if (at < lastAt) expect(opened).toBeInstanceOf(DamageError);
    else expect(recordsIn(opened)).toEqual(applied(applied([], first), second));
  }
});

test("a start is right with every older state of the journal, also after merges have removed volumes", async () => {
  const disk = new CrashableDisk();
  const host = await openMemoryHost(disk, ROOMY);
  const [random, model, journals] = [new Random(3), new Map(), []];
  for (let step = 0; step < 60; step++) {
    const name = `n${random.below(12)}`;
    model.set(name, random.chance(0.2) ? undefined : `${step} `.repeat(200));
    await (model.get(name) ? host.put(name, model.get(name)) : host.delete(name));
    if (step % 25 === 24) await host.merge();
    await host.store.hotOf(0).checkpoint();
    journals.push(disk.contents(JOURNAL));
  }
  await host.close();
  for (const journal of journals) {
    const copy = disk.clone();
    copy.overwrite(JOURNAL, journal);
    const restarted = await openMemoryHost(copy, ROOMY);
    for (const [name, body] of model) expect(await restarted.get(name)).toBe(body);
    expect(await restarted.verify()).toMatchObject({ ok: true, damaged: [] });
  }
});

describe("an index that is not that of the volumes is rebuilt", () => {
  const names = Array.from({ length: 12 }, (_, at) => `n${at}`);
  async function fill(disk, options) {
    const host = await openMemoryHost(disk, options);
    for (const name of names) await host.put(name, name);
    await host.close();
  }
  async function expectRebuilt(disk, options, cause) {
    const host = await openMemoryHost(disk, options);
    expect(host.store.rebuiltAtStart.map(({ message }) => message)).toEqual([expect.stringContaining(cause)]);
    expect(await Promise.all(names.map((name) => host.get(name)))).toEqual(names);
  }

  test("if it is another disk's", async () => {
    const [disk, options] = [new CrashableDisk(), { ...ROOMY, dataDirs: ["/a", "/b"] }];
    await fill(disk, options);
    disk.overwrite("/b/hash/index/journal", disk.contents("/a/hash/index/journal"));
    await expectRebuilt(disk, options, "another disk");
  });

  test("if it knows an earlier volume with the same number", async () => {
    const [disk, options] = [new CrashableDisk(), { ...ROOMY, clock: new FakeClock() }];
    let host = await openMemoryHost(disk, options);
    await host.put("old", "old");
    await host.close();
    const old = disk.contents(JOURNAL);
    host = await openMemoryHost(disk, options);
    await host.merge();
    await host.close();
    disk.erase(DIR);
    await fill(disk, options);
    disk.overwrite(JOURNAL, old);
    await expectRebuilt(disk, options, "another volume");
  });
});

test("the reserve has room to write the journal anew, however long the names are", async () => {
  const disk = new CrashableDisk();
  const host = await openMemoryHost(disk, { ...ROOMY, reserveBytes: 0, shape: { groups: 64 } });
  const { hot } = host.store.drives.all[0];
  const putAll = async () => {
    for (let at = 0; at < 100; at++) {
      await host.put(`${at}`.padEnd(1000, "-"), "x");
      if (at % 20 === 19) await hot.checkpoint();
    }
  };
  await putAll();
  await measureSpace(host.store);
  const allowedBytes = disk.contents(JOURNAL).length + host.store.drives.all[0].reserveBytes;
  let mostBytes = 0;
  disk.intercept = () => {
    mostBytes = Math.max(
      mostBytes,
      disk.names(DIR).reduce((sum, name) => sum + disk.contents(`${DIR}/${name}`).length, 0),
    );
  };
  for (let round = 0; round < 4; round++) await putAll();
  expect(mostBytes).toBeGreaterThan(2 * hot.index.recordBytes);
  expect(mostBytes).toBeLessThan(allowedBytes);
});

test("verify finds a journal that rots while the host runs, and recover replaces it", async () => {
  const disk = new CrashableDisk();
  const host = await openMemoryHost(disk, ROOMY);
  await host.put("a", "body");
  await host.store.hotOf(0).checkpoint();
  disk.flip(JOURNAL, disk.contents(JOURNAL).length - 9);
  expect((await host.verify()).damaged).toMatchObject([{ file: "hash/index" }]);
  expect([(await host.recover()).ok, await host.get("a"), (await host.verify()).ok]).toEqual([true, "body", true]);
});

test("a store of format 1 has no journal until it is upgraded", async () => {
  const disk = new CrashableDisk();
  let host = await openMemoryHost(disk, { ...ROOMY, shape: { format: 1 } });
  await host.put("a", "old");
  await host.store.hotOf(0).checkpoint();
  expect(disk.names(DIR)).toEqual(["data.mdb"]);
  await host.store.upgrade();
  await host.store.hotOf(0).checkpoint();
  expect(disk.names(DIR)).toEqual(["journal"]);
  disk.cutPower();
  host = await openMemoryHost(disk, ROOMY);
  expect([host.store.rebuiltAtStart, await host.get("a")]).toEqual([[], "old"]);
});
