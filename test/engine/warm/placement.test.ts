import { expect, test } from "bun:test";
import { failuresLeft, Layout, mayDrop, refusalOf } from "../../../engine/warm/placement.ts";

const CODE = { data: 10, parity: 4 };

/** A letter for each host's zone. */
const spotsOf = (zones, disks = 1) =>
  [...zones].flatMap((zone, host) =>
    Array.from({ length: disks }, (_, disk) => ({
      holder: { id: `h${host}`, name: `h${host}`, zone, standing: "open" },
      disk,
      capacityBytes: 1e12,
    })),
  );

function placed(spots, id = "a") {
  const layout = new Layout({ group: 0, id, ...CODE }, "host");
  for (const shard of layout.spots.keys()) layout.place(shard, spots);
  return layout.spots.map((spot, shard) => ({ ...spot, shard }));
}

const countsBy = (spots, keyOf) => Array.from(Map.groupBy(spots, keyOf).values(), ({ length }) => length).sort();

test("shards spread over zones, then hosts, then disks, and no host gets more than it may lose", () => {
  const even = placed(spotsOf("aabbccdd", 3));
  expect([countsBy(even, ({ holder }) => holder.zone), countsBy(even, ({ holder }) => holder.name).at(-1)]).toEqual([
    [3, 3, 4, 4],
    2,
  ]);
  expect(countsBy(even, ({ holder, disk }) => holder.name + disk)).toHaveLength(14);
  expect(countsBy(placed(spotsOf("abbbbb")), ({ holder }) => holder.name)).toEqual([2, 2, 2, 2, 2, 4]);
  expect([4, 7, 14].map((hosts) => failuresLeft(CODE, "host", placed(spotsOf("a".repeat(hosts)))))).toEqual([1, 2, 4]);
});

test("many warm versions fill many hosts evenly", () => {
  const all = Array.from({ length: 1000 }, (_, id) => placed(spotsOf("a".repeat(40)), id)).flat();
  for (const count of countsBy(all, ({ holder }) => holder.name)) expect(count).toBeWithin(290, 410);
});

test("a code that could not survive one failure is refused, with one that would", () => {
  expect([4, 3, 2, 1].map((hosts) => refusalOf(CODE, "host", hosts))).toEqual([
    undefined,
    expect.stringContaining("--warm-code 4+2"),
    expect.stringContaining("--warm-code 2+2"),
    expect.stringContaining("Every code needs at least 2"),
  ]);
});

test("a valid copy is dropped only while all shards are kept, and its own safely", () => {
  const [a, b, c, d] = spotsOf("wxyz");
  const drops = (spots, isDamaged) => {
    const kept = spots.flatMap((spot, shard) => (spot ? [{ ...spot, shard }] : []));
    return mayDrop({ data: 2, parity: 2 }, "host", { ...d, shard: 0, isDamaged }, kept);
  };
  const cases = [
    [a, a, b, c],
    [a, a, a, b],
    [a, null, b, c],
    [null, a, b, c],
  ];
  expect(cases.map((spots) => drops(spots, false))).toEqual([true, false, false, false]);
  expect(cases.map((spots) => drops(spots, true))).toEqual([true, true, true, false]);
});

test("a shard leaves a crowded host only for one that can be lost", () => {
  const [a, b, c] = spotsOf("xyz");
  a.holder.standing = "leaving";
  const layout = new Layout({ group: 0, id: "a", data: 2, parity: 1 }, "host");
  for (const [shard, spot] of [a, a, b].entries()) layout.place(shard, [spot]);
  expect([layout.move(0, [b]), layout.move(0, [b, c]), layout.spots]).toEqual([false, true, [c, a, b]]);
});
