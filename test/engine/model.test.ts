import { expect, test } from "bun:test";
import { StoreError } from "../../engine/errors.ts";
import { reclaim } from "../../engine/space.ts";
import { CrashableDisk } from "../support/crashable-disk.ts";
import { FakeClock, openMemoryHost } from "../support/memory-host.ts";
import { freshBody, Model } from "../support/model.ts";
import { Random } from "../support/random.ts";

const SEEDS = Number(process.env.SEEDS ?? 40);
const NAMES = ["a", "a/", "a/b", "A", "a\0", "a\0b", "é", "e\u0301", "\uffff", "😀", "x".repeat(1024)];
for (let at = 0; at < 25; at++) NAMES.push(`photo-${at}`);

/** Writers, merges, compaction and checkpoints run side by side, until a crash or their end. */
async function runRound(random, host, model, disk) {
  const writer = async (own) => {
    for (let count = random.below(8); count > 0; count--) {
      const pairs = Array.from({ length: 1 + random.below(3) }, () => [
        random.pick(own),
        random.chance(0.3) ? undefined : freshBody(random.below(1500)),
      ]);
      if (!(await model.write(host, [...new Map(pairs)]))) return;
      const [name, body] = pairs.at(-1);
      expect(await host.get(name)).toBe(body);
    }
  };
  const chores = [
    () => host.merge({ force: random.chance(0.3) }),
    () => host.merge({ group: random.below(2) }),
    ...Array(6).fill(() => host.addRuns()),
    () => host.store.upkeep.run(() => reclaim(host.store, true)),
    () => host.store.hotOf(0).checkpoint(),
    () => host.store.hotOf(0).tick(),
    () => host.names(),
  ];
  const crashAt = random.chance(0.5) ? disk.operations + random.below(300) : 0;
  disk.intercept = () => disk.operations === crashAt && (random.chance(0.7) ? disk.cutPower() : disk.kill());
  const writers = [0, 1, 2].map((share) => writer(NAMES.filter((_, at) => at % 3 === share)));
  const results = await Promise.allSettled([...writers, random.pick(chores)(), random.pick(chores)()]);
  for (const { status, reason } of results) {
    if (status === "rejected" && !(reason instanceof StoreError && !disk.intercept)) throw reason;
  }
  const hasCrashed = disk.intercept === undefined;
  disk.intercept = undefined;
  return hasCrashed;
}

test.each(Array.from({ length: SEEDS }, (_, seed) => seed))(
  "a random life agrees with the model, seed %i",
  async (seed) => {
    const random = new Random(seed);
    const disk = new CrashableDisk(seed);
    const clock = new FakeClock();
    const model = new Model();
    let host = await openMemoryHost(disk, { clock, compresses: true });
    for (let round = 0; round < 30; round++) {
      clock.timeMs += random.pick([0, 1, 10_000, -3_600_000]);
      const hasCrashed = await runRound(random, host, model, disk);
      if (hasCrashed || random.chance(0.1)) {
        if (!hasCrashed) await host.close();
        if (random.chance(0.2)) disk.erase("/data/hash/index");
        host = await openMemoryHost(disk, { clock, compresses: true });
      }
      await model.check(host, `round ${round}`);
    }
    await host.merge();
    const status = await host.status();
    expect(status).toMatchObject({ hot_blobs: 0, volumes: 0, merged_blobs: await model.check(host), problems: [] });
    expect((await host.verify()).ok).toBe(true);
  },
);
