/** Which reads take the quick way, and that none of them counts a replica that it must not. */
import { expect } from "bun:test";
import { blobName } from "../../support/memory-host.ts";
import { callsIn, holdersOf, lose, scenario } from "../../support/staging.ts";

const [A, B, C] = [0, 1, 2];
const isCatchingUp = (call) => ["summaries", "summary", "hotPage", "needles"].includes(call);

/** The calls that reads have made while `action` ran. */
async function readCallsOf(cluster, action) {
  const calls = [];
  cluster.tap = (_, __, bytes) => void calls.push(...callsIn(bytes).filter((call) => /probe|read/i.test(call)));
  await action();
  cluster.tap = undefined;
  return calls.sort();
}

scenario("reads of unchanged blobs share one probe of one replica", {}, async (cluster) => {
  const names = ["a", "b", "c", "absent"];
  for (const name of names.slice(0, 3)) await cluster.hosts[A].put(name, name);
  await cluster.settle();
  const calls = await readCallsOf(cluster, async () =>
    expect(await Promise.all(names.map((name) => cluster.hosts[B].get(name)))).toEqual(["a", "b", "c", undefined]),
  );
  expect(calls).toEqual(["quickProbe"]);
});

scenario("a replica that has missed a write or a delete does not answer from its own copy", {}, async (cluster) => {
  for (const name of ["a", "b"]) await cluster.hosts[A].put(name, "old");
  await cluster.settle();
  lose(cluster, (_, to, call) => isCatchingUp(call) || (to === C && call === "write"));
  await cluster.hosts[A].put("a", "new");
  await cluster.hosts[A].delete("b");
  expect([await cluster.hosts[C].get("a"), await cluster.hosts[C].get("b")]).toEqual(["new", undefined]);
});

scenario("a host without the group takes the newer of two replicas", { size: 4 }, async (cluster) => {
  const holders = await holdersOf(cluster);
  const outsider = cluster.hosts.find((_, index) => !holders.includes(index));
  const names = Array.from({ length: 12 }, (_, at) => `n${at}`);
  for (const name of names) await outsider.put(name, "old");
  await cluster.settle();
  expect(await readCallsOf(cluster, () => outsider.get("n0"))).toEqual(["quickProbe", "quickRead"]);
  lose(cluster, (_, to, call) => isCatchingUp(call) || (to === holders[0] && call === "write"));
  for (const name of names) await outsider.put(name, "new");
  for (const name of names) expect(await outsider.get(name)).toBe("new");
});

scenario("a silent replica costs one read a moment, and the next ones nothing", {}, async (cluster) => {
  await cluster.hosts[A].put("a", "x");
  await cluster.settle();
  for (const silent of [B, C]) {
    lose(cluster, (_, to) => to === silent);
    const durations = [];
    for (let count = 0; count < 3; count++) {
      const startMs = cluster.time.nowMs;
      expect(await cluster.hosts[A].get("a")).toBe("x");
      durations.push(cluster.time.nowMs - startMs);
    }
    expect([durations[0] < 200, durations[1] < 40, durations[2] < 40]).toEqual([true, true, true]);
    cluster.tap = undefined;
    await cluster.time.sleep(10_000);
  }
});

scenario("a silent replica costs a host without the group only a moment too", { size: 4 }, async (cluster) => {
  const holders = await holdersOf(cluster);
  const outsider = cluster.hosts.find((_, index) => !holders.includes(index));
  await outsider.put("a", "x");
  await cluster.settle();
  for (const silent of holders) {
    lose(cluster, (_, to) => to === silent);
    const startMs = cluster.time.nowMs;
    expect(await outsider.get("a")).toBe("x");
    expect(cluster.time.nowMs - startMs).toBeLessThan(400);
    cluster.tap = undefined;
    await cluster.time.sleep(40_000);
  }
});

/** Whichever of the two the reader would ask first, the restored one is among these. */
for (const [reader, restored] of [
  [B, C],
  [C, B],
]) {
  scenario(
    `host ${restored}, restored from a backup, does not count for host ${reader} before their greetings`,
    {},
    async (cluster) => {
      await cluster.hosts[A].put("a", "old");
      await cluster.settle();
      const backup = cluster.slots[restored].disk.clone();
      lose(cluster, (_, to, call) => isCatchingUp(call) || (to === reader && call === "write"));
      await cluster.hosts[A].put("a", "new");
      await cluster.time.sleep(3000);
      cluster.crash(restored);
      cluster.slots[restored].disk = backup;
      const between = (from, to) => from === restored || to === restored;
      lose(cluster, (from, to, call) => isCatchingUp(call) || (between(from, to) && !call.startsWith("quick")));
      const starting = cluster.start(restored);
      await cluster.until(() => cluster.hosts[restored], "the start");
      for (let count = 0; count < 20; count++) {
        const found = await cluster.hosts[reader].read(blobName("a"), "all");
        expect(found.body.toString()).toBe("new");
        await cluster.time.sleep(200);
      }
      await starting;
    },
  );

  scenario(
    `host ${restored}, while it refills, does not count for host ${reader} or for itself`,
    {},
    async (cluster) => {
      await cluster.hosts[A].put("first", "x");
      await cluster.settle();
      const loses = (_, to, call) => isCatchingUp(call) || call === "fence" || (to === reader && call === "write");
      lose(cluster, loses);
      await cluster.hosts[A].put("a", "new");
      cluster.crash(restored);
      cluster.wipe(restored);
      await cluster.start(restored);
      await cluster.time.sleep(3000);
      expect([await cluster.hosts[reader].get("a"), await cluster.hosts[restored].get("a")]).toEqual(["new", "new"]);
    },
  );
}
