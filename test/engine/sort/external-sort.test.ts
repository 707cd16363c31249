import { expect, test } from "bun:test";
import fc from "fast-check";
import { DamageError } from "../../../engine/errors.ts";
import { ExternalSort } from "../../../engine/sort/external-sort.ts";
import { mergeSorted } from "../../../engine/sort/merge-sorted.ts";
import { valueIn } from "../../../engine/sort/records.ts";
import { CrashableDisk } from "../../support/crashable-disk.ts";

const collect = async (batches) => (await Array.fromAsync(batches)).flat();
const decode = (bytes, record, key) => ({ key, value: valueIn(bytes, record).toString() });
const ids = fc.uniqueArray(
  fc.uint8Array({ maxLength: 4 }).map((bytes) => Buffer.from(bytes).toString("latin1")),
  { maxLength: 900, size: "max" },
);

async function sortOn(disk, items, runBytes) {
  const sort = new ExternalSort({ disk: disk.mount(), dir: "", runBytes }, "runs");
  for (const id of items) {
    sort.records.add(id, Buffer.from(`of ${id}`));
    await sort.spillIfFull();
  }
  return sort;
}

test("a sort that spills gives what one in memory gives, twice", async () => {
  await fc.assert(
    fc.asyncProperty(ids, fc.integer({ min: 50, max: 25_000 }), async (items, runBytes) => {
      const sort = await sortOn(new CrashableDisk(), items, runBytes);
      const wanted = items.toSorted().map((key) => ({ key, value: `of ${key}` }));
      expect([await collect(sort.sorted(decode)), await collect(sort.sorted(decode))]).toEqual([wanted, wanted]);
    }),
    { numRuns: 30 },
  );
});

test("any damaged byte of a spill is a typed error", async () => {
  const disk = new CrashableDisk();
  const sort = await sortOn(disk, ["c", "a", "b", "d"], 40);
  for (let at = 16; at < disk.contents("/runs").length; at++) {
    disk.flip("/runs", at);
    await expect(collect(sort.sorted(decode))).rejects.toThrow(DamageError);
    disk.flip("/runs", at);
  }
});

test("of equal keys, a merge keeps that of the earliest stream", async () => {
  async function* stream(...items) {
    yield items;
  }
  const merged = mergeSorted([stream("b1", "c1"), stream(), stream("a3", "b3", "d3")], (item) => item[0]);
  expect(await collect(merged)).toEqual(["a3", "b1", "c1", "d3"]);
});
