/** Nothing is destroyed or frozen on one clock's word. */
import { describe, expect, test } from "bun:test";
import { timeMsOf } from "../../../engine/needle/stamp.ts";
import { DAY_MS } from "../../../src/blobs/lifecycle.ts";
import { CrashableDisk } from "../../support/crashable-disk.ts";
import { BUCKET, blobName, FakeClock, openMemoryHost } from "../../support/memory-host.ts";
import { QUIET_POLICY } from "../../support/simulated-cluster.ts";
import { holdersOf, lose, scenario, untilHealthy, YEAR_MS } from "../../support/staging.ts";

const DESCRIPTION = {
  cookie: "",
  contentType: "text/plain",
  headers: [],
  md5: "0".repeat(32),
  partCount: 1,
  blobBytes: 5,
};
const timeOf = async (host, name) => timeMsOf((await host.read(blobName(name), "none")).head.summary.stamp);

/** One of each thing that time can destroy. The result gives those that are still there. */
async function fill(host) {
  const { uploads } = host.large;
  const expiresMs = host.store.time.expiryOf(YEAR_MS);
  await host.put("ruled", "x");
  await host.put("ttl", "x", { expiresMs });
  await host.buckets.set(BUCKET, "lifecycle", {
    document: "",
    rules: [{ isEnabled: true, prefix: "ruled", days: 365 }],
  });
  const [large, open] = await Promise.all(
    ["large", "open"].map((name) => uploads.begin(host.blobs.locate(blobName(name)), true, {})),
  );
  const part = await uploads.putPart(large, 1, [Buffer.from("bytes")], (written) => written);
  await uploads.complete(large, [part], { ...DESCRIPTION, expiresMs });
  return async (reader) => {
    const manifest = await reader.blobs.read(reader.blobs.locate(blobName("large")), "all");
    const there = {
      ruled: await reader.get("ruled"),
      ttl: await reader.get("ttl"),
      large: manifest && (await Array.fromAsync(reader.large.bytesOf(manifest)).catch(() => undefined)),
      open: await reader.large.uploads.notesOf(open).catch(() => undefined),
    };
    return Object.keys(there).filter((name) => there[name]);
  };
}
const ALL = ["ruled", "ttl", "large", "open"];

describe("in a cluster", () => {
  const options = { policy: { ...QUIET_POLICY, ageMs: DAY_MS, abandonAfterMs: 7 * DAY_MS } };

  for (const isThirdDown of [false, true])
    scenario(
      `a leader ten years ahead destroys nothing, and is named (third host down: ${isThirdDown})`,
      options,
      async (cluster) => {
        const [leader, second, third] = await holdersOf(cluster);
        const left = await fill(cluster.hosts[second]);
        if (isThirdDown) for (const index of [third, leader, second]) await cluster.stop(index);
        cluster.slots[leader].skewMs = 10 * YEAR_MS;
        if (isThirdDown) await Promise.all([leader, second].map((index) => cluster.start(index)));
        await cluster.time.sleep(25_000);
        await cluster.hosts[leader].merge();
        expect(await left(cluster.hosts[leader])).toEqual(ALL);
        const { health, problems } = await cluster.hosts[second].status();
        expect([health, problems.join()]).toEqual([
          "degraded",
          expect.stringContaining(`${cluster.slots[leader].url} is 10 years ahead`),
        ]);
      },
    );

  scenario(
    "two clocks of five that are ahead destroy nothing, even where they are a group's majority",
    { ...options, size: 5 },
    async (cluster) => {
      const holders = await holdersOf(cluster);
      const left = await fill(cluster.hosts[0]);
      const others = [0, 1, 2, 3, 4].filter((index) => !holders.slice(0, 2).includes(index));
      for (const index of [0, 1, 2, 3, 4]) await cluster.stop(index);
      for (const index of holders.slice(0, 2)) cluster.slots[index].skewMs = 10 * YEAR_MS;
      await Promise.all(holders.slice(0, 2).map((index) => cluster.start(index)));
      await cluster.time.sleep(25_000);
      await cluster.hosts[holders[0]].merge();
      for (const index of holders) cluster.slots[index].skewMs = 0;
      for (const index of others) await cluster.start(index);
      await cluster.time.sleep(2000);
      expect(await left(cluster.hosts[0])).toEqual(ALL);
    },
  );

  scenario("what a majority's time has passed does go", options, async (cluster) => {
    const left = await fill(cluster.hosts[0]);
    for (const index of [1, 2]) cluster.slots[index].skewMs = 2 * YEAR_MS;
    await cluster.time.sleep(25_000);
    await cluster.hosts[0].merge();
    for (const slot of cluster.slots) slot.skewMs = 0;
    await cluster.time.sleep(2000);
    expect(await left(cluster.hosts[0])).toEqual([]);
  });

  for (const years of [10, -10])
    scenario(
      `a write through a host that starts ${years} years off has the right time and life`,
      {},
      async (cluster) => {
        await cluster.hosts[1].put("before", "x");
        await cluster.stop(0);
        await cluster.time.sleep(600_000);
        cluster.slots[0].skewMs = years * YEAR_MS;
        const { promise, resolve } = Promise.withResolvers();
        cluster.tap = (from) => (from === 0 ? promise : undefined);
        void cluster.start(0);
        await cluster.time.sleep(300);
        const writing = cluster.hosts[0].put("a", "x");
        resolve();
        await writing;
        await cluster.hosts[1].put("b", "x");
        const times = [
          await timeOf(cluster.hosts[2], "a"),
          await timeOf(cluster.hosts[2], "b"),
          cluster.hosts[0].store.time.expiryOf(0),
        ];
        for (const timeMs of times) expect(timeMs - cluster.time.nowMs).toBeWithin(-5000, 5000);
      },
    );

  scenario(
    "an emptied host whose clock is behind counts its first TTL from the cluster's time",
    {},
    async (cluster) => {
      cluster.wipe(0);
      cluster.slots[0].skewMs = -10 * YEAR_MS;
      const release = cluster.holdBack((from, to) => from === 0 || to === 0);
      void cluster.start(0);
      await cluster.time.sleep(300);
      const { blobs } = cluster.hosts[0];
      const expiry = blobs.learnTime().then(() => blobs.time.expiryOf(YEAR_MS));
      release();
      expect((await expiry) - cluster.time.nowMs - YEAR_MS).toBeWithin(-5000, 5000);
    },
  );

  scenario(
    "a host that starts with a clock that is ahead hides no blob from its first requests",
    {},
    async (cluster) => {
      await cluster.hosts[1].put("a", "x", { expiresMs: cluster.time.nowMs + YEAR_MS });
      await cluster.settle();
      await cluster.stop(0);
      cluster.slots[0].skewMs = 10 * YEAR_MS;
      const release = cluster.holdBack((from, _, method) => from === 0 && method === "ping");
      await cluster.start(0);
      const answers = Promise.all([cluster.hosts[0].get("a"), cluster.hosts[0].names()]);
      await cluster.time.sleep(300);
      release();
      expect(await answers).toEqual(["x", ["a"]]);
    },
  );

  scenario("a wrong clock that has lost its only witness stamps no write unchecked", {}, async (cluster) => {
    await cluster.hosts[1].put("before", "x");
    await cluster.stop(0);
    await cluster.stop(2);
    cluster.slots[0].skewMs = 10 * YEAR_MS;
    await cluster.start(0);
    await cluster.hosts[0].put("a", "x");
    await cluster.stop(1);
    await cluster.time.sleep(10_000);
    cluster.slots[0].skewMs = 2 * YEAR_MS;
    await cluster.hosts[0].put("b", "x").catch(() => {});
    await cluster.start(1);
    await cluster.time.sleep(2000);
    await cluster.hosts[0].put("c", "x");
    expect((await timeOf(cluster.hosts[1], "c")) - cluster.time.nowMs).toBeWithin(-5000, 5000);
  });

  scenario("the first verdict after a host's return knows its clock", {}, async (cluster) => {
    await cluster.stop(0);
    await cluster.time.sleep(10_000);
    cluster.slots[0].skewMs = 10 * YEAR_MS;
    lose(cluster, (from, to, call) => from === 1 && to === 0 && call === "ping");
    await cluster.start(0);
    for (let look = 0; look < 20; look++) {
      await cluster.time.sleep(100);
      expect((await cluster.hosts[1].status()).health).toBe("degraded");
    }
  });

  scenario("a host that is cut off keeps the cluster's time when its own clock jumps", {}, async (cluster) => {
    await cluster.time.sleep(2000);
    cluster.isolate(0);
    await cluster.time.sleep(30_000);
    cluster.slots[0].skewMs = 10 * YEAR_MS;
    const { time } = cluster.hosts[0].store;
    expect([Math.abs(time.nowMs() - cluster.time.nowMs) < 5000, time.reachedMs()]).toEqual([true, 0]);
  });

  scenario("a rule that is due expires its blobs behind the fence of a cancelled merge", {}, async (cluster) => {
    const [host] = cluster.hosts;
    await host.put("old", "x");
    await cluster.settle();
    const cancelling = new AbortController();
    lose(cluster, (_, __, call) => call === "pull" && cancelling.abort());
    expect(await host.operations.merge({}, { signal: cancelling.signal }).catch(({ name }) => name)).toBe(
      "CancelledError",
    );
    await cluster.time.sleep(3000);
    expect(host.store.fenceOf(0) > host.store.stateOf(0).cut).toBe(true);
    await host.buckets.set(BUCKET, "lifecycle", { document: "", rules: [{ isEnabled: true, prefix: "", dateMs: 1 }] });
    await cluster.time.sleep(20_000);
    expect(await host.get("old")).toBeUndefined();
    await untilHealthy(cluster);
  });

  scenario("one round of the sweep that a hung disk holds up does not put off the next", {}, async (cluster) => {
    const [host] = cluster.hosts;
    await host.put("first", "x");
    await host.buckets.set(BUCKET, "lifecycle", { document: "", rules: [{ isEnabled: true, prefix: "", dateMs: 1 }] });
    await cluster.time.sleep(13_000);
    const hang = cluster.time.sleep(8000);
    for (const { disk } of cluster.slots) disk.intercept = (name) => (name === "sync" ? hang : undefined);
    await cluster.time.sleep(10_000);
    await host.put("second", "x");
    await cluster.time.sleep(20_000);
    expect(await host.names()).toEqual([]);
  });

  scenario("an expiry behind a fence does not undo a write that the fence had not reached", {}, async (cluster) => {
    const [a, b, c] = cluster.hosts;
    await a.put("a", "old");
    await cluster.settle();
    const { summary } = (await a.read(blobName("a"), "none")).head;
    const cut = a.store.stamps.next().replace(/^.{12}/, (cluster.time.nowMs + 30_000).toString(16).padStart(12, "0"));
    // Only two replicas are fenced, and a client's write from before that is on one of them and on its way to the third.
    const gate = Promise.withResolvers();
    cluster.tap = (from, to, bytes) => {
      const text = Buffer.from(bytes).toString("latin1");
      if (text.includes("hotPage") || (from === 1 && to === 0 && text.includes("write"))) return new Promise(() => {});
      if (from === 1 && to === 2 && text.includes("write")) return gate.promise;
      if (from === 0 && to === 1 && text.includes("probe")) return cluster.time.sleep(300);
      if (from === 0 && to === 2 && text.includes("fence")) return new Promise(() => {});
    };
    const writing = b.put("a", "new");
    await cluster.time.sleep(100);
    for (const host of [a, b]) await host.store.fence(0, cut);
    await a.blobs.deleteExactly(summary);
    gate.resolve();
    await writing;
    cluster.tap = undefined;
    expect(await c.get("a")).toBe("new");
  });
});

describe("a standalone host", () => {
  class LeapingClock extends FakeClock {
    leapMs = 0;
    nowMs = () => this.timeMs + this.leapMs;
    monotonicMs = () => this.timeMs;
  }

  for (const restarts of [false, true])
    test(`destroys nothing for an hour after a leap, and says why (across a restart: ${restarts})`, async () => {
      const [disk, clock] = [new CrashableDisk(), new LeapingClock()];
      let host = await openMemoryHost(disk, { clock });
      const left = await fill(host);
      await host.store.ownTime.keep();
      clock.leapMs = 10 * YEAR_MS;
      for (let count = restarts ? 2 : 0; count > 0; count--) {
        await host.store.ownTime.keep();
        await host.close();
        host = await openMemoryHost(disk, { clock });
      }
      await host.merge();
      clock.timeMs += 59 * 60_000;
      await host.merge();
      expect(await host.status()).toMatchObject({
        health: "degraded",
        problems: [expect.stringContaining("10 years past")],
      });
      clock.leapMs = 0;
      expect([await left(host), (await host.status()).health]).toEqual([ALL, "healthy"]);
    });

  test("remembers the operator's word across a restart", async () => {
    const [disk, clock] = [new CrashableDisk(), new LeapingClock()];
    let host = await openMemoryHost(disk, { clock });
    clock.leapMs = 10 * YEAR_MS;
    await host.merge({ trust_clock: true });
    await host.store.ownTime.keep();
    clock.leapMs = 0;
    await host.merge({ trust_clock: true });
    await host.close();
    host = await openMemoryHost(disk, { clock });
    expect(host.store.ownTime.leap).toBeUndefined();
  });

  test.each(["an hour", "the operator's word"])("believes its clock after %s", async (how) => {
    const clock = new LeapingClock();
    const host = await openMemoryHost(new CrashableDisk(), { clock });
    const left = await fill(host);
    clock.leapMs = 10 * YEAR_MS;
    await host.store.ownTime.keep();
    if (how === "an hour") clock.timeMs += 3600_000;
    await host.merge({ trust_clock: how !== "an hour" });
    clock.leapMs = 0;
    expect(await left(host)).toEqual(["open"]);
  });

  test("does not shorten a blob's life while its clock has leapt back", async () => {
    const clock = new LeapingClock();
    const host = await openMemoryHost(new CrashableDisk(), { clock });
    clock.leapMs = -10 * YEAR_MS;
    expect(host.store.time.expiryOf(1000)).toBe(clock.timeMs + 1000);
  });
});
