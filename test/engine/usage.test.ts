/** Each bucket's counts against a model, through writes, merges, cooling and restarts. */
import { expect, test } from "bun:test";
import { MOST_COUNTED_BUCKETS, RowSums } from "../../engine/usage/usage-rows.ts";
import { CrashableDisk } from "../support/crashable-disk.ts";
import { contentOf, FakeClock, openMemoryHost } from "../support/memory-host.ts";
import { Random } from "../support/random.ts";

const SEEDS = Number(process.env.SEEDS ?? 12);
const DAY_MS = 86_400_000;
const BUCKETS = ["aaa", "aaa.b", "zzz"];
const DIRS = ["/a", "/b", "/c", "/d"];

/** Every blob that was written and not deleted, by its bucket, name and alternate key. */
class Blobs extends Map {
  async write(host, name, body, expiresMs = 0) {
    await host.write([{ name, content: body === undefined ? undefined : contentOf(body, { expiresMs }) }]);
    if (body === undefined) this.delete(JSON.stringify(name));
    else this.set(JSON.stringify(name), { bucket: name.bucket, bytes: body.length, expiresMs });
  }

  usage(nowMs) {
    const live = [...this.values()].filter(({ expiresMs }) => expiresMs === 0 || expiresMs > nowMs);
    return Object.fromEntries(
      Array.from(
        Map.groupBy(live, ({ bucket }) => bucket),
        ([bucket, own]) => [bucket, [own.length, own.reduce((sum, { bytes }) => sum + bytes, 0)]],
      ),
    );
  }
}

async function usageOf(host, names) {
  const { buckets, usage_incomplete } = await host.operations.usage(names);
  const held = buckets.filter(({ blobs }) => blobs > 0).map(({ name, blobs, bytes }) => [name, [blobs, bytes]]);
  return { ...Object.fromEntries(held), ...(usage_incomplete && { usage_incomplete }) };
}

test.each(Array.from({ length: SEEDS }, (_, seed) => seed))("the counts agree with a model, seed %i", async (seed) => {
  const random = new Random(seed);
  const disk = new CrashableDisk(seed);
  const clock = new FakeClock();
  const open = () => openMemoryHost(disk, { clock, compresses: true, dataDirs: DIRS });
  const model = new Blobs();
  let host = await open();
  const writer = async (bucket) => {
    for (let count = random.below(10); count > 0; count--) {
      const name = { bucket, name: `n${random.below(25)}`, alt: random.pick(["", "", "small"]) };
      const body = random.pick([undefined, undefined, "", "x", random.hex(random.below(900)), "=".repeat(9000)]);
      await model.write(host, name, body, random.chance(0.2) ? clock.timeMs + 60_000 : 0);
    }
  };
  const chores = [
    ...Array(5).fill(() => host.addRuns()),
    () => host.merge({ group: random.below(2) }),
    () => host.merge({ warm_after_ms: 3_600_000 }),
    () => host.buckets.list("", 10),
    () => usageOf(host),
  ];
  for (let round = 0; round < 25; round++) {
    await Promise.all([...BUCKETS.map(writer), random.pick(chores)(), random.pick(chores)(), usageOf(host)]);
    clock.timeMs += random.pick([0, 0, 1, DAY_MS / 8]);
    if (random.chance(0.15)) {
      if (random.chance(0.5)) await host.close();
      else disk.cutPower();
      if (random.chance(0.3)) disk.erase("/a/hash/index");
      host = await open();
    }
    if (random.chance(0.7))
      expect(await usageOf(host, random.pick([undefined, BUCKETS]))).toEqual(model.usage(clock.timeMs));
  }
  await host.merge();
  expect(await usageOf(host)).toEqual(model.usage(clock.timeMs));
});

test("hot needles of many pages are counted, and so are the merged blobs that they replace", async () => {
  const disk = new CrashableDisk(1);
  const tuning = { volumeBytes: 1e7, checkpointEntries: 1e4, sortRunBytes: 1e6, indexMemoryBytes: 1e7 };
  const host = await openMemoryHost(disk, tuning);
  const write = (step, body) =>
    host.write(
      Array.from({ length: 3000 / step }, (_, at) => ({
        name: { bucket: "many", name: `n${at * step}`, alt: "" },
        content: body && contentOf(body),
      })),
    );
  await write(1, "1");
  expect(await usageOf(host)).toEqual({ many: [3000, 3000] });
  await host.merge();
  await write(2, "22");
  await write(300, undefined);
  expect(await usageOf(host)).toEqual({ many: [2990, 4480] });
  await host.addRuns();
  expect(host.store.stateOf(0).version.facts.runs).toHaveLength(2);
  expect(await usageOf(host)).toEqual({ many: [2990, 4480] });
});

test("a version without counts makes the figures incomplete, until a merge that has nothing else to do", async () => {
  const host = await openMemoryHost(new CrashableDisk(1), { shape: { groups: 1, format: 1 } });
  await host.put("old", "12345");
  expect(await usageOf(host)).toEqual({ test: [1, 5] });
  await host.merge();
  expect(host.store.format).toBe(1);
  await host.operations.upgrade({});
  expect(await usageOf(host)).toEqual({ usage_incomplete: true });
  await host.merge();
  expect(await usageOf(host)).toEqual({ test: [1, 5] });
});

test("a version counts a bounded number of buckets, and never starts on a bucket of which it has missed blobs", () => {
  const sums = new RowSums(MOST_COUNTED_BUCKETS);
  for (let at = 0; at <= MOST_COUNTED_BUCKETS; at++) sums.add([`b${at}`, 0, 1, 1], 1);
  sums.add(["b0", 0, 1, 1], -1);
  const next = RowSums.startingFrom(sums.toUsage(0));
  next.add([`b${MOST_COUNTED_BUCKETS}`, 0, 1, 1], 1);
  const { rows, isPartial } = next.toUsage(0);
  expect([rows.length, isPartial]).toEqual([MOST_COUNTED_BUCKETS - 1, true]);
});
