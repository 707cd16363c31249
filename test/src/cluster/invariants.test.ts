/** The narrow cases that the protocol exists for, staged one by one in the simulated cluster. */
import { describe, expect, test } from "bun:test";
import { BusyError } from "../../../engine/errors.ts";
import { mergeGroup } from "../../../engine/merge/merge.ts";
import { encodeWrite } from "../../../src/blobs/service/blob-source.ts";
import { decodeMessage, encodeMessage } from "../../../src/cluster/wire/message.ts";
import { readAll, snapshot } from "../../support/filled-host.ts";
import { blobName, contentOf } from "../../support/memory-host.ts";
import { freshBody } from "../../support/model.ts";
import { SimulatedCluster } from "../../support/simulated-cluster.ts";

const [A, B, C] = [0, 1, 2];
const NEVER = new Promise(() => {});

function scenario(name, steps, options = {}) {
  test(name, () => SimulatedCluster.run(name, { groups: 1, ...options }, steps));
}

const callsIn = (bytes) =>
  decodeMessage(bytes).items.map(({ method, body }) => (method === "job" ? body.job.kind : method));

/** Loses the requests that `matches`, which sees (from, to, call). */
function lose(cluster, matches) {
  cluster.tap = (from, to, bytes) => (callsIn(bytes).some((call) => matches(from, to, call)) ? NEVER : undefined);
}

/** Leaves what hosts do for clients, and stops their catching up. */
const isAntiEntropy = (call) => call === "summaries";

function needleOf({ store }, name, body, stamp = store.stamps.next()) {
  return encodeWrite({ address: store.locate(`test\0${name}\0`), content: contentOf(body) }, stamp);
}

async function fill(cluster, count) {
  const bodies = Object.fromEntries(Array.from({ length: count }, (_, at) => [`blob-${at}`, freshBody()]));
  for (const [name, body] of Object.entries(bodies)) await cluster.hosts[A].put(name, body);
  await cluster.settle();
  return bodies;
}

function rot(cluster, index, text) {
  const { disk } = cluster.slots[index];
  const { path, offset } = disk.locate(text);
  disk.flip(path, offset);
}

async function expectValidAndIdentical(cluster) {
  await cluster.settle();
  for (const host of cluster.hosts) expect((await host.verify()).ok).toBe(true);
  const [first, ...others] = cluster.versionsOf(0);
  expect(others).toEqual([first, first]);
}

describe("a write", () => {
  scenario("through a host with a slow clock beats an earlier one", async (cluster) => {
    cluster.slots[A].skewMs = 3_600_000;
    lose(cluster, (from, to) => from === C || to === C);
    await cluster.time.sleep(10);
    await cluster.hosts[A].put("a", "earlier");
    lose(cluster, (_, __, call) => isAntiEntropy(call));
    await cluster.hosts[C].put("a", "later");
    for (const host of cluster.hosts) expect(await host.get("a")).toBe("later");
  });

  scenario("with a condition sees an acknowledged write that its host and the leader have missed", async (cluster) => {
    const [leader, ...others] = (await cluster.hosts[A].status()).groups[0].replicas.map(({ url }) =>
      Number(url.at(-1)),
    );
    lose(cluster, (_, to, call) => (to === leader && call === "write") || isAntiEntropy(call));
    await cluster.hosts[others[0]].put("a", "there");
    const seen = [];
    await cluster.hosts[leader].write([{ name: blobName("a"), content: undefined }], (current) =>
      seen.push(current?.summary.sizeBytes),
    );
    expect(seen).toEqual([5]);
  });

  scenario("is refused by a refilled host, up to the fence that it had", async (cluster) => {
    const fenceOf = (index) => cluster.hosts[index].store.fenceOf(0);
    await fill(cluster, 1);
    lose(cluster, (_, __, call) => call === "pull");
    void cluster.hosts[A].merge();
    await cluster.time.sleep(200);
    const promised = fenceOf(C);
    cluster.wipe(C);
    await cluster.start(C);
    await cluster.settle();
    expect([cluster.versionsOf(0), fenceOf(C) >= promised, promised > "1".padStart(24, "0")]).toEqual([[], true, true]);
  });

  scenario("is not acknowledged by one replica alone", async (cluster) => {
    lose(cluster, (_, __, call) => call === "write");
    expect(await cluster.hosts[A].put("a", "x").catch((error) => error)).toBeInstanceOf(BusyError);
  });

  scenario("keeps the later of two parts with one name, when it has to be stamped again", async (cluster) => {
    cluster.slots[A].skewMs = 3_600_000;
    await cluster.hosts[A].put("other", "x");
    await cluster.hosts[A].merge();
    await cluster.hosts[C].write(
      ["first", "second"].map((body) => ({ name: blobName("a"), content: contentOf(body) })),
    );
    expect(await cluster.hosts[B].get("a")).toBe("second");
  });

  scenario("that was stamped before a fence is refused, also by a host that has restarted", async (cluster) => {
    await cluster.hosts[A].put("first", "x");
    const late = needleOf(cluster.hosts[A], "late", "x");
    let greeting;
    // The merge fences all three, and then gets no further.
    cluster.tap = (from, to, bytes) => {
      if (from === B && to === C) greeting = decodeMessage(bytes).greeting ?? greeting;
      return callsIn(bytes).includes("pull") ? NEVER : undefined;
    };
    void cluster.hosts[A].merge().catch(() => {});
    await cluster.until(() => cluster.hosts[C].store.fenceOf(0) > late.summary.stamp, "the fence");
    await cluster.time.sleep(200);
    cluster.crash(C);
    await cluster.start(C);
    await cluster.time.sleep(1500);
    const { store, topology } = cluster.hosts[C];
    const write = { method: "write", body: { isSettled: true, epoch: greeting.epoch, blobs: late.parts } };
    const [{ body }] = decodeMessage(await topology.answer(encodeMessage({ greeting, items: [write] }))).items;
    expect([store.stateOf(0).cut < late.summary.stamp, body.verdicts]).toEqual([true, [store.fenceOf(0)]]);
  });

  scenario("that is on its way while a merge fences is not lost, even if a fenced host restarts", async (cluster) => {
    await fill(cluster, 1);
    cluster.slots[A].skewMs = 60_000;
    // A and B cut a version that B never gets. C, whose clock is behind, hears nothing of it.
    lose(cluster, (from, to, call) => from === C || to === C || call === "follow" || isAntiEntropy(call));
    void cluster.hosts[A].merge();
    await cluster.until(() => cluster.hosts[A].store.stateOf(0).version, "the merge");
    cluster.crash(B);
    await cluster.start(B);
    lose(cluster, (from, to, call) => from === A || to === A || isAntiEntropy(call));
    await cluster.time.sleep(3000);
    await cluster.hosts[C].put("late", "kept");
    cluster.tap = undefined;
    await cluster.settle();
    expect(await cluster.hosts[A].get("late")).toBe("kept");
  });

  scenario(
    "does not count the answer of a host that has lost its disk since",
    async (cluster) => {
      const holders = (await cluster.hosts[A].status()).groups[0].replicas.map(({ url }) => Number(url.at(-1)));
      const coordinator = cluster.hosts.findIndex((_, index) => !holders.includes(index));
      const [forgetful, slow, deaf] = holders;
      const release = Promise.withResolvers();
      cluster.tap = (from, to, bytes) => {
        if (from !== coordinator || !callsIn(bytes).includes("write")) return undefined;
        return to === slow ? release.promise : to === deaf ? NEVER : undefined;
      };
      let isAcknowledged = false;
      const writing = cluster.hosts[coordinator].put("a", "x").then(
        () => {
          isAcknowledged = true;
        },
        () => {},
      );
      await cluster.time.sleep(100);
      cluster.wipe(forgetful);
      await cluster.start(forgetful);
      await cluster.settle();
      release.resolve();
      await cluster.time.sleep(100);
      const copies = () => holders.filter((index) => cluster.hosts[index].store.hotOf(0).index.tallies[0].entries > 0);
      expect(!isAcknowledged || copies().length >= 2).toBe(true);
      await writing;
    },
    { size: 4 },
  );
});

describe("a led merge", () => {
  scenario("takes in a write that the leader has missed", async (cluster) => {
    lose(cluster, (_, to, call) => (to === A && call === "write") || isAntiEntropy(call));
    await cluster.hosts[B].put("missed", "kept");
    expect((await cluster.hosts[A].merge()).merged).toMatchObject([{ blobs: 1 }]);
    expect(await cluster.hosts[A].get("missed")).toBe("kept");
  });

  scenario("spreads a later needle that has hidden an acknowledged one from it", async (cluster) => {
    const { hosts } = cluster;
    await hosts[A].put("a", "acknowledged");
    const overwrite = () => hosts[A].store.hotOf(0).append([needleOf(hosts[A], "a", "on the leader alone")]);
    cluster.tap = (_, __, bytes) =>
      callsIn(bytes).includes("fence") ? overwrite() : callsIn(bytes).some(isAntiEntropy) ? NEVER : undefined;
    await hosts[A].merge();
    cluster.crash(A);
    expect(["acknowledged", "on the leader alone"]).toContain(await hosts[B].get("a"));
  });

  scenario("cuts no version without a majority", async (cluster) => {
    await fill(cluster, 3);
    cluster.isolate(A);
    expect((await cluster.hosts[A].merge()).failed).toMatchObject([{ error: expect.stringContaining("No majority") }]);
    expect(cluster.versionsOf(0)).toEqual([]);
  });

  scenario("does not count a host that is refilling", async (cluster) => {
    cluster.crash(A);
    await cluster.hosts[B].put("a", "on B and C");
    cluster.crash(B);
    cluster.wipe(C);
    await cluster.start(A);
    await cluster.start(C);
    for (const index of [A, C])
      expect((await cluster.hosts[index].put("b", "x").catch((error) => error)).message).toContain("refilled");
    for (const index of [A, C]) expect((await cluster.hosts[index].merge()).ok).toBe(false);
    await cluster.start(B);
    await cluster.settle();
    expect(await cluster.hosts[C].get("a")).toBe("on B and C");
  });

  scenario("has the followers build the chunks from their own needles", async (cluster) => {
    await fill(cluster, 30);
    const fetched = new Set();
    cluster.tap = (_, __, bytes) => {
      for (const { method, body } of decodeMessage(bytes).items) if (method === "file") fetched.add(body.name);
    };
    await cluster.hosts[A].merge();
    expect([...fetched].filter((name) => name.startsWith("chunk"))).toEqual([]);
    await expectValidAndIdentical(cluster);
  });

  scenario("by three leads at once ends in one version", async (cluster) => {
    const bodies = await fill(cluster, 30);
    for (const { failed } of await Promise.all(cluster.hosts.map((host) => host.merge()))) expect(failed).toEqual([]);
    await expectValidAndIdentical(cluster);
    expect(await readAll(cluster.hosts[B], bodies)).toEqual(bodies);
  });

  for (const isMerged of [false, true]) {
    scenario(
      `takes a needle that the leader cannot read from a replica (merged before: ${isMerged})`,
      async (cluster) => {
        const bodies = await fill(cluster, 10);
        if (isMerged) await cluster.hosts[A].merge();
        rot(cluster, A, bodies["blob-3"]);
        expect(await cluster.hosts[A].merge({ force: true })).toMatchObject({ ok: true, lost: [] });
        await expectValidAndIdentical(cluster);
      },
    );
  }

  scenario("is not led by a host that has lost a needle together with its name", async (cluster) => {
    const bodies = await fill(cluster, 10);
    await cluster.hosts[A].merge();
    rot(cluster, A, "test\0blob-3\0");
    cluster.slots[A].disk.flip(`${cluster.hosts[A].store.groups[0].versionDir}/filenames`, 30);
    expect((await cluster.hosts[A].merge({ force: true })).ok).toBe(true);
    await expectValidAndIdentical(cluster);
    expect(await readAll(cluster.hosts[B], bodies)).toEqual(bodies);
  });

  scenario("is not led by such a host even if it replaces a needle that had no name before", async (cluster) => {
    const bodies = await fill(cluster, 10);
    await cluster.hosts[A].merge();
    const loseWithName = (index, name) => {
      rot(cluster, index, `test\0${name}\0`);
      cluster.slots[index].disk.flip(`${cluster.hosts[index].store.groups[0].versionDir}/filenames`, 30);
    };
    // Only a standalone merge makes a needle with no name. A store brings it along when it joins a cluster.
    for (const index of [A, B, C]) loseWithName(index, "blob-1");
    const { store } = cluster.hosts[A];
    await store.upkeep.run(() => mergeGroup(store, 0, { isCutNew: true }));
    await cluster.time.sleep(20_000);
    expect(cluster.hosts[B].store.stateOf(0).version.facts.unnamedNeedles).toBe(1);

    await cluster.hosts[A].put("blob-1", bodies["blob-1"]);
    loseWithName(A, "blob-3");
    await cluster.hosts[A].merge();
    expect(await readAll(cluster.hosts[B], bodies)).toEqual(bodies);
    await expectValidAndIdentical(cluster);
  });

  scenario("that had to carry a needle damaged gets it back from a replica that was away", async (cluster) => {
    const bodies = await fill(cluster, 10);
    cluster.crash(C);
    for (const index of [A, B]) rot(cluster, index, bodies["blob-3"]);
    expect((await cluster.hosts[A].merge()).lost).toMatchObject([{ name: "blob-3" }]);
    expect(await cluster.hosts[A].get("blob-3").catch(() => "DAMAGED")).toBe("DAMAGED");
    await cluster.start(C);
    await expectValidAndIdentical(cluster);
    expect(await readAll(cluster.hosts[A], bodies)).toEqual(bodies);
  });
});

describe("recovery", () => {
  scenario("repairs a block that is damaged on all three hosts, in different needles", async (cluster) => {
    const bodies = await fill(cluster, 30);
    await cluster.hosts[A].merge();
    const { disk } = cluster.slots[A];
    const chunk = disk.contents(disk.locate(bodies["blob-0"]).path);
    const neighbours = Object.values(bodies).filter((body) => chunk.includes(body));
    const before = cluster.versionsOf(0);
    for (const index of [A, B, C]) rot(cluster, index, neighbours[index]);
    for (const host of cluster.hosts) expect((await host.recover()).ok).toBe(true);
    expect(cluster.versionsOf(0)).toEqual(before);
  });

  scenario("names a blob that is damaged everywhere, and gives it up only when told", async (cluster) => {
    const bodies = await fill(cluster, 5);
    await cluster.hosts[A].merge();
    for (const index of [A, B, C]) rot(cluster, index, bodies["blob-2"]);
    expect(await cluster.hosts[A].recover()).toMatchObject({ ok: false, lost: [{ name: "blob-2" }] });
    expect(await readAll(cluster.hosts[B], bodies)).toEqual({ ...bodies, "blob-2": "DAMAGED" });
    cluster.crash(C);
    expect((await cluster.hosts[A].recover({ accept_loss: true })).ok).toBe(false);
    await cluster.start(C);
    await cluster.time.sleep(3000);
    expect((await cluster.hosts[A].recover({ accept_loss: true })).ok).toBe(true);
    expect(await readAll(cluster.hosts[C], bodies)).toEqual({ ...bodies, "blob-2": undefined });
  });

  scenario("takes nothing unchecked from a peer whose copy is damaged too", async (cluster) => {
    const bodies = await fill(cluster, 5);
    await cluster.hosts[A].merge();
    await cluster.stop(C);
    cluster.crash(B);
    rot(cluster, C, bodies["blob-2"]);
    rot(cluster, A, `test\0blob-2\0`);
    const before = snapshot(cluster.slots[C].disk, "/data/groups");
    const stopped = await cluster.start(C, { isServing: false });
    expect((await stopped.recover({ from: "http://host-0" })).ok).toBe(false);
    expect(snapshot(cluster.slots[C].disk, "/data/groups")).toEqual(before);
  });

  scenario("has another replica lead when the only copy of the newest version is gone", async (cluster) => {
    const bodies = await fill(cluster, 10);
    lose(cluster, (_, __, call) => call === "follow" || isAntiEntropy(call));
    await cluster.hosts[A].merge();
    await cluster.stop(A);
    cluster.tap = undefined;
    cluster.slots[A].disk.erase("/data/groups/0");
    const stopped = await cluster.start(A, { isServing: false });
    expect(await stopped.recover()).toMatchObject({ ok: true, repairs: [{ case: 3 }, {}] });
    await stopped.close();
    await cluster.start(A);
    await expectValidAndIdentical(cluster);
    expect(await readAll(cluster.hosts[A], bodies)).toEqual(bodies);
  });

  scenario("undoes a write that reached one host only and has rotted there", async (cluster) => {
    const { hosts } = cluster;
    await hosts[A].put("a", "acknowledged");
    await cluster.settle();
    const stray = needleOf(hosts[A], "a", "never acknowledged");
    await hosts[A].store.hotOf(0).append([stray]);
    rot(cluster, A, "never acknowledged");
    expect(await hosts[A].get("a")).toBe("acknowledged");
    await cluster.until(async () => (await hosts[A].verify()).ok, "the repair");
    // Were the write still on its way, it could no longer be acknowledged.
    for (const index of [B, C]) expect(hosts[index].store.fenceOf(0) >= stray.summary.stamp).toBe(true);
    await hosts[A].merge();
    await expectValidAndIdentical(cluster);
    expect(await hosts[C].get("a")).toBe("acknowledged");
  });

  scenario("keeps to its rate", async (cluster) => {
    await fill(cluster, 30);
    await cluster.hosts[A].merge();
    const { disk } = cluster.slots[C];
    disk.erase(disk.locate("<body").path);
    const startMs = cluster.time.nowMs;
    const { fetched_bytes: bytes } = await cluster.hosts[C].recover({ rate: 100 });
    expect(cluster.time.nowMs - startMs).toBeWithin(bytes * 9.9, bytes * 11);
  });

  scenario("closes a gap in a volume by itself", async (cluster) => {
    const bodies = await fill(cluster, 10);
    await cluster.stop(C);
    const { disk } = cluster.slots[C];
    const { path } = disk.locate("<body");
    disk.overwrite(path, disk.contents(path).fill(0, 500, 1500));
    disk.erase("/data/hash/index");
    await cluster.start(C);
    await cluster.settle();
    await cluster.until(async () => (await cluster.hosts[C].verify()).ok, "the repair");
    expect((await cluster.hosts[C].status()).hot_blobs).toBe(10);
    expect(await readAll(cluster.hosts[C], bodies)).toEqual(bodies);
  });

  for (const lost of [["/data/hash", "/data/groups"], ["/data/cluster"]]) {
    scenario(`of a host that has lost ${lost.join(" and ")} comes before it counts`, async (cluster) => {
      cluster.crash(A);
      await cluster.hosts[B].put("a", "on B and C");
      await cluster.stop(C);
      cluster.crash(B);
      for (const path of lost) cluster.slots[C].disk.erase(path);
      await Promise.all([cluster.start(A), cluster.start(C)]);
      expect(await cluster.hosts[A].get("a").catch((error) => error.message)).toContain("refilled");
      await cluster.start(B);
      await cluster.settle();
      expect(await cluster.hosts[A].get("a")).toBe("on B and C");
    });
  }
});

scenario(
  "--read-quorum 1 reads a blob with no other host, but calls none absent alone",
  async (cluster) => {
    const bodies = await fill(cluster, 1);
    cluster.isolate(A);
    expect(await readAll(cluster.hosts[A], bodies)).toEqual(bodies);
    expect(await cluster.hosts[A].get("other").catch((error) => error)).toBeInstanceOf(BusyError);
  },
  { readQuorum: 1 },
);

scenario("status tells lag from loss", async (cluster) => {
  const statesOf = async () =>
    (await cluster.hosts[A].status()).groups[0].replicas
      .toSorted((a, b) => (a.url < b.url ? -1 : 1))
      .map(({ state }) => state);
  lose(cluster, (from, to, call) => (to === C && call === "write") || (from === C && call !== "hello"));
  await cluster.hosts[A].put("a", "x");
  expect(await statesOf()).toEqual(["ok", "ok", "lagging"]);
  cluster.wipe(C);
  expect(await statesOf()).toEqual(["ok", "ok", "unreachable"]);
  await cluster.start(C);
  expect(await statesOf()).toEqual(["ok", "ok", "refilling"]);
});

scenario(
  "six hosts in three zones keep each group on three, one in each zone",
  async (cluster) => {
    const bodies = await fill(cluster, 60);
    await cluster.hosts[5].merge();
    const { groups, members } = await cluster.hosts[A].status();
    for (const { group, replicas } of groups) {
      expect(new Set(replicas.map(({ url }) => members.find((member) => member.url === url).zone)).size).toBe(3);
      expect(cluster.versionsOf(group)).toHaveLength(3);
    }
    for (const index of [0, 3]) cluster.crash(index);
    expect([await readAll(cluster.hosts[1], bodies), (await cluster.hosts[4].names()).length]).toEqual([bodies, 60]);
  },
  { size: 6, groups: 8, zoneOf: (index) => `zone-${index % 3}` },
);

describe("a store that began alone", () => {
  function grown(name, prepare, steps) {
    test(name, async () => {
      const cluster = new SimulatedCluster(name, { groups: 1 });
      const whole = async () => {
        const alone = await cluster.start(A, { peers: null });
        for (const each of ["old", "other"]) await alone.put(each, `the ${each} blob`);
        await alone.merge();
        await cluster.stop(A);
        const prepared = prepare(cluster);
        await Promise.all([A, B, C].map((index) => cluster.start(index)));
        await cluster.until(
          async () =>
            (await cluster.hosts[B].status()).groups[0].replicas?.every(({ state }) =>
              ["ok", "damaged"].includes(state),
            ),
          "the refill",
        );
        await steps(cluster, prepared);
      };
      await cluster.time.run(whole());
    });
  }

  grown(
    "takes its damage along, and the rest is served",
    (cluster) => rot(cluster, A, "the old blob"),
    async (cluster) => {
      await cluster.hosts[B].put("new", "x");
      expect([await cluster.hosts[C].get("other"), await cluster.hosts[C].get("old")]).toEqual([
        "the other blob",
        "DAMAGED",
      ]);
      expect((await cluster.hosts[A].recover({ accept_loss: true })).ok).toBe(true);
      await expectValidAndIdentical(cluster);
    },
  );

  for (const livesOn of [false, true]) {
    grown(
      `cannot undo the cluster's writes from a backup (which has lived on alone: ${livesOn})`,
      (cluster) => cluster.slots[A].disk.clone(),
      async (cluster, backup) => {
        await cluster.hosts[B].put("acknowledged", "x");
        await cluster.hosts[B].delete("old");
        cluster.crash(A);
        cluster.slots[A].disk = backup;
        if (livesOn) {
          await cluster.time.sleep(1000);
          await (await cluster.start(A, { peers: null })).put("stray", "x");
          await cluster.hosts[A].merge();
          await cluster.stop(A);
        }
        const refusal = await cluster.start(A).then(
          () => "none",
          (error) => error.message,
        );
        await cluster.time.sleep(5000);
        expect(refusal).toContain(livesOn ? "foreign store" : "none");
        expect(await cluster.hosts[C].names()).toEqual(["acknowledged", "other"]);
      },
    );
  }
});

scenario("status shows damage that verify has found, or that no repair could repair", async (cluster) => {
  const bodies = await fill(cluster, 1);
  for (const index of [A, B, C]) rot(cluster, index, bodies["blob-0"]);
  await cluster.hosts[B].verify();
  expect((await cluster.hosts[A].status()).groups[0].state).toBe("damaged");
  await cluster.hosts[A].get("blob-0");
  await cluster.time.sleep(10_000);
  expect((await cluster.hosts[A].status()).groups[0].replicas.map(({ state }) => state)).toEqual([
    "damaged",
    "damaged",
    "damaged",
  ]);
});

test("a host of another cluster is refused", () =>
  SimulatedCluster.run(1, { groups: 1 }, async (cluster) => {
    await fill(cluster, 2);
    const foreign = cluster.slots[C].disk.clone();
    for (const index of [A, B, C]) cluster.wipe(index);
    await Promise.all([A, B, C].map((index) => cluster.start(index)));
    await cluster.settle();
    cluster.crash(C);
    cluster.slots[C].disk = foreign;
    expect((await cluster.start(C).catch((error) => error)).message).toContain("different clusters");
    await cluster.time.sleep(3000);
    expect([await cluster.hosts[A].names(), (await cluster.hosts[A].status()).members[C].state]).toEqual([
      [],
      "refused",
    ]);
  }));
