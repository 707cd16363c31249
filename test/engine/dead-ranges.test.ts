/** Listings seek past the deleted names that an earlier listing has passed, and still miss no live name. */
import { describe, expect, test } from "bun:test";
import { DEAD_RANGE_LIMITS } from "../../engine/dead-ranges/dead-ranges.ts";
import { listNeedles } from "../../engine/listing.ts";
import { ID_END } from "../../engine/needle/address.ts";
import { CrashableDisk } from "../support/crashable-disk.ts";
import { countNamesRead, numbered, pageOf, writeAll } from "../support/listings.ts";
import { openMemoryHost } from "../support/memory-host.ts";
import { Random } from "../support/random.ts";

const ROOMY = {
  deadRangeLimits: DEAD_RANGE_LIMITS,
  volumeBytes: 1e7,
  checkpointEntries: 500,
  sortRunBytes: 1e7,
  runFanout: 8,
};
const EVERYTHING = { startId: "", endId: ID_END };
/** A page of 10 takes a batch of 256 names, and each stream reads a little ahead. */
const FEW_NAMES = 1200;

/** A host with the names `q/0` to `q/5999`, of which the first 4,000 are deleted. */
async function hostWithDeletes(where, options) {
  const host = await openMemoryHost(new CrashableDisk(), { ...ROOMY, ...options });
  await writeAll(host, numbered("q/", 0, 6000), "x");
  await host.merge();
  await writeAll(host, numbered("q/", 0, 4000), undefined);
  if (where === "in a run") await host.addRuns();
  return host;
}

describe.each(["hot", "in a run"])("tombstones that are %s", (where) => {
  test("are read by the first listing only", async () => {
    const host = await hostWithDeletes(where);
    const list = async () => expect(await pageOf(host, { limit: 10 })).toEqual(numbered("q/", 4000, 4010));
    expect(await countNamesRead(list)).toBeGreaterThan(8000);
    expect(await countNamesRead(list)).toBeLessThan(FEW_NAMES);
  });

  test("do not slow a queue that takes from its head and adds to its tail", async () => {
    const host = await hostWithDeletes(where);
    await pageOf(host, { limit: 10 });
    for (let head = 4000; head < 5500; head += 100) {
      const list = async () => expect(await pageOf(host, { limit: 100 })).toEqual(numbered("q/", head, head + 100));
      expect(await countNamesRead(list)).toBeLessThan(2 * FEW_NAMES);
      await writeAll(host, numbered("q/", head, head + 100), undefined);
      await writeAll(host, numbered("q/", head + 2000, head + 2100), "x");
    }
  });

  test("of a whole folder do not slow the listing of its parent", async () => {
    const host = await hostWithDeletes(where);
    await writeAll(host, numbered("q/", 4000, 6000), undefined);
    await writeAll(host, ["p/1", "r/1"], "x");
    const list = async () => expect(await pageOf(host, { delimiter: "/" })).toEqual(["p/", "r/"]);
    await list();
    expect(await countNamesRead(list)).toBeLessThan(50);
  });

  test("stay passed when names among them are written again", async () => {
    const host = await hostWithDeletes(where);
    await pageOf(host, { limit: 10 });
    const again = numbered("q/", 0, 4000).filter((_, at) => at % 100 === 50);
    await writeAll(host, again, "x");
    const list = async () => expect(await pageOf(host, { limit: 41 })).toEqual([...again, "q/04000"]);
    expect(await countNamesRead(list)).toBeLessThan(FEW_NAMES);
  });
});

test("a merge of one group costs one more walk of that group alone", async () => {
  const host = await hostWithDeletes("hot", { shape: { groups: 4 } });
  const list = async () => expect(await pageOf(host, { limit: 10 })).toEqual(numbered("q/", 4000, 4010));
  await list();
  await host.topology.merge(0, { isForced: false, isUnattended: true, keepsRuns: true }, {});
  expect(await countNamesRead(list)).toBeWithin(1800, 2200 + FEW_NAMES);
  expect(await countNamesRead(list)).toBeLessThan(FEW_NAMES);
});

test("a drained queue that gets more names than a range can note keeps its deleted part", async () => {
  const deadRangeLimits = { fewestNames: 128, mostRanges: 4, mostWrittenBytes: 2000 };
  const host = await hostWithDeletes("hot", { deadRangeLimits });
  await writeAll(host, numbered("q/", 4000, 6000), undefined);
  expect(await pageOf(host)).toEqual([]);
  await writeAll(host, numbered("q/", 6000, 6300), "x");
  const list = async () => expect(await pageOf(host)).toEqual(numbered("q/", 6000, 6300));
  expect(await countNamesRead(list)).toBeLessThan(FEW_NAMES);
  expect(host.store.deadRanges.overlapping(EVERYTHING)[0].written.size).toBeLessThan(40);
});

test("the range that was used longest ago is forgotten first", async () => {
  const deadRangeLimits = { fewestNames: 1, mostRanges: 2, mostWrittenBytes: 2000 };
  const host = await openMemoryHost(new CrashableDisk(), { deadRangeLimits });
  await writeAll(host, ["a/1", "b/1", "c/1"], undefined);
  for (const prefix of ["a/", "b/", "a/", "c/"]) await pageOf(host, { prefix });
  expect(host.store.deadRanges.overlapping(EVERYTHING).map(({ startId }) => startId)).toEqual(["test\0a/", "test\0c/"]);
});

test("a name that is written behind a listing's back is in the next listing", async () => {
  const host = await hostWithDeletes("hot");
  const listing = listNeedles(host.store, host.store.groups, EVERYTHING, 10, { usesDeadRanges: true });
  await listing.next();
  await host.put("q/00007", "x");
  await Array.fromAsync(listing);
  expect(await pageOf(host, { limit: 2 })).toEqual(["q/00007", "q/04000"]);
});

test("a name that is written and merged between two listings is in the second", async () => {
  const host = await hostWithDeletes("hot");
  await pageOf(host, { limit: 2 });
  await host.put("q/00007", "x");
  await host.addRuns();
  expect(await pageOf(host, { limit: 2 })).toEqual(["q/00007", "q/04000"]);
});

test("a name that only the rebuild of the hot index has entered is listed", async () => {
  const host = await hostWithDeletes("hot");
  const { store } = host;
  await host.put("q/00007", "x");
  const { group, id } = store.locate("test\0q/00007\0");
  const { index } = store.hotOf(group);
  const entry = index.get(group, id);
  // The index has gone back to a tombstone, as a stale page would.
  index.replace(group, id, entry, { ...entry, flags: 1 });
  expect(await pageOf(host, { limit: 1 })).toEqual(["q/04000"]);
  await store.rebuildIndex(store.drives.all);
  expect(await pageOf(host, { limit: 1 })).toEqual(["q/00007"]);
});

const SEEDS = Array.from({ length: Number(process.env.SEEDS ?? 12) }, (_, seed) => seed);

test.each(SEEDS)("listings agree with a model through writes, merges and other listings, seed %i", async (seed) => {
  const random = new Random(seed);
  const host = await openMemoryHost(new CrashableDisk(), {
    ...ROOMY,
    checkpointEntries: 100,
    shape: { groups: 3 },
    deadRangeLimits: {
      fewestNames: random.pick([1, 3, 20]),
      mostRanges: random.pick([2, 50]),
      mostWrittenBytes: random.pick([100, 1000, 1e6]),
    },
  });
  const { store } = host;
  const names = [..."abcd"].flatMap((folder) => numbered(`${folder}/`, 0, 200));
  const live = new Set();
  const write = async (count, body) => {
    const first = random.below(names.length);
    const chosen = names.slice(first, first + 1 + random.below(count));
    await writeAll(host, chosen, body);
    for (const name of chosen) live[body ? "add" : "delete"](name);
  };
  /** Listings that are left open between their batches. */
  const open = [];
  const steps = [
    () => write(3, "x"),
    () => write(3, "x"),
    () => write(60, "x"),
    () => write(400, undefined),
    () => write(40, undefined),
    () => {
      const range = { startId: `test\0${random.pick(names)}`, endId: ID_END };
      open.push(listNeedles(store, store.groups, random.pick([range, EVERYTHING]), 1, { usesDeadRanges: true }));
      return open.at(-1).next();
    },
    () => random.pick(open)?.next(),
    () => open.shift()?.return(),
    async () => {
      if (random.chance(0.6)) return;
      for (const listing of open.splice(0)) await Array.fromAsync(listing);
      const order = { isForced: false, isUnattended: true, keepsRuns: random.chance(0.8) };
      await (random.chance(0.1)
        ? store.rebuildIndex(store.drives.all)
        : host.topology.merge(random.below(3), order, {}));
    },
  ];
  for (let step = 0; step < 300; step++) {
    await random.pick(steps)();
    if (random.chance(0.5)) continue;
    const [prefix, delimiter] = [random.pick(["", "", "b/", "c/001"]), random.pick(["", "", "/"])];
    const [after, limit] = [delimiter || random.chance(0.5) ? "" : random.pick(names), random.pick([1, 5, 1000])];
    const entries = names
      .filter((name) => live.has(name) && name.startsWith(prefix) && name > after)
      .map((name) => (delimiter && !prefix ? name.slice(0, 2) : name));
    expect(await pageOf(host, { prefix, delimiter, after, limit })).toEqual([...new Set(entries)].slice(0, limit));
  }
});
