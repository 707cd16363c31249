import { expect, test } from "bun:test";
import { Throttle } from "../../../engine/hot/throttle.ts";
import { reclaim } from "../../../engine/space.ts";
import { Merger } from "../../../src/host/upkeep/merger.ts";
import { CrashableDisk } from "../../support/crashable-disk.ts";
import { blobName, contentOf, FakeClock, openMemoryHost } from "../../support/memory-host.ts";

test("writes that outrun the hot index wait for it, and are not refused", async () => {
  const disk = new CrashableDisk();
  const host = await openMemoryHost(disk, { volumeBytes: 1e7 });
  const batchOf = (batch) =>
    Array.from({ length: 500 }, (_, at) => ({ name: blobName(`${batch}-${at}`), content: contentOf("x") }));
  let mostPending = 0;
  // Nothing calls `tick`, so only the writes themselves can have the index written.
  for (let batch = 0; batch < 8; batch++) {
    await host.write(batchOf(batch));
    mostPending = Math.max(mostPending, host.store.hotOf(0).index.pendingCount);
  }
  expect([mostPending, (await host.status()).hot_blobs]).toEqual([1000, 4000]);
});

/** A throttle whose hot count the test sets. `waitOf` gives how long one write waits, and `onNap` runs at each of its naps. */
function throttled() {
  const state = { hot: 0, onNap() {} };
  const clock = new FakeClock();
  const nap = async (ms) => {
    await clock.sleep(ms);
    state.onNap();
  };
  const throttle = new Throttle({ monotonicMs: () => clock.timeMs, sleep: nap }, () => state.hot);
  const waitOf = async (hot, mostWaitMs = 20_000) => {
    state.hot = hot;
    clock.timeMs += 10;
    const startMs = clock.timeMs;
    await throttle.admit(1000, mostWaitMs);
    return Math.round(clock.timeMs - startMs);
  };
  return { state, clock, throttle, waitOf };
}

test("writes are slowed by degrees as the hot tier fills, and only while merges run", async () => {
  const { clock, throttle, waitOf } = throttled();
  const waits = [await waitOf(900_000)];
  await throttle.during(async () => {
    for (const hot of [400_000, 427_000, 445_000, 900_000]) waits.push(await waitOf(hot));
  });
  clock.timeMs += 5000;
  expect([...waits, await waitOf(900_000)]).toEqual([0, 0, 32, 250, 4000, 0]);
});

test("a slowed write goes on as soon as a merge has made room, or at its limit, and leaves no debt", async () => {
  const { state, throttle, waitOf } = throttled();
  await throttle.during(async () => {
    expect([await waitOf(900_000, 2000), await waitOf(445_000)]).toEqual([2000, 250]);
    state.onNap = () => Object.assign(state, { hot: 0 });
    expect(await waitOf(900_000)).toBe(100);
  });
});

test.each([
  [{}, 2, true],
  [{ needles: 1e6 }, 2, false],
  [{}, 1, false],
])("with the policy %j in format %i, a compaction slows writes: %p", async (pace, format, slows) => {
  const { store, topology } = await openMemoryHost(new CrashableDisk());
  store.throttle = new Throttle({ monotonicMs: () => 1, sleep: () => new Promise(() => {}) }, () => 900_000);
  const isSlowed = () => store.throttle.admit(1000, 2000) !== undefined;
  const seen = [];
  const claim = store.upkeep.runFor.bind(store.upkeep);
  store.upkeep.runFor = (...given) => {
    seen.push(isSlowed());
    return claim(...given);
  };
  const passes = [];
  const loops = { spawn: (_, pass) => passes.push(pass()) };
  new Merger(store, { format, blobs: topology.blobs }, loops, (_, chore) => chore()).start({ ageMs: 1e9, ...pace });
  await Promise.all(passes);
  // It found nothing to compact, so the writes after it go at full speed.
  expect([...seen, isSlowed()]).toEqual([slows, false]);
});

test("a volume that merges are emptying is compacted only once they have stopped", async () => {
  const host = await openMemoryHost(new CrashableDisk(), { shape: { groups: 8, lanes: 1 }, volumeBytes: 1e7 });
  const { store } = host;
  for (let at = 0; at < 80; at++) await host.put(`n${at}`, "body");
  await store.hotOf(0).lanes[0].closeVolume();
  for (let group = 0; group < 6; group++) await host.topology.merge(group, { keepsRuns: true }, {});
  const compacted = [await reclaim(store, false)];
  host.clock.timeMs += 120_000;
  expect([...compacted, await reclaim(store, false)]).toEqual([0, 1]);
});

test("a compaction reads a volume with many live needles from front to back first", async () => {
  const disk = new CrashableDisk();
  const host = await openMemoryHost(disk, { shape: { groups: 1, lanes: 1 }, volumeBytes: 1e8 });
  for (let at = 0; at < 11; at++) await host.put(`n${at % 5}`, Buffer.alloc(1e6));
  const offsets = [];
  disk.intercept = (name, path, range) =>
    void (name === "read" && path.endsWith(".volume") && offsets.push(range.offset));
  expect(await reclaim(host.store, true)).toBe(1);
  expect(offsets.slice(0, 3)).toEqual([0, 4 * 2 ** 20, 8 * 2 ** 20]);
});
