/** No step gives up a copy, a key or a shard that is still needed. */
import { describe, expect } from "bun:test";
import { encodeWrite } from "../../../src/blobs/service/blob-source.ts";
import { diskError } from "../../support/crashable-disk.ts";
import { blobName, contentOf } from "../../support/memory-host.ts";
import {
  callsIn,
  hangDisk,
  holdersOf,
  lose,
  NEVER,
  putAndCool,
  readAll,
  scenario,
  untilHealthy,
  WARM_NAMES,
  warmBodyOf,
  YEAR_MS,
} from "../../support/staging.ts";
import { keyFilesOn, secretsOf } from "../../support/warm.ts";

const BODIES = WARM_NAMES.map(warmBodyOf);
const CODE = { warm: { code: { data: 2, parity: 1 } } };
const keysOf = (cluster, name) => cluster.slots.map(({ disk }) => secretsOf(keyFilesOn(disk), name).length);
const shardsOn = (disk) => disk.paths().filter((path) => path.endsWith(".shard"));

describe("a replica that takes a version", () => {
  for (const beneath of [undefined, "v0"])
    scenario(
      `has the write that hid a blob from it, so a slow read is not stale (beneath: ${beneath})`,
      { size: 4, readsQuickly: false },
      async (cluster) => {
        const { hosts, time } = cluster;
        const holders = await holdersOf(cluster);
        const client = hosts.findIndex((_, index) => !holders.includes(index));
        if (beneath) await hosts[client].put("a", beneath).then(() => hosts[client].merge());
        await hosts[client].put("a", "v1");
        await cluster.settle();

        const release = Promise.withResolvers();
        let source;
        let overwrite;
        cluster.tap = (from, to, bytes) => {
          const calls = callsIn(bytes);
          if (from === client && calls.includes("read")) {
            source ??= to;
            return to === source ? release.promise : NEVER;
          }
          if (calls.includes("fence")) overwrite ??= hosts[from].put("a", "v2");
          if (calls.includes("fence")) return overwrite;
          return from === source && calls.includes("hotPage") ? time.sleep(300) : undefined;
        };
        const reading = hosts[client].get("a");
        await time.sleep(50);
        const [leader, follower] = holders.filter((index) => index !== source);
        for (const other of [leader, follower]) cluster.blocked.add(`${other} ${source}`).add(`${source} ${other}`);
        await time.sleep(2600);
        await hosts[leader].merge();
        cluster.blocked.clear();
        while (hosts[source].store.stateOf(0).cut !== hosts[leader].store.stateOf(0).cut) await time.sleep(10);
        release.resolve();
        expect(["v1", "v2"]).toContain(await reading);
      },
    );

  scenario("keeps it through a power cut", {}, async (cluster) => {
    await cluster.stop(2);
    await putAndCool(cluster).catch(() => {});
    await cluster.hosts[0].merge();
    await cluster.start(2);
    await cluster.settle();
    cluster.crash(2);
    expect(await (await cluster.start(2, { isServing: false })).verify()).toMatchObject({ ok: true });
  });
});

describe("a key", () => {
  /** As release 0.1.0 did with a clock that was ahead. */
  async function destroyAll({ store }) {
    const [version] = store.warm.versionsOf(0);
    await store.warm.keys.find(version).destroy(Array(version.slots).keys());
  }

  scenario("outlives a follower's clock that is ten years ahead", CODE, async (cluster) => {
    await putAndCool(cluster, { expiresMs: cluster.time.nowMs + 5 * YEAR_MS });
    cluster.slots[1].skewMs = 10 * YEAR_MS;
    await cluster.time.sleep(5000);
    expect(keysOf(cluster, "n1")).toEqual([1, 1, 1]);
  });

  scenario("that is destroyed under a live stub is damage, and comes back from a replica", CODE, async (cluster) => {
    await putAndCool(cluster);
    await cluster.hosts[0].delete("n0");
    await destroyAll(cluster.hosts[1]);
    expect(await cluster.hosts[1].verify()).toMatchObject({ ok: false, lost_count: 11 });
    expect((await cluster.hosts[0].status()).health).toBe("degraded");
    await untilHealthy(cluster);
    expect([keysOf(cluster, "n0"), keysOf(cluster, "n1")]).toEqual([
      [0, 0, 0],
      [1, 1, 1],
    ]);
  });

  scenario("that is destroyed under a live stub is found at the next start", CODE, async (cluster) => {
    await putAndCool(cluster);
    await destroyAll(cluster.hosts[1]);
    await cluster.stop(1);
    await cluster.start(1);
    await cluster.time.sleep(5000);
    expect(keysOf(cluster, "n1")).toEqual([1, 1, 1]);
  });

  for (const bad of [0, 1])
    scenario(`that host ${bad} has wrongly destroyed does not spread by a refill`, CODE, async (cluster) => {
      await putAndCool(cluster);
      await destroyAll(cluster.hosts[bad]);
      cluster.wipe(2);
      await cluster.start(2);
      while (keyFilesOn(cluster.slots[2].disk).length === 0) await cluster.time.sleep(1);
      expect(keysOf(cluster, "n1")[2]).toBe(1);
    });

  scenario(
    "that is destroyed on every replica makes the cluster failing, until its blob is deleted",
    CODE,
    async (cluster) => {
      await putAndCool(cluster);
      for (const host of cluster.hosts) await destroyAll(host);
      expect(await cluster.hosts[0].get("n1")).toBe("DAMAGED");
      await cluster.time.sleep(3000);
      expect((await cluster.hosts[0].status()).health).toBe("failing");
      await cluster.hosts[0].recover({ accept_loss: true });
      await untilHealthy(cluster);
    },
  );

  scenario("stays when its blob's delete is refused", CODE, async (cluster) => {
    await putAndCool(cluster);
    const [host] = cluster.hosts;
    // Every replica refuses the delete for a fence, and then the host dies before it can try again.
    lose(cluster, (from, _, call) => from === 0 && call === "fence");
    for (const { store } of cluster.hosts) await store.fence(0, host.store.stamps.next());
    void host.blobs.deleteExactly((await host.read(blobName("n1"), "none")).head.summary).catch(() => {});
    await cluster.time.sleep(200);
    expect(keysOf(cluster, "n1")).toEqual([1, 1, 1]);
  });
});

describe("shards", () => {
  const FIVE = { size: 5, founders: 5, warm: { code: { data: 10, parity: 4 } } };

  for (const [moment, call] of [
    ["are being sent", "commitShard"],
    ["have all been sent", "inventory"],
  ])
    scenario(`are not counted on hosts that are removed and stopped once they ${moment}`, FIVE, async (cluster) => {
      const holders = await holdersOf(cluster);
      const others = [0, 1, 2, 3, 4].filter((index) => !holders.includes(index));
      for (const name of WARM_NAMES) await cluster.hosts[0].put(name, warmBodyOf(name));
      await cluster.time.sleep(2000);
      const count = () => cluster.slots.flatMap(({ disk }) => shardsOn(disk)).length;
      const merging = cluster.hosts[holders[0]].merge({ warm_after_ms: 1, rate: 2000 });
      while (count() < (call === "inventory" ? 14 : 6)) await cluster.time.sleep(1);
      for (const index of others) cluster.setRole(index, "leaving");
      expect(others.map((index) => cluster.roleOf(cluster.slots[index].url))).toEqual(["leaving", "leaving"]);
      expect((await merging).failed).toMatchObject([{ error: expect.stringContaining("Nothing was cooled") }]);
      for (const index of others) cluster.wipe(index);
      expect(await readAll(cluster.hosts[holders[1]])).toEqual(BODIES);
      await untilHealthy(cluster);
    });

  scenario("are refused by a host that knows that it is leaving", FIVE, async (cluster) => {
    cluster.setRole(4, "draining");
    await cluster.time.sleep(3000);
    const file = { group: 0, id: "1".repeat(24), shard: 0, disk: 0 };
    expect(await cluster.hosts[4].store.warm.shards.write(file, 0, Buffer.alloc(1)).catch(String)).toContain(
      "is leaving",
    );
  });

  scenario(
    "keep a dead host in the map until they are made again",
    { ...FIVE, warm: { code: { data: 4, parity: 2 } } },
    async (cluster) => {
      await putAndCool(cluster);
      const holders = await holdersOf(cluster);
      const { index, url } = cluster.slots.find((slot) => !holders.includes(slot.index));
      lose(cluster, (_, __, call) => call === "readShard");
      cluster.crash(index);
      await cluster.time.sleep(6000);
      cluster.setRole(index, "leaving");
      await cluster.time.sleep(20_000);
      expect(cluster.roleOf(url)).toBe("leaving");
      cluster.tap = undefined;
      await cluster.until(() => cluster.roleOf(url) === "removed", "the removal");
    },
  );

  scenario("of a cooling that a majority has fenced for are not dropped as unused", CODE, async (cluster) => {
    await putAndCool(cluster);
    const [leader, second, third] = await holdersOf(cluster);
    const cutOf = (index) => cluster.hosts[index].store.stateOf(0).cut;
    // The third has begun a merge from the old version, with the second's fence. Meanwhile the leader's rewrite reaches the second.
    const follow = cluster.holdBack((_, __, method) => method === "file");
    void cluster.hosts[leader].merge({ force: true, warm_code: "4+2" });
    while (cutOf(leader) === cutOf(second)) await cluster.time.sleep(10);
    for (const index of [second, third])
      await cluster.hosts[index].store.fence(0, cluster.hosts[leader].store.stamps.next());
    const old = cutOf(third);
    cluster.isolate(third);
    follow();
    while (cutOf(leader) !== cutOf(second)) await cluster.time.sleep(10);
    await cluster.time.sleep(15_000);
    expect(cluster.slots.flatMap(({ disk }) => shardsOn(disk)).filter((path) => path.includes(old))).toHaveLength(3);
  });
});

describe("in three zones", () => {
  const ZONES = { size: 6, zoneOf: (index) => `zone-${index % 3}` };

  scenario(
    "a code that would not outlive one is refused, with one that would",
    { ...ZONES, warm: { code: { data: 10, parity: 4 } } },
    async (cluster) => {
      expect((await putAndCool(cluster)).failed).toMatchObject([
        { error: expect.stringMatching(/needs 4 zones.*4\+2/) },
      ]);
      await cluster.hosts[0].merge({ warm_after_ms: 1, warm_code: "4+2" });
      for (const index of [0, 3]) cluster.crash(index);
      expect(await readAll(cluster.hosts[1])).toEqual(BODIES);
    },
  );

  scenario(
    "a warm version from before the zones is named",
    { size: 6, founders: 6, warm: { code: { data: 10, parity: 4 } } },
    async (cluster) => {
      await putAndCool(cluster);
      for (const slot of cluster.slots) {
        await cluster.stop(slot.index);
        slot.zone = ZONES.zoneOf(slot.index);
        await cluster.start(slot.index);
      }
      await cluster.time.sleep(40_000);
      expect(await cluster.hosts[0].status()).toMatchObject({
        problems: [expect.stringContaining("would not outlive a zone")],
        next: [expect.stringContaining("4+2")],
      });
      await cluster.hosts[0].merge({ force: true, warm_code: "4+2" });
      await untilHealthy(cluster);
    },
  );
});

scenario("a write that replaces an entry during the sweep after a merge is kept", {}, async (cluster) => {
  const { store } = cluster.hosts[0];
  await cluster.hosts[0].put("a", "old");
  await cluster.settle();
  const { index } = store.hotOf(0);
  const walk = index.walk.bind(index);
  let overwrite;
  index.walk = async function* (group) {
    for await (const entries of walk(group)) {
      const address = store.locate("test\0a\0");
      if (store.stateOf(0).version)
        overwrite ??= store.write([encodeWrite({ address, content: contentOf("new") }, store.stamps.next())]);
      await overwrite;
      yield entries;
    }
  };
  await cluster.hosts[0].merge();
  expect((await store.read(store.locate("test\0a\0"), "all")).body.toString()).toBe("new");
});

scenario(
  "a failed disk is not given up while it holds a write's second copy",
  { disksOf: () => 2 },
  async (cluster) => {
    const { hosts, slots, time } = cluster;
    const failing = (dir) => ({
      intercept: (_, path) => `${path}/`.startsWith(dir) && Promise.reject(diskError("EIO")),
    });
    await hosts[0].put("a", "old");
    await cluster.settle();
    slots[2].disk.capacityBytes = slots[2].disk.usedBytes();
    await time.sleep(1000);
    await hosts[0].put("a", "new".repeat(1000));
    slots[1].ailment = failing(`${hosts[1].store.drives.homeOf(0).path}/`);
    await cluster.until(() => hosts[1].store.drives.live.length === 1, "the disk to fail");
    cluster.tap = (from, _, bytes) => (from === 1 && callsIn(bytes).includes("hotPage") ? NEVER : undefined);
    await time.sleep(5000);

    cluster.wipe(0);
    cluster.crash(1);
    [slots[1].ailment, slots[2].disk.capacityBytes, cluster.tap] = [undefined, Number.POSITIVE_INFINITY, undefined];
    await Promise.all([cluster.start(0), cluster.start(1)]);
    await untilHealthy(cluster);
    expect(await cluster.hosts[0].get("a")).toBe("new".repeat(1000));
  },
);

scenario(
  "an emptied host waits for a replica whose failed disk has the last copy",
  { disksOf: () => 2 },
  async (cluster) => {
    const { hosts, slots, time } = cluster;
    const dir = `${hosts[1].store.drives.homeOf(0).path}/`;
    await cluster.settle();
    cluster.crash(2);
    await hosts[0].put("a", "only");
    cluster.wipe(0);
    cluster.crash(1);
    slots[1].ailment = { intercept: (_, path) => `${path}/`.startsWith(dir) && Promise.reject(diskError("EIO")) };
    await Promise.all([0, 1, 2].map((index) => cluster.start(index)));
    await time.sleep(10_000);

    cluster.crash(1);
    slots[1].ailment = undefined;
    await cluster.start(1);
    await untilHealthy(cluster);
    expect(await cluster.hosts[0].get("a")).toBe("only");
  },
);

scenario("keys that are lost before a follower has them cost nothing, and the cluster heals", CODE, async (cluster) => {
  const [leader] = await holdersOf(cluster);
  const { disk, host } = cluster.slots[leader];
  for (const name of WARM_NAMES) await host.put(name, warmBodyOf(name));
  await cluster.time.sleep(1000);
  lose(cluster, (_from, _to, call) => call === "keys");
  void host.merge({ warm_after_ms: 1 });
  await cluster.until(() => host.store.warm.versionsOf(0).length > 0, "the cooling");
  const path = disk.paths().find((each) => each.endsWith(".keys"));
  disk.flip(path, disk.contents(path).length - 5);
  cluster.tap = undefined;
  await cluster.until(async () => (await host.verify()).ok, "the damage to go");
  await untilHealthy(cluster);
  expect(await readAll(host)).toEqual(BODIES);
});

scenario(
  "a host whose disk hangs does not hold up its own removal",
  { size: 4, founders: 4, groups: 8 },
  async (cluster) => {
    await untilHealthy(cluster);
    for (const name of WARM_NAMES) await cluster.hosts[0].put(name, warmBodyOf(name));
    hangDisk(cluster, 3);
    await cluster.time.sleep(8000);
    cluster.setRole(3, "leaving");
    await cluster.until(
      () =>
        !cluster.directory.map.replicas
          .flat()
          .some((member) => cluster.directory.map.members[member].url === cluster.slots[3].url),
      "its groups to move",
      15_000,
    );
    expect(await readAll(cluster.hosts[0])).toEqual(BODIES);
  },
);
