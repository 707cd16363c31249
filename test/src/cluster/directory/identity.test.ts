/** A member is known by its store, and the members agree on one map whatever etcd has forgotten. */
import { describe, expect } from "bun:test";
import { InputError } from "../../../../engine/errors.ts";
import { encodeWrite } from "../../../../src/blobs/service/blob-source.ts";
import { edited } from "../../../../src/cluster/directory/map-changes.ts";
import { emptyMap } from "../../../../src/cluster/map/cluster-map.ts";
import { blobName, contentOf } from "../../../support/memory-host.ts";
import { holdersOf, lose, scenario, untilHealthy } from "../../../support/staging.ts";

const NAMES = Array.from({ length: 16 }, (_, at) => `n${at}`);

async function fill(cluster, body) {
  for (const name of NAMES) await cluster.hosts.find(Boolean).put(name, body);
}

async function expectWhole(cluster, body) {
  await untilHealthy(cluster);
  for (const host of cluster.hosts.filter(Boolean)) for (const name of NAMES) expect(await host.get(name)).toBe(body);
}

async function restartAt(cluster, urls) {
  const moved = cluster.slots.filter((slot, at) => slot.url !== urls[at]);
  for (const { index } of moved) await cluster.stop(index);
  for (const slot of moved) Object.assign(slot, { url: urls[slot.index], zone: urls[slot.index] });
  await Promise.all(moved.map(({ index }) => cluster.start(index, { peers: urls.toSorted() })));
}

for (const founders of [undefined, 4])
  describe(founders ? "with etcd" : "with --peers", () => {
    const options = { size: 4, groups: 4, founders };
    const changes = { "are all new": "abcd", "change for one": "0x23", "are exchanged": "1230", "shift along": "12x3" };
    for (const [how, names] of Object.entries(changes))
      scenario(`members serve, and fetch nothing, when their addresses ${how}`, options, async (cluster) => {
        await fill(cluster, "x");
        await cluster.hosts[0].merge();
        const held = () => cluster.hosts.map(({ store }) => store.groups.map(({ state }) => state.cut));
        const before = held();
        await restartAt(
          cluster,
          [...names].map((name) => `http://host-${name}`),
        );
        await expectWhole(cluster, "x");
        expect(held()).toEqual(before);
        expect(
          cluster.slots.flatMap(({ logged }) => logged).filter(({ message }) => /less than it had/.test(message)),
        ).toEqual([]);
        await fill(cluster, "y");
        await expectWhole(cluster, "y");
      });

    scenario(
      "a copy of a member's store at another member's address is that member, and refills",
      options,
      async (cluster) => {
        await fill(cluster, "x");
        cluster.wipe(1);
        cluster.slots[1].disk = cluster.slots[0].disk.clone();
        await cluster.start(1);
        await expectWhole(cluster, "x");
      },
    );
  });

scenario(
  "a copy of a running member's store cannot join at a new address",
  { size: 4, founders: 3 },
  async (cluster) => {
    cluster.slots[3].disk = cluster.slots[0].disk.clone();
    expect(await cluster.start(3).catch(String)).toContain("is a copy of the one that is running");
  },
);

scenario("a store whose copy has taken its place is counted by nobody", { size: 4, founders: 3 }, async (cluster) => {
  await cluster.stop(0);
  cluster.slots[3].disk = cluster.slots[0].disk.clone();
  await cluster.start(3);
  await untilHealthy(cluster);
  const original = await cluster.start(0);
  await cluster.time.sleep(10_000);
  expect(await original.put("a", "x").catch(({ name }) => name)).toBe("BusyError");
  expect(cluster.directory.map.members.map(({ url }) => url)).toContain(cluster.slots[3].url);
});

for (const isEdited of [false, true])
  scenario(
    `a stale host that starts first on an emptied etcd rejoins (its map is changed there: ${isEdited})`,
    { size: 5, founders: 5, groups: 4 },
    async (cluster) => {
      const { directory } = cluster;
      const [stale, drained] = await holdersOf(cluster);
      await fill(cluster, "old");
      await cluster.stop(stale);
      await cluster.time.sleep(6000);
      cluster.setRole(stale, "leaving");
      await cluster.until(() => cluster.roleOf(cluster.slots[stale].url) === "removed", "the moves");
      cluster.setRole(stale, "active");
      await fill(cluster, "new");
      const rest = cluster.slots.filter(({ index }) => index !== stale);
      for (const { index } of rest) await cluster.stop(index);
      directory.put(undefined);

      cluster.slots[stale].zone = "elsewhere";
      await cluster.start(stale);
      await cluster.time.sleep(10_000);
      if (isEdited) directory.put(edited(directory.map, (draft) => draft.members[drained].capacityBytes++));
      await cluster.time.sleep(6000);
      for (const { index } of rest) await cluster.start(index);
      await cluster.until(async () => (await cluster.hosts[stale].status()).directory.epoch > 10, "the newer map");
      await expectWhole(cluster, "new");
    },
  );

scenario("a store that is frozen, and its copy at a new address, never both count", {}, async (cluster) => {
  const { slots, time } = cluster;
  const create = (index, body) =>
    cluster.hosts[index]
      .write([{ name: blobName("lock"), content: contentOf(body) }], (current) => {
        if (current) throw new InputError("It is taken.");
      })
      .then(
        () => [body],
        () => [],
      );
  await time.sleep(5000);
  cluster.isolate(2);
  await cluster.stop(1);
  slots.push({ ...slots[2], index: 3, url: "http://copy", disk: slots[2].disk.clone(), logged: [], host: undefined });
  cluster.isolate(2);
  const peers = ["http://copy", slots[0].url, slots[1].url];
  await cluster.start(3, { peers });
  await time.sleep(8000);
  const first = await create(0, "first");

  cluster.blocked.clear();
  for (const index of [0, 3]) cluster.isolate(index);
  await cluster.start(1, { peers });
  await time.sleep(8000);
  expect([...first, ...(await create(1, "second"))]).toEqual(["second"]);
});

scenario(
  "the members put their map back over one that cluster init has only begun",
  { size: 4, founders: 3 },
  async (cluster) => {
    await fill(cluster, "x");
    for (const index of [0, 1, 2]) await cluster.stop(index);
    cluster.directory.forget(emptyMap("another", 1, 3));
    await cluster.start(3);
    await Promise.all([0, 1, 2].map((index) => cluster.start(index)));
    await expectWhole(cluster, "x");
  },
);

scenario("a member that has moved takes no damaged write that was never acknowledged", {}, async (cluster) => {
  await fill(cluster, "x");
  await cluster.settle();
  await cluster.stop(0);
  const { host, disk } = cluster.slots[2];
  const write = { address: host.blobs.locate(blobName("n0")), content: contentOf("only here") };
  await cluster.stop(1);
  await host.store.write([encodeWrite(write, host.store.stamps.next())]);
  const path = disk.paths().find((each) => each.endsWith(".volume") && disk.contents(each).includes("only here"));
  disk.flip(path, disk.contents(path).indexOf("only here"));
  cluster.slots[0].url = "http://host-moved";
  await Promise.all([cluster.start(0), cluster.start(1)]);
  await cluster.time.sleep(10_000);
  await expectWhole(cluster, "x");
});

scenario("members that have moved count although the third replica's newer version is damaged", {}, async (cluster) => {
  await fill(cluster, "x");
  const [leader, ...others] = await holdersOf(cluster);
  const { disk, host } = cluster.slots[leader];
  lose(cluster, (_from, _to, call) => call === "file");
  void host.merge();
  await cluster.until(() => host.store.groups[0].versionDir, "the leader's version");
  disk.flip(`${host.store.groups[0].versionDir}/needle_list`, 40);
  for (const index of others) {
    cluster.crash(index);
    cluster.slots[index].url = `http://host-moved-${index}`;
  }
  cluster.tap = undefined;
  await Promise.all(others.map((index) => cluster.start(index)));
  await expectWhole(cluster, "x");
});

scenario(
  "a new host registers again if etcd is restored right after it has registered",
  { size: 4, founders: 3 },
  async (cluster) => {
    const { directory } = cluster;
    const [snapshot, put] = [directory.map, directory.put.bind(directory)];
    directory.put = (map) => {
      if (map.members.length < 4) return put(map);
      directory.put = put;
      put(snapshot);
    };
    await cluster.start(3);
    await cluster.time.sleep(10_000);
    await cluster.hosts[3].put("a", "body");
    expect([directory.map.members.length, await cluster.hosts[0].get("a")]).toEqual([4, "body"]);
  },
);
