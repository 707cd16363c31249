/** Plans for versions that span sites, from any state of the hosts: what a plan drops never makes the version less safe. */
import { expect, test } from "bun:test";
import fc from "fast-check";
import { BusyError } from "../../engine/errors.ts";
import { ShardMap } from "../../engine/warm/shard-map.ts";
import { planShards } from "../../recovery/warm/plan-shards.ts";

const VERSION = {
  group: 0,
  id: "0".repeat(24),
  data: 2,
  parity: 1,
  spansSites: true,
  unitBytes: 10,
  sizeBytes: 10,
  slots: 1,
};
const SHARDS = [0, 1, 2, 3, 4, 5, 6, 7, 8];
const siteOf = (host) => "abcd"[Math.floor(host / 3)];

/** Whether these shards give the stream, worked out without the product's code. */
function isEnough(shards) {
  const had = new Set(shards);
  for (const _ of SHARDS)
    for (const shard of SHARDS) {
      const count = (isAlike) => SHARDS.filter((other) => had.has(other) && isAlike(other)).length;
      if (
        count((other) => other % 3 === shard % 3) >= 2 ||
        count((other) => Math.floor(other / 3) === Math.floor(shard / 3)) >= 2
      )
        had.add(shard);
    }
  return had.size === 9;
}

/** Twelve hosts in four sites. `copies` are [shard, host]. */
async function mapOf(copies, down, leaving, givesUp = false) {
  const holders = Array.from({ length: 12 }, (_, host) => {
    const shards = copies.flatMap(([shard, own]) =>
      own === host ? [{ ...VERSION, shard, disk: 0, isDamaged: false }] : [],
    );
    const inventory = async () => {
      if (down.includes(host)) throw new BusyError("down");
      return { disks: [{ id: 0, capacityBytes: 1e9, roomBytes: 1e9 }], token: "", shards };
    };
    const name = String(host);
    return {
      id: name,
      name,
      site: siteOf(host),
      zone: name,
      host: { inventory },
      standing: leaving.includes(host) ? "leaving" : "open",
      isGivenUp: leaving.includes(host) && down.includes(host) && givesUp,
    };
  });
  const map = new ShardMap(
    { monotonicMs: () => 0 },
    { domain: "host", self: "0", site: "a", list: () => holders, groups: () => [0] },
  );
  await map.refresh();
  return map;
}

const survivedSites = (copies) =>
  [..."abcd"].filter((site) => isEnough(copies.flatMap(([shard, host]) => (siteOf(host) === site ? [] : [shard]))));

test("no plan leaves a version unable to outlive a site that it would have outlived, and plans end in a whole layout", async () => {
  const host = fc.nat(11);
  const some = fc.oneof(
    fc.uniqueArray(host, { maxLength: 2 }),
    fc.nat(3).map((site) => [0, 1, 2].map((at) => 3 * site + at)),
  );
  const strays = fc.array(fc.tuple(fc.nat(8), host), { maxLength: 4 });
  let drops = 0;
  await fc.assert(
    fc.asyncProperty(fc.subarray(SHARDS, { minLength: 7 }), strays, some, some, async (atHome, more, down, leaving) => {
      let copies = [
        ...new Map([...atHome.map((shard) => [shard, shard]), ...more].map((copy) => [String(copy), copy])).values(),
      ];
      for (const absent of [down, down, [], [], []]) {
        const { targets, spare } = planShards(await mapOf(copies, absent, leaving), VERSION, 0);
        const before = [...copies, ...targets.map(({ shard, spot }) => [shard, Number(spot.holder.id)])];
        copies = before.filter(
          ([shard, own]) => !spare.some((copy) => copy.shard === shard && copy.holder.id === String(own)),
        );
        drops += spare.length;
        expect(survivedSites(copies)).toEqual(survivedSites(before));
      }
      expect([survivedSites(copies).length, new Set(copies.map(([shard]) => shard)).size]).toEqual([4, 9]);
    }),
    { numRuns: Number(process.env.SEEDS ?? 1500), seed: 1 },
  );
  expect(drops).toBeGreaterThan(1000);
});

test("the part of a site that is down is not rebuilt in a fourth site, until its hosts are leaving", async () => {
  for (const spare of [0, 1, 2, 3]) {
    const copies = SHARDS.map((shard) => [shard, shard < 3 * spare ? shard : shard + 3]);
    for (const part of [0, 1, 2]) {
      const down = copies.slice(3 * part, 3 * part + 3).map(([, host]) => host);
      const sitesOfTargets = async (leaving) =>
        planShards(await mapOf(copies, down, leaving, true), VERSION, 0).targets.map(({ spot }) => spot.holder.site);
      expect([await sitesOfTargets([]), await sitesOfTargets(down)]).toEqual([[], Array(3).fill("abcd"[spare])]);
    }
  }
});

test("the part of a site that is down is not rebuilt in a fourth site that lacks only one host", async () => {
  for (const spare of [0, 1, 2, 3]) {
    const copies = SHARDS.map((shard) => [shard, shard < 3 * spare ? shard : shard + 3]);
    for (const part of [0, 1, 2]) {
      const down = copies.slice(3 * part, 3 * part + 3).map(([, host]) => host);
      expect(planShards(await mapOf(copies, [...down, 3 * spare], []), VERSION, 0).targets).toEqual([]);
    }
  }
});
