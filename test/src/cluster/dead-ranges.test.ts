/** Replicas leave the tombstones in their dead ranges out of a listing, although a replica that is behind must be outvoted. */
import { expect } from "bun:test";
import { DEAD_RANGE_LIMITS } from "../../../engine/dead-ranges/dead-ranges.ts";
import { decodeMessage } from "../../../src/cluster/wire/message.ts";
import { countNamesRead, numbered, pageOf, writeAll } from "../../support/listings.ts";
import { Random } from "../../support/random.ts";
import { callsIn, lose, scenario } from "../../support/staging.ts";

const [A, B, C] = [0, 1, 2];
const isAntiEntropy = (call) => call === "summaries";

/** Lists through one host with one other, while no replica catches up. */
function pageFrom(cluster, through, other, query) {
  lose(cluster, (_, to, call) => (call === "list" && to !== other) || isAntiEntropy(call));
  return pageOf(cluster.hosts[through], query);
}

function writeWithout(cluster, left, names, body) {
  lose(cluster, (_, to, call) => (call === "write" && to === left) || isAntiEntropy(call));
  return writeAll(cluster.hosts[(left + 1) % 3], names, body);
}

scenario("hot tombstones are read and sent for the first listing only", { groups: 2 }, async (cluster) => {
  const roomy = { volumeBytes: 1e7, checkpointEntries: 1e4, deadRangeLimits: DEAD_RANGE_LIMITS };
  for (const index of [A, B, C]) {
    await cluster.stop(index);
    await cluster.start(index, roomy);
  }
  await cluster.settle();
  await writeAll(cluster.hosts[A], numbered("q/", 0, 3000), undefined);
  await writeAll(cluster.hosts[A], numbered("q/", 3000, 3020), "x");
  await cluster.settle();
  const list = async () => expect(await pageOf(cluster.hosts[A], { limit: 10 })).toEqual(numbered("q/", 3000, 3010));
  expect(await countNamesRead(list)).toBeGreaterThan(6000);
  await cluster.time.sleep(100);
  const calls = [];
  cluster.tap = (_, to, bytes) => void (to === B && calls.push(...callsIn(bytes)));
  expect(await countNamesRead(list)).toBeLessThan(3 * (20 + DEAD_RANGE_LIMITS.fewestNames));
  expect(calls.filter((call) => call === "list")).toHaveLength(1);
});

scenario("a tombstone in a dead range still outvotes a replica that has missed it", {}, async (cluster) => {
  await writeAll(cluster.hosts[A], ["a", "b", "c", "d", "e"], "x");
  await cluster.settle();
  await writeAll(cluster.hosts[A], ["a", "c"], undefined);
  await writeWithout(cluster, C, ["b", "d"], undefined);
  expect(await pageFrom(cluster, A, B)).toEqual(["e"]);
  expect(await pageFrom(cluster, A, C)).toEqual(["e"]);
  expect(await pageFrom(cluster, C, B, { limit: 1 })).toEqual(["e"]);
});

scenario("a tombstone outvotes it too after older ones have extended its range", {}, async (cluster) => {
  await writeAll(cluster.hosts[A], ["a", "c"], "x");
  await cluster.hosts[A].delete("b");
  await cluster.hosts[A].put("a", "y");
  await cluster.settle();
  await writeWithout(cluster, C, ["a"], undefined);
  expect(await pageFrom(cluster, A, B, { prefix: "a" })).toEqual([]);
  expect(await pageFrom(cluster, A, B)).toEqual(["c"]);
  expect(await pageFrom(cluster, A, C)).toEqual(["c"]);
});

scenario("a write that a replica has missed is listed in spite of its dead range", {}, async (cluster) => {
  await writeWithout(cluster, C, ["b"], "x");
  await writeAll(cluster.hosts[A], ["a", "c"], undefined);
  await cluster.time.sleep(100);
  for (const _ of [1, 2]) expect(await pageFrom(cluster, C, A)).toEqual(["b"]);
});

scenario("a write that is newer than a range's tombstones needs no second call", {}, async (cluster) => {
  await writeAll(cluster.hosts[A], ["a", "c"], undefined);
  await cluster.settle();
  await pageFrom(cluster, C, A);
  await writeWithout(cluster, C, ["b"], "x");
  const terms = [];
  const listing = pageFrom(cluster, C, A);
  const { tap } = cluster;
  cluster.tap = (from, to, bytes) => {
    for (const { method, body } of decodeMessage(Buffer.from(bytes)).items)
      if (to === A && method === "list") terms.push(body.mayOmit);
    return tap(from, to, bytes);
  };
  expect(await listing).toEqual(["b"]);
  expect(terms).toEqual([true]);
});

scenario("a name that arrives in an adopted version is listed", {}, async (cluster) => {
  await writeAll(cluster.hosts[A], ["a", "c"], undefined);
  await cluster.settle();
  for (const through of [A, B, C]) await pageOf(cluster.hosts[through]);
  cluster.isolate(C);
  await cluster.hosts[A].put("b", "x");
  await cluster.hosts[A].addRuns();
  cluster.blocked.clear();
  await cluster.settle();
  expect(await pageFrom(cluster, C, A)).toEqual(["b"]);
});

for (const seed of [1, 2, 3, 4]) {
  scenario(`any majority lists what a model does, seed ${seed}`, { groups: 2 }, async (cluster) => {
    const random = new Random(seed);
    const names = [..."abcd"].flatMap((folder) => numbered(`${folder}/`, 0, 6));
    const live = new Set();
    for (let round = 0; round < 40; round++) {
      const [first, body] = [random.below(names.length), random.pick(["x", undefined])];
      const chosen = names.slice(first, first + 1 + random.below(body ? 4 : 10));
      await writeWithout(cluster, random.below(3), chosen, body);
      for (const name of chosen) live[body ? "add" : "delete"](name);
      for (let count = 0; count < 3; count++) {
        const [through, delimiter, limit] = [random.below(3), random.pick(["", "/"]), random.pick([1, 3, 100])];
        const entries = names.filter((name) => live.has(name)).map((name) => (delimiter ? name.slice(0, 2) : name));
        const page = await pageFrom(cluster, through, (through + 1 + random.below(2)) % 3, { delimiter, limit });
        expect(page).toEqual([...new Set(entries)].slice(0, limit));
      }
      if (random.chance(0.85)) continue;
      cluster.tap = undefined;
      await cluster.time.sleep(10_000);
      if (random.chance(0.5)) await cluster.hosts[A].addRuns();
    }
  });
}
