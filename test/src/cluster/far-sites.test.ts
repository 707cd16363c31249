/** What crosses between sites that are far apart, and how long it takes in virtual time. */
import { expect } from "bun:test";
import { SLOT_BYTES, SLOTS_PER_BLOCK } from "../../../engine/warm/files/key-slots.ts";
import { ALL_PARTS } from "../../../src/blobs/large/layout.ts";
import { innerContent } from "../../../src/blobs/service/inner-records.ts";
import { blobName, contentOf } from "../../support/memory-host.ts";
import { callsIn, holdersOf, scenario, untilHealthy } from "../../support/staging.ts";
import { keyFilesOn } from "../../support/warm.ts";

/** The simulated disks and network add up to 30 ms of their own. */
const TRIP_MS = 150;
const SIX = { size: 6, siteOf: (index) => "abc"[index % 3] };
const NAMES = Array.from({ length: 12 }, (_, at) => `n${at}`);
const BYTE_CALLS = ["read", "quickRead", "file", "needles"];

/** Delays what crosses, waits until the pings have shown that, and returns the list to which each crossing call is added. */
async function separate(cluster, tripMsOf = () => TRIP_MS) {
  const crossings = [];
  cluster.tap = (from, to, bytes) => {
    const sites = [from, to].map((index) => cluster.slots[index].site);
    if (sites[0] === sites[1]) return undefined;
    for (const call of callsIn(bytes)) crossings.push({ call, from: sites[0], to: sites[1] });
    return cluster.time.sleep(tripMsOf(sites.sort().join("")));
  };
  await cluster.time.sleep(18_000);
  crossings.length = 0;
  return crossings;
}

const among = (crossings, calls) => crossings.filter(({ call }) => calls.includes(call));

async function tripsOf({ time }, action) {
  const startMs = time.nowMs;
  await action();
  return Math.round((time.nowMs - startMs) / TRIP_MS);
}

async function putAll(cluster) {
  await Promise.all(NAMES.map((name) => cluster.hosts[0].put(name, name)));
  await cluster.settle();
}

for (const readsQuickly of [true, false]) {
  const kind = readsQuickly ? "quick" : "full";
  scenario(`a ${kind} read takes its bytes from its own site`, { ...SIX, readsQuickly }, async (cluster) => {
    await putAll(cluster);
    const crossings = await separate(cluster);
    for (const host of cluster.hosts)
      for (const name of NAMES)
        expect(await tripsOf(cluster, async () => expect(await host.get(name)).toBe(name))).toBe(1);
    expect(among(crossings, BYTE_CALLS)).toEqual([]);
  });
}

scenario("a read asks the nearest other site for its stamp, and does not give up on it", SIX, async (cluster) => {
  await putAll(cluster);
  const crossings = await separate(cluster, (sites) => (sites === "ac" ? 600 : 900));
  for (const index of [0, 3]) for (const name of NAMES) expect(await cluster.hosts[index].get(name)).toBe(name);
  expect(
    new Set(
      among(crossings, ["quickProbe", "probe"])
        .filter(({ from }) => from === "a")
        .map(({ call, to }) => `${call} ${to}`),
    ),
  ).toEqual(new Set(["quickProbe c"]));
});

scenario("with a read quorum of 1, a read stays in its site", { ...SIX, readQuorum: 1 }, async (cluster) => {
  await putAll(cluster);
  await separate(cluster);
  for (const host of cluster.hosts) {
    expect(await tripsOf(cluster, async () => expect(await host.get("n1")).toBe("n1"))).toBe(0);
    expect(await tripsOf(cluster, async () => expect(await host.get("absent")).toBeUndefined())).toBe(1);
  }
});

scenario("a piece is read within the site, and a part's record is not", SIX, async (cluster) => {
  const [{ blobs }] = cluster.hosts;
  const addresses = ["upload.attempt.0", "upload#00001"].map((label) =>
    blobs.addressOf(`${ALL_PARTS}test\0name\0\0${label}\0`),
  );
  await separate(cluster);
  // They belong to no upload, so the next sweep deletes them.
  await blobs.write(addresses.map((address) => ({ address, content: innerContent(Buffer.from("bytes")) })));
  await cluster.time.sleep(2 * TRIP_MS);
  for (const host of cluster.hosts)
    for (const [trips, address] of addresses.entries())
      expect(await tripsOf(cluster, async () => expect(await host.blobs.read(address, "all")).toBeDefined())).toBe(
        trips,
      );
});

scenario("a write, a delete and a read each take one round trip, however many are under way", SIX, async (cluster) => {
  await separate(cluster);
  const holders = await holdersOf(cluster);
  // The reads come first, since quick ones need the hot index to be in memory, which the simulated hosts soon outgrow.
  const actions = [
    (host, name) => host.get(name),
    (host, name) => host.put(name, "body"),
    (host, name) => host.delete(name),
  ];
  for (const action of actions) {
    for (const index of [holders[0], (holders[0] + 3) % 6]) {
      const trips = Array.from({ length: 100 }, (_, at) =>
        cluster.time.sleep(at).then(() => tripsOf(cluster, () => action(cluster.hosts[index], `${index}-${at}`))),
      );
      expect(new Set(await Promise.all(trips))).toEqual(new Set([1]));
    }
  }
});

scenario(
  "a bucket that is in use is known without a round trip, and its removal within a second",
  SIX,
  async (cluster) => {
    const [here, there] = cluster.hosts.map(({ buckets }) => buckets);
    await there.create("photos", { location: "" });
    await separate(cluster);
    const look = async () =>
      expect([await here.find("photos"), await here.lifecycleHint("photos")]).toEqual([{ location: "" }, undefined]);
    await look();
    await cluster.time.sleep(30_000);
    expect(await tripsOf(cluster, look)).toBe(0);
    await there.remove("photos");
    await cluster.time.sleep(1000);
    expect(await here.find("photos")).toBeUndefined();
  },
);

scenario("a group that moves within its site is copied within it", { ...SIX, founders: 6 }, async (cluster) => {
  await putAll(cluster);
  await cluster.hosts[0].merge();
  await putAll(cluster);
  const crossings = await separate(cluster);
  for (const holder of await holdersOf(cluster)) {
    cluster.setRole(holder, "draining");
    await cluster.until(async () => !(await holdersOf(cluster)).includes(holder), "the move");
    await cluster.settle();
  }
  expect(await holdersOf(cluster)).toHaveLength(3);
  expect(among(crossings, ["file", "needles"])).toEqual([]);
});

scenario("a refill from other sites gets every hot needle, of any size", { ...SIX, size: 3 }, async (cluster) => {
  const bodies = Array.from({ length: 2300 }, (_, at) => `${at}`.padEnd(at % 200 === 0 ? 1_500_000 : 9, "-"));
  await Promise.all(bodies.map((body, at) => cluster.hosts[0].put(`n${at}`, body)));
  await cluster.settle();
  await separate(cluster);
  cluster.wipe(2);
  await cluster.start(2);
  await untilHealthy(cluster);
  expect(cluster.hosts[2].store.tallyOf(0)).toMatchObject({
    entries: 2300,
    digest: cluster.hosts[0].store.tallyOf(0).digest,
  });
});

const TINY_CODE = { ...SIX, size: 3, warm: { code: { data: 1, parity: 1 } } };

scenario("a refill from other sites gets every block of a key file", TINY_CODE, async (cluster) => {
  const [host] = cluster.hosts;
  const names = Array.from({ length: SLOTS_PER_BLOCK + 10 }, (_, at) => blobName(`n${at}`));
  await host.write(names.map((name) => ({ name, content: contentOf("x".repeat(200)) })));
  await cluster.time.sleep(1000);
  await host.merge({ warm_after_ms: 1 });
  cluster.wipe(2);
  await cluster.start(2);
  await untilHealthy(cluster);
  const [original, , fetched] = cluster.slots.map(({ disk }) => keyFilesOn(disk));
  expect(original[0].length).toBeGreaterThan(SLOTS_PER_BLOCK * SLOT_BYTES);
  expect(Buffer.concat(fetched).equals(Buffer.concat(original))).toBe(true);
});
