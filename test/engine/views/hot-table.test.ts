import { expect, test } from "bun:test";
import { HotTable } from "../../../engine/views/hot-table.ts";
import { Random } from "../../support/random.ts";

const entryAt = (random) => ({
  stamp: random.hex(24),
  flags: random.below(2),
  volume: random.below(1000),
  offsetBytes: random.below(2 ** 31),
  needleBytes: random.below(2 ** 25),
});

test.each([1, 2, 3, 4])("a reader finds what a map has, while the table grows, fills and empties, seed %i", (seed) => {
  const random = new Random(seed);
  const table = HotTable.create(300, seed);
  const reader = new HotTable(table.memory);
  const groups = [new Map(), new Map(), new Map()];
  for (let step = 0; step < 6000; step++) {
    const [group, id] = [random.below(3), `n${random.below(150)}`];
    const next = random.chance(step % 3000 < 2000 ? 0.9 : 0.1) ? entryAt(random) : undefined;
    const isFull = groups.reduce((count, { size }) => count + size, 0) === 300;
    const fits = !next || groups[group].has(id) || !isFull;
    expect(table.replace(group, id, groups[group].get(id), next)).toBe(fits);
    if (fits) groups[group][next ? "set" : "delete"](id, next);
    if (step % 1700 === 1699) {
      table.clear(group);
      groups[group].clear();
    }
    for (const [own, entries] of step % 100 === 0 ? groups.entries() : []) {
      const ids = Array.from({ length: 150 }, (_, at) => `n${at}`);
      const placeOf = (id, { flags, ...rest }) => ({ id, ...rest, isTombstone: flags === 1 });
      expect(ids.map((id) => reader.find(own, id))).toEqual(
        ids.map((id) => entries.get(id) && placeOf(id, entries.get(id))),
      );
    }
  }
});

test("a reader that the writer overtakes at any of its loads sees the entry before or after the change", () => {
  const load = Atomics.load;
  const random = new Random(1);
  let overtaken = 0;
  for (let round = 0; round < 400; round++) {
    const table = HotTable.create(1000, round);
    // One more entry makes the table grow, which moves them all.
    const entries = Array.from({ length: 51 }, () => entryAt(random));
    for (const [at, entry] of entries.entries()) table.replace(0, `n${at}`, undefined, entry);
    const reader = new HotTable(table.memory);
    const before = reader.find(0, "n0");
    const change = random.pick([
      () => table.replace(0, "n0", entries[0], entryAt(random)),
      () => table.replace(0, "another", undefined, entryAt(random)),
      () => entries.every((entry, at) => at === 0 || table.replace(0, `n${at}`, entry, undefined)),
    ]);
    let loadsLeft = 1 + random.below(12);
    Atomics.load = (...words) => {
      if (--loadsLeft === 0) overtaken += Number(change());
      return load(...words);
    };
    let found;
    try {
      found = reader.find(0, "n0");
    } finally {
      Atomics.load = load;
    }
    expect([before, reader.find(0, "n0")]).toContainEqual(found);
  }
  expect(overtaken).toBeGreaterThan(300);
});
