import { expect, test } from "bun:test";
import { failuresLeft, Layout, mayDrop, refusalOf } from "../../../engine/warm/placement.ts";

const CODE = { data: 10, parity: 4 };

/** A letter for each host's zone. */
const spotsOf = (zones, disks = 1) =>
  [...zones].flatMap((zone, host) =>
    Array.from({ length: disks }, (_, disk) => ({
      site: { name: `h${host}`, zone, standing: "open" },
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
  expect([countsBy(even, ({ site }) => site.zone), countsBy(even, ({ site }) => site.name).at(-1)]).toEqual([
    [3, 3, 4, 4],
    2,
  ]);
  expect(countsBy(even, ({ site, disk }) => site.name + disk)).toHaveLength(14);
  expect(countsBy(placed(spotsOf("abbbbb")), ({ site }) => site.name)).toEqual([2, 2, 2, 2, 2, 4]);
  expect([4, 7, 14].map((hosts) => failuresLeft(CODE, "host", placed(spotsOf("a".repeat(hosts)))))).toEqual([1, 2, 4]);
});

test("many warm versions fill many hosts evenly", () => {
  const all = Array.from({ length: 1000 }, (_, id) => placed(spotsOf("a".repeat(40)), id)).flat();
  for (const count of countsBy(all, ({ site }) => site.name)) expect(count).toBeWithin(290, 410);
});

test("a code that could not survive one failure is refused, with one that would", () => {
  expect([4, 3, 2, 1].map((hosts) => refusalOf(CODE, "host", hosts))).toEqual([
    undefined,
    expect.stringContaining("--warm-code 4+2"),
    expect.stringContaining("--warm-code 2+2"),
    expect.stringContaining("No code"),
  ]);
});

test("a shard's copy is dropped only for one that is as safe", () => {
  const [a, b, c] = spotsOf("xyz");
  const dropsOf = (kept, copy = {}) =>
    mayDrop(
      { data: 4, parity: 2 },
      "host",
      { ...c, shard: 0, ...copy },
      kept.flatMap((spot, shard) => (spot ? [{ ...spot, shard }] : [])),
    );
  expect([dropsOf([a, a, b]), dropsOf([a, a, a]), dropsOf([undefined, a, b])]).toEqual([true, false, false]);
  expect(dropsOf([a, a, a], { isDamaged: true })).toBe(true);
});
