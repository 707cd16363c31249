/** Warm versions that span three sites: what they survive, what crosses between the sites, and what is never given up. */
import { describe, expect } from "bun:test";
import { recoverLines } from "../../../src/cli/output/reports.ts";
import { decodeMessage } from "../../../src/cluster/wire/message.ts";
import { NEVER, putAndCool, readAll, scenario, untilHealthy, WARM_NAMES, warmBodyOf } from "../../support/staging.ts";
import { keyFilesOn, secretsOf } from "../../support/warm.ts";

const BODIES = WARM_NAMES.map(warmBodyOf);
const siteOf = (index) => "abcd"[Math.floor(index / 3)];
/** Three sites of three hosts, each of which gets one shard. */
const NINE = { size: 9, siteOf, warm: { code: { data: 2, parity: 1 } }, evacuateAfterMs: 20_000 };

const hostsOf = (site) => [0, 1, 2].map((at) => 3 * "abcd".indexOf(site) + at);
const shardFilesOn = ({ disk }) => disk.paths().filter((path) => path.endsWith(".shard"));
const shardsOn = (slot) => shardFilesOn(slot).map((path) => Number(path.split(".").at(-2)));
/** By site, the numbers of the shards that it has. */
const layoutOf = (cluster) =>
  Object.fromEntries(
    Array.from(
      Map.groupBy(cluster.slots, ({ site }) => site),
      ([site, slots]) => [site, slots.flatMap(shardsOn).sort()],
    ),
  );
const partsOf = (cluster) => Object.values(layoutOf(cluster)).map(String).filter(Boolean).sort();
const WHOLE = ["0,1,2", "3,4,5", "6,7,8"];

function eraseShards(slot) {
  for (const path of shardFilesOn(slot)) slot.disk.erase(path);
}

/** Collects the reads and writes of shards that go from one site to another. */
function watchCrossings(cluster) {
  const crossings = [];
  cluster.tap = (from, to, bytes) => {
    if (cluster.slots[from].site === cluster.slots[to].site) return;
    for (const { method, body } of decodeMessage(Buffer.from(bytes)).items)
      if (/^(read|write|quick)Shard$/.test(method)) crossings.push({ method, ...body });
  };
  return crossings;
}

async function versionOf(cluster) {
  const statuses = await Promise.all(cluster.hosts.filter(Boolean).map((host) => host.status()));
  return statuses.flatMap(({ warm_versions: versions }) => versions)[0];
}

describe("with three sites", () => {
  scenario(
    "each site has one part and one replica, and the XOR's site varies by group",
    { ...NINE, groups: 12 },
    async (cluster) => {
      for (let at = 0; at < 60; at++) await cluster.hosts[0].put(`more${at}`, "x".repeat(100));
      await putAndCool(cluster);
      await untilHealthy(cluster);
      const sitesByPart = Map.groupBy(
        cluster.slots.flatMap((slot) =>
          shardFilesOn(slot).map((path) => [
            path.split("/")[3],
            Math.floor(Number(path.split(".").at(-2)) / 3),
            slot.site,
          ]),
        ),
        ([group, part]) => `${group} ${part}`,
      );
      for (const shards of sitesByPart.values())
        expect(shards.map(([, , site]) => site)).toEqual(Array(3).fill(shards[0][2]));
      expect(new Set([...sitesByPart.values()].flatMap(([[, part, site]]) => (part === 2 ? [site] : []))).size).toBe(3);
      for (const { replicas } of (await cluster.hosts[0].status()).groups)
        expect(replicas.map(({ url }) => siteOf(Number(url.at(-1)))).sort()).toEqual(["a", "b", "c"]);
      expect(await versionOf(cluster)).toMatchObject({
        shards: 9,
        spans_sites: true,
        outlives_site: true,
        spare_hosts_per_site: 1,
        spare_failures: 2,
      });
    },
  );

  for (const site of ["a", "b", "c"])
    scenario(
      `the site ${site} and a host's shards in each other site can be lost, and nothing replaces the site`,
      NINE,
      async (cluster) => {
        await putAndCool(cluster);
        const [before, others] = [layoutOf(cluster), ["a", "b", "c"].filter((other) => other !== site)];
        for (const index of hostsOf(site)) cluster.crash(index);
        for (const [at, other] of others.entries()) eraseShards(cluster.slots[hostsOf(other)[at]]);
        const host = cluster.hosts[hostsOf(others[0])[2]];
        expect(await readAll(host)).toEqual(BODIES);
        await host.delete("n1");
        expect((await host.status()).health).toBe("degraded");

        await cluster.time.sleep(120_000);
        expect(layoutOf(cluster)).toEqual(before);
        expect(await versionOf(cluster)).toMatchObject({ shards: 6, outlives_site: false, spare_failures: 1 });
        for (const index of hostsOf(site)) await cluster.start(index);
        await untilHealthy(cluster);
        await cluster.until(
          () => cluster.slots.every(({ disk }) => secretsOf(keyFilesOn(disk), "n1").length === 0),
          "the key's end",
        );
      },
    );

  scenario("a host's shards are rebuilt within its site, wherever the group's leader is", NINE, async (cluster) => {
    await putAndCool(cluster);
    const crossings = watchCrossings(cluster);
    for (const slot of cluster.slots) {
      eraseShards(slot);
      await cluster.until(() => shardsOn(slot).length === 1, "the shard");
    }
    await untilHealthy(cluster);
    expect([partsOf(cluster), crossings]).toEqual([WHOLE, []]);
  });

  scenario(
    "an emptied site is filled with twice its data from the others, and can then stand in for either",
    NINE,
    async (cluster) => {
      await putAndCool(cluster);
      const { bytes } = await versionOf(cluster);
      for (const index of hostsOf("b")) cluster.wipe(index);
      await cluster.time.sleep(60_000);
      const crossings = watchCrossings(cluster);
      await Promise.all(hostsOf("b").map((index) => cluster.start(index)));
      await cluster.until(() => partsOf(cluster).join() === WHOLE.join(), "the shards");
      await untilHealthy(cluster);
      expect(new Set(crossings.map(({ method }) => method))).toEqual(new Set(["readShard"]));
      expect(crossings.reduce((sum, { range }) => sum + range.endBytes - range.startBytes, 0) / (bytes / 2)).toBeWithin(
        2,
        2.01,
      );
      for (const index of hostsOf("a")) cluster.crash(index);
      expect(await readAll(cluster.hosts[3])).toEqual(BODIES);
    },
  );

  scenario("a read rebuilds within its own site what that site has lost", NINE, async (cluster) => {
    await putAndCool(cluster);
    const [site] = Object.entries(layoutOf(cluster)).find(([, shards]) => shards.includes(0));
    const crossings = watchCrossings(cluster);
    const { warm } = hostsOf(site)
      .map((index) => cluster.hosts[index].store)
      .find((store) => store.warm.versionsOf(0).length > 0);
    eraseShards(cluster.slots.find((slot) => shardsOn(slot).includes(0)));
    await warm.reader.read(warm.versionsOf(0)[0], 0, 100, true);
    expect([warm.reader.rebuilds, crossings]).toEqual([1, []]);
  });

  scenario("nothing is cooled while a site is down, or when it goes during the cooling", NINE, async (cluster) => {
    for (const name of WARM_NAMES) await cluster.hosts[0].put(name, warmBodyOf(name));
    await cluster.time.sleep(1000);
    const leader = cluster.hosts.findIndex(({ topology }) => topology.leads(0));
    const far = hostsOf(siteOf((leader + 3) % 9));
    cluster.tap = (_, to, bytes) => {
      if (!far.includes(to) || !decodeMessage(Buffer.from(bytes)).items.some(({ method }) => method === "commitShard"))
        return;
      for (const index of far) if (cluster.hosts[index]) cluster.wipe(index);
      return NEVER;
    };
    for (const reason of [/Nothing was cooled/, /no host of the site . can take shards/])
      expect((await cluster.hosts[leader].merge({ warm_after_ms: 1 })).failed).toMatchObject([
        { error: expect.stringMatching(reason) },
      ]);
    expect([await versionOf(cluster), await readAll(cluster.hosts[leader])]).toEqual([undefined, BODIES]);
  });

  scenario(
    "two lost sites give errors and never wrong bytes, and --accept-loss waits for them",
    NINE,
    async (cluster) => {
      await putAndCool(cluster);
      const kept = Object.entries(layoutOf(cluster)).find(([, shards]) => shards.includes(6))[0];
      const away = cluster.slots.filter(
        ({ site, host }) => site !== kept && host.store.warm.versionsOf(0).length === 0,
      );
      const host = hostsOf(kept)
        .map((index) => cluster.hosts[index])
        .find(({ store }) => store.warm.versionsOf(0).length > 0);
      for (const { index } of away) cluster.crash(index);
      for (const slot of cluster.slots) if (slot.site !== kept && slot.host) eraseShards(slot);
      await expect(host.get("n1")).rejects.toThrow("do not answer");
      await host.recover({ accept_loss: true });
      expect((await host.status()).health).toBe("failing");
      for (const { index } of away) await cluster.start(index);
      await untilHealthy(cluster);
      expect([await readAll(host), partsOf(cluster)]).toEqual([BODIES, WHOLE]);
    },
  );

  scenario("a half-dead version is rewritten across the sites, and its old shards go", NINE, async (cluster) => {
    await putAndCool(cluster);
    const { id } = await versionOf(cluster);
    for (const name of WARM_NAMES.slice(3)) await cluster.hosts[0].delete(name);
    await cluster.hosts[0].merge();
    await cluster.hosts[0].merge();
    await cluster.until(
      () => !cluster.slots.flatMap(shardFilesOn).some((path) => path.includes(id)),
      "the old shards' end",
    );
    expect([partsOf(cluster), await readAll(cluster.hosts[8], WARM_NAMES.slice(0, 3))]).toEqual([
      WHOLE,
      BODIES.slice(0, 3),
    ]);
  });

  scenario(
    "one host for each site is enough",
    { ...NINE, size: 3, siteOf: (index) => "abc"[index] },
    async (cluster) => {
      await putAndCool(cluster);
      cluster.wipe(1);
      expect(await readAll(cluster.hosts[0])).toEqual(BODIES);
      await cluster.start(1);
      await untilHealthy(cluster);
      expect(partsOf(cluster)).toEqual(WHOLE);
    },
  );
});

scenario(
  "a part that lies on one of its site's two hosts is not healthy until it is spread",
  { ...NINE, size: 6, siteOf: (index) => "aabbcc"[index], warm: { code: { data: 2, parity: 2 } } },
  async (cluster) => {
    await putAndCool(cluster);
    const { index } = cluster.slots.find(({ host }) => host.store.warm.versionsOf(0).length === 0);
    cluster.crash(index);
    eraseShards(cluster.slots[index]);
    const neighbour = cluster.slots[index ^ 1];
    await cluster.until(() => shardsOn(neighbour).length === 4, "the shards");
    const release = cluster.holdBack((_from, _to, method) => /^(read|write)Shard$/.test(method));
    await cluster.start(index);
    await cluster.time.sleep(3000);
    expect(await neighbour.host.status()).toMatchObject({
      health: "degraded",
      problems: [expect.stringContaining("too many of a site's shards on one host")],
    });
    release();
    await untilHealthy(cluster);
    expect(shardsOn(neighbour)).toHaveLength(2);
  },
);

scenario("status asks for hosts to be brought back only while one is away", NINE, async (cluster) => {
  await putAndCool(cluster);
  cluster.holdBack((_from, _to, method) => /^(read|write)Shard$/.test(method));
  const host = cluster.hosts.find(({ store }) => store.warm.versionsOf(0).length > 0);
  const { index } = cluster.slots.find((slot) => slot.host.store.warm.versionsOf(0).length === 0);
  const next = async () => (await host.status()).next.join("\n");
  cluster.crash(index);
  eraseShards(cluster.slots[index]);
  await cluster.time.sleep(3000);
  expect(await next()).toContain("Bring every host back. Shards are rebuilt");
  await cluster.start(index);
  await cluster.time.sleep(3000);
  expect(await next()).toMatch(/^Shards are rebuilt/m);
});

scenario(
  "recover does not call a blob lost while a site that may have it is down",
  { ...NINE, size: 3, siteOf: (index) => "abc"[index] },
  async (cluster) => {
    await putAndCool(cluster);
    cluster.crash(2);
    for (const slot of cluster.slots.slice(0, 2)) eraseShards(slot);
    const lines = recoverLines(await cluster.hosts[0].recover({}));
    expect(new Set(lines.filter((line) => line.includes('"')).map((line) => line.split(":")[0]))).toEqual(
      new Set(["unreadable here"]),
    );
  },
);

scenario(
  "a recoding that another leader's merge overtakes is done again",
  { ...NINE, size: 3, siteOf: (index) => "abc"[index] },
  async (cluster) => {
    await putAndCool(cluster);
    const release = cluster.holdBack((from, _, method) => from === 0 && method === "commitShard");
    const recoding = cluster.hosts[0].merge({ force: true, warm_code: "1+1" });
    await cluster.time.sleep(500);
    await cluster.hosts[1].put("new", "x");
    const overtaking = cluster.hosts[1].merge();
    await cluster.time.sleep(500);
    release();
    expect(await recoding).toMatchObject({ ok: true });
    await overtaking;
    await untilHealthy(cluster);
    expect([(await versionOf(cluster)).code, await readAll(cluster.hosts[2])]).toEqual(["1+1", BODIES]);
  },
);

describe("a layout that could not survive is refused, with one that would", () => {
  const cases = [
    ["two sites", { size: 6 }, /needs 3 sites .* Use --warm-code 2\+2/],
    ["a site with too few hosts", { size: 8 }, /needs 3 hosts .* in the site c\. Use --warm-code 2\+2/],
  ];
  for (const [name, options, refusal] of cases)
    scenario(name, { ...NINE, ...options }, async (cluster) => {
      expect((await putAndCool(cluster)).failed).toMatchObject([{ error: expect.stringMatching(refusal) }]);
      expect(await cluster.hosts[0].merge({ warm_after_ms: 1, warm_code: "2+2" })).toMatchObject({ ok: true });
      await untilHealthy(cluster);
      for (const index of hostsOf("b")) cluster.crash(index);
      const { warm } = cluster.hosts.find((host) => host?.store.warm.versionsOf(0).length).store;
      const [version] = warm.versionsOf(0);
      expect(await warm.reader.read(version, 0, version.sizeBytes, true)).toHaveLength(version.sizeBytes);
    });

  scenario("a store of format 1", { ...NINE, format: 1 }, async (cluster) => {
    expect((await putAndCool(cluster)).failed).toMatchObject([{ error: expect.stringContaining("hayloft upgrade") }]);
  });
});
