/** The messages of a warm GET in a cluster, staged in the simulation. */
import { expect } from "bun:test";
import { callsIn, holdersOf, lose, putAndCool, scenario, WARM_NAMES, warmBodyOf } from "../../support/staging.ts";

const FOUR = { size: 4, warm: { code: { data: 4, parity: 2 } } };

/** Reads each blob through the host, and gives the calls for blobs that each read has made. */
async function callsOfEach(cluster, reader) {
  const all = {};
  for (const name of WARM_NAMES) {
    const calls = [];
    cluster.tap = (from, to, bytes) => {
      for (const call of callsIn(bytes))
        if (from === reader && /^quick|^read|^probe/.test(call)) calls.push({ call, to });
    };
    expect(await cluster.hosts[reader].get(name)).toBe(warmBodyOf(name));
    all[name] = calls;
  }
  cluster.tap = undefined;
  return all;
}

scenario(
  "a warm GET probes in the message that fetches its shard, unless that goes to no replica",
  FOUR,
  async (cluster) => {
    await putAndCool(cluster);
    const replicas = await holdersOf(cluster);
    const kindOf = ({ call, to }) => (call === "quickShard" && !replicas.includes(to) ? "quickShard elsewhere" : call);
    const kinds = new Set();
    for (const reader of replicas)
      for (const calls of Object.values(await callsOfEach(cluster, reader))) kinds.add(calls.map(kindOf).sort().join());
    expect([...kinds]).toEqual(expect.arrayContaining(["quickProbe", "quickShard", "quickProbe,quickShard elsewhere"]));
    expect([...kinds]).not.toContain("quickShard elsewhere");
    expect([...kinds].join().split(",")).not.toContain("readShard");
  },
);

scenario("a replica that has missed deletes and overwrites does not serve its warm blobs", FOUR, async (cluster) => {
  await putAndCool(cluster);
  const [writer, behind] = await holdersOf(cluster);
  const isNews = (call) => !/^quick|^probe$|^read|^ping$|^inventory$/.test(call);
  lose(cluster, (from, to, call) => (from === behind || to === behind) && isNews(call));
  const bodies = WARM_NAMES.map((_, at) => (at % 2 ? `new ${at}` : undefined));
  const host = cluster.hosts[writer];
  await Promise.all(WARM_NAMES.map((name, at) => (bodies[at] ? host.put(name, bodies[at]) : host.delete(name))));
  expect(cluster.hosts[behind].store.tallyOf(0).entries).toBe(0);
  for (const [at, name] of WARM_NAMES.entries()) expect(await cluster.hosts[behind].get(name)).toBe(bodies[at]);
});

scenario("a host that leaves quick fetches unanswered delays one read, and fails none", FOUR, async (cluster) => {
  await putAndCool(cluster);
  const [reader] = await holdersOf(cluster);
  const asked = [];
  lose(cluster, (_, to, call) => call === "quickShard" && asked.push(to));
  for (const name of WARM_NAMES) expect(await cluster.hosts[reader].get(name)).toBe(warmBodyOf(name));
  expect([asked.length > 0, asked]).toEqual([true, [...new Set(asked)]]);
});
