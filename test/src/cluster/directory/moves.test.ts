/** The steps of a move, staged in the simulation. Host 0 is drained, and host 3 takes its place. */
import { expect, test } from "bun:test";
import { edited } from "../../../../src/cluster/directory/map-changes.ts";
import { decodeMessage } from "../../../../src/cluster/wire/message.ts";
import { blobName } from "../../../support/memory-host.ts";
import { SimulatedCluster } from "../../../support/simulated-cluster.ts";

function moving(steps) {
  return SimulatedCluster.run(1, { size: 4, founders: 3, groups: 1 }, async (cluster) => {
    await cluster.hosts[0].put("a", "old");
    await cluster.hosts[0].merge();
    await cluster.start(3);
    await cluster.settle();
    await steps(cluster, cluster.directory);
  });
}

const ownCopy = async ({ store, blobs }, name) =>
  (await store.read(blobs.locate(blobName(name)), "all"))?.body.toString();

test("the move does not end before the new replica has what was written after its copy", () =>
  moving(async (cluster, directory) => {
    const goOn = cluster.holdBack((_, to, method) => to === 3 && method === "arrivals");
    cluster.setRole(0, "draining");
    await cluster.until(async () => (await ownCopy(cluster.hosts[3], "a")) === "old", "the copy");
    await cluster.time.sleep(500);
    await cluster.hosts[0].put("late", "x");
    const fill = cluster.holdBack((from, _, method) => from === 3 && method === "hotPage");
    goOn();
    await cluster.until(() => directory.map.moves[0]?.isJoint, "the joint phase");
    await cluster.time.sleep(10_000);
    expect([directory.map.moves.length, await ownCopy(cluster.hosts[3], "late")]).toEqual([1, undefined]);
    fill();
    await cluster.until(() => directory.map.moves.length === 0, "the end");
    expect(await ownCopy(cluster.hosts[3], "late")).toBe("x");
  }));

test("the old copy stays while one of the replicas cannot say that its own is whole", () =>
  moving(async (cluster, directory) => {
    const goOn = cluster.holdBack((from, to, method) => from === 0 && to === 3 && method === "summary");
    cluster.setRole(0, "draining");
    await cluster.until(
      () => !directory.map.replicas[0].includes(directory.map.members.findIndex(({ url }) => url === "http://host-0")),
      "the move",
    );
    await cluster.time.sleep(30_000);
    expect(cluster.versionsOf(0)).toHaveLength(4);
    goOn();
    await cluster.until(() => cluster.versionsOf(0).length === 3, "the old copy to go");
  }));

test("an old copy that is lost before it is deleted is no problem for good", () =>
  moving(async (cluster, directory) => {
    const goOn = cluster.holdBack((from, to, method) => from === 0 && to === 3 && method === "summary");
    const member = directory.map.members.findIndex(({ url }) => url === "http://host-0");
    cluster.setRole(0, "draining");
    await cluster.until(() => !directory.map.replicas[0].includes(member), "the move");
    await cluster.time.sleep(30_000);
    await cluster.stop(0);
    cluster.slots[0].disk.erase("/data/groups/0");
    await cluster.start(0);
    const problems = async () => (await cluster.hosts[0].status()).problems.join();
    expect(await problems()).toContain("is missing");
    goOn();
    await cluster.until(async () => (await problems()) === "", "the lost copy to be forgotten");
  }));

test("a write that was sent before the move, and comes after it, is not acknowledged by the old replicas", () =>
  moving(async (cluster, directory) => {
    const { epoch } = directory.map;
    const callsOf = async (index) => {
      let message;
      cluster.tap = (_, to, bytes) => {
        if (to === index && decodeMessage(Buffer.from(bytes)).items[0].method === "write")
          message ??= Buffer.from(bytes);
      };
      await cluster.hosts[0].put("b", "x");
      await cluster.time.sleep(100);
      return message;
    };
    const message = await callsOf(1);
    cluster.setRole(0, "draining");
    await cluster.until(() => cluster.hosts[0].store.groups[0].versionDir === undefined, "the move");
    const { items } = decodeMessage(await cluster.hosts[1].topology.answer(message));
    expect(items[0].error.message).toContain(`other replicas than in epoch ${epoch}`);
  }));

test("a map that has grown from a backup of the directory is replaced, however high its epoch", () =>
  moving(async (cluster, directory) => {
    let fork = structuredClone(directory.map);
    cluster.setRole(0, "draining");
    await cluster.until(() => cluster.hosts[0].store.groups[0].versionDir === undefined, "the move");
    await cluster.hosts[1].put("a", "new");
    // Pitchfork may still have to note that the drained host has no shards.
    await cluster.time.sleep(10_000);
    const { epoch } = directory.map;
    while (fork.epoch <= epoch) fork = edited(fork, (draft) => draft.members[3].capacityBytes++);
    directory.put({ ...fork, since: [fork.epoch] });
    await cluster.time.sleep(30_000);
    for (const host of cluster.hosts) {
      const status = await host.status();
      expect([await host.get("a"), status.directory.epoch, status.problems]).toEqual(["new", epoch, []]);
    }
    const drained = directory.map.members.find(({ url }) => url === cluster.slots[0].url);
    expect([directory.map.epoch, drained.role]).toEqual([epoch, "draining"]);
  }));
