/** Races around keys and shards, staged in the simulation. */
import { expect, test } from "bun:test";
import { SimulatedCluster } from "../../support/simulated-cluster.ts";
import { keyFilesOn, secretsOf } from "../../support/warm.ts";

const NAMES = Array.from({ length: 12 }, (_, at) => `n${at}`);
const bodyOf = (name) => name.repeat(200);

function cooled({ data = 2, parity = 1, ...options }, steps) {
  return SimulatedCluster.run(1, { groups: 1, warm: { code: { data, parity } }, ...options }, async (cluster) => {
    for (const name of NAMES) await cluster.hosts[0].put(name, bodyOf(name));
    await cluster.time.sleep(1000);
    await cluster.hosts[0].merge({ warm_after_ms: 1 });
    await cluster.time.sleep(15_000);
    await steps(cluster);
  });
}

const keysOf = (cluster, name) => cluster.slots.map(({ disk }) => secretsOf(keyFilesOn(disk), name).length);
const shardsOn = (disk) => disk.paths().filter((path) => path.endsWith(".shard"));
const readAll = (host, names = NAMES) => Promise.all(names.map((name) => host.get(name)));

test("a delete that only one replica has destroys no key, since it may be lost", () =>
  cooled({}, async (cluster) => {
    cluster.holdBack((_, __, method) => method === "write" || method === "hotPage");
    void cluster.hosts[0].delete("n1").catch(() => {});
    await cluster.time.sleep(20_000);
    expect([cluster.hosts[0].store.tallyOf(0).deletes, keysOf(cluster, "n1")]).toEqual([1, [1, 1, 1]]);
  }));

test("a rewrite that only its leader has takes nothing from the version that overtakes it", () =>
  cooled({}, async (cluster) => {
    const leader = cluster.hosts.findIndex(({ topology }) => topology.leads(0));
    const other = (leader + 1) % 3;
    const goOn = cluster.holdBack((_, __, method) => method === "file");
    void cluster.hosts[leader].merge({ force: true, warm_code: "4+2" });
    await cluster.time.sleep(25_000);
    expect((await cluster.hosts[leader].status()).warm_versions).toMatchObject([{ code: "4+2" }]);
    cluster.wipe(leader);

    goOn();
    expect(await readAll(cluster.hosts[other])).toEqual(NAMES.map(bodyOf));
  }));

test("a follower has the keys before it has the version", () =>
  cooled({}, async (cluster) => {
    await cluster.hosts[0].put("late", "x");
    await cluster.time.sleep(1000);
    cluster.holdBack((_, __, method) => method === "keys");
    void cluster.hosts[0].merge({ warm_after_ms: 1 });
    await cluster.time.sleep(10_000);
    expect(keysOf(cluster, "late")).toEqual([1, 0, 0]);
    cluster.wipe(0);
    expect(await cluster.hosts[1].get("late")).toBe("x");
  }));

test("a key that comes back with a stale replica's file is destroyed again", () =>
  cooled({}, async (cluster) => {
    await cluster.stop(1);
    await cluster.hosts[0].delete("n1");
    await cluster.time.sleep(3000);
    await cluster.stop(2);
    const { disk } = cluster.slots[0];
    disk.erase(disk.paths().find((path) => path.endsWith(".keys")));
    for (const index of [1, 2]) {
      await cluster.time.sleep(30_000);
      await cluster.start(index);
    }
    await cluster.time.sleep(10_000);
    expect([keysOf(cluster, "n1"), keysOf(cluster, "n2")]).toEqual([
      [0, 0, 0],
      [1, 1, 1],
    ]);
  }));

test("a slow cooling is not overtaken because a follower restarts", () =>
  cooled({}, async (cluster) => {
    await cluster.hosts[0].put("late", "x".repeat(20_000));
    await cluster.time.sleep(1000);
    const merging = cluster.hosts[0].merge({ warm_after_ms: 1, rate: 200 });
    await cluster.time.sleep(5000);
    await cluster.stop(2);
    await cluster.start(2);
    await merging;
    await cluster.settle();
    expect(keysOf(cluster, "late")).toEqual([1, 1, 1]);
  }));

test("a cooling whose shards are dropped because another merge has overtaken it starts over", () =>
  cooled({}, async (cluster) => {
    const leader = cluster.hosts.findIndex(({ topology }) => topology.leads(0));
    const other = (leader + 1) % 3;
    await cluster.hosts[other].put("late", "x");
    await cluster.time.sleep(1000);
    const goOn = cluster.holdBack((from, to, method) => from === other && to === leader && method === "commitShard");
    const merging = cluster.hosts[other].merge({ warm_after_ms: 1 });
    await cluster.time.sleep(1000);
    void cluster.hosts[leader].merge({ force: true });
    await cluster.time.sleep(5000);
    goOn();
    expect((await merging).failed).toEqual([]);
    await cluster.settle();
    expect([keysOf(cluster, "late"), await cluster.hosts[leader].get("late")]).toEqual([[1, 1, 1], "x"]);
  }));

test("--accept-loss deletes nothing while hosts are only down, however long, until they are removed", () =>
  cooled({ size: 5, founders: 5, evacuateAfterMs: 5000, data: 4 }, async (cluster) => {
    const { true: holders, false: others } = Object.groupBy(
      cluster.slots,
      ({ host }) => !!host.store.groups[0].versionDir,
    );
    const { host } = holders[0];
    for (const { index } of others) await cluster.stop(index);
    await cluster.time.sleep(60_000);
    const { ok, lost, repairs } = await host.recover({ accept_loss: true });
    expect([ok, repairs.at(-1).error, (await host.names()).length]).toEqual([
      false,
      expect.stringContaining("may yet come back"),
      12,
    ]);
    expect(await host.get(lost[0].name).catch(({ name }) => name)).toBe("BusyError");
    for (const { index } of others) cluster.setRole(index, "leaving");
    await cluster.time.sleep(10_000);
    await host.recover({ accept_loss: true });
    expect((await host.names()).length).toBe(12 - lost.length);
  }));

test("a drain that the code could not survive is refused, until the code is changed", () =>
  cooled({ size: 4, founders: 4, data: 10, parity: 4 }, async (cluster) => {
    expect(() => cluster.setRole(3, "draining")).toThrow("the warm versions need 4");
    await cluster.hosts[0].merge({ force: true, warm_code: "4+2" });
    await cluster.time.sleep(10_000);
    cluster.setRole(3, "draining");
    await cluster.until(
      () => !cluster.slots[3].disk.paths().some((path) => path.includes("/warm/")),
      "its files to go",
    );
    expect(await readAll(cluster.hosts[0])).toEqual(NAMES.map(bodyOf));
  }));

test("a drain waits rather than give a host more shards than the code can lose", () =>
  cooled({ size: 6, founders: 6, data: 4, parity: 2 }, async (cluster) => {
    const { true: holders, false: others } = Object.groupBy(
      cluster.slots,
      ({ host }) => !!host.store.groups[0].versionDir,
    );
    const counts = () => [...holders, ...others].map(({ disk }) => shardsOn(disk).length);
    cluster.setRole(holders[2].index, "read-only");
    for (const { index } of others) cluster.setRole(index, "draining");
    await cluster.time.sleep(30_000);
    expect(counts().slice(0, 3)).toEqual([2, 2, 1]);

    cluster.setRole(holders[2].index, "active");
    await cluster.time.sleep(30_000);
    expect(counts()).toEqual([2, 2, 2, 0, 0, 0]);
    cluster.wipe(holders[0].index);
    expect(await readAll(holders[1].host)).toEqual(NAMES.map(bodyOf));
  }));

test("a drop that was planned before a shard was kept does nothing", () =>
  cooled({}, async (cluster) => {
    const { store } = cluster.hosts[0];
    const [version] = store.warm.versionsOf(0);
    const own = store.warm.map.copiesOf(version).find(({ holder }) => holder.name === cluster.slots[0].url);
    const [shelf, { disk }] = [store.warm.shards, cluster.slots[0]];
    expect(await shelf.keep(own)).toBe(true);
    await shelf.drop(own, own.tag);
    expect(shardsOn(disk)).toHaveLength(1);

    await shelf.drop(own, shelf.of(version)[0].tag);
    expect([shardsOn(disk), await shelf.keep(own)]).toEqual([[], false]);
  }));

test("a drop that arrives again, after its shard has moved back, does nothing", () =>
  cooled({ size: 6, founders: 6, data: 4, parity: 2 }, async (cluster) => {
    const { index, disk, host } = cluster.slots.find((slot) => !slot.host.store.groups[0].versionDir);
    const before = shardsOn(disk);
    const drops = [];
    cluster.tap = (_, to, bytes) => {
      if (to === index && Buffer.from(bytes).includes("dropShard")) drops.push(Buffer.from(bytes));
    };
    for (const role of ["draining", "active"]) {
      cluster.setRole(index, role);
      await cluster.time.sleep(30_000);
    }
    expect([drops.length, shardsOn(disk).length]).toEqual([1, before.length]);
    await host.topology.answer(drops[0]);
    expect(shardsOn(disk)).toHaveLength(1);
  }));
