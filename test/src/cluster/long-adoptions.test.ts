/** A follower that is slow to adopt one group's version goes on catching up on the other groups. */
import { expect } from "bun:test";
import { decodeMessage } from "../../../src/cluster/wire/message.ts";
import { blobName } from "../../support/memory-host.ts";
import { hangDisk, NEVER, scenario } from "../../support/staging.ts";

const [A, C] = [0, 2];

function namesIn({ blobs }, group) {
  const names = Array.from({ length: 200 }, (_, at) => `n${at}`);
  return names.filter((name) => blobs.locate(blobName(name)).group === group);
}

/** Writes to the group and merges it as the background does, which leaves the followers to notice. */
async function merge({ hosts }, group) {
  await hosts[A].put(namesIn(hosts[A], group)[0], "x");
  await hosts[A].topology.merge(group, { isForced: false, isUnattended: true, keepsRuns: true }, {});
}

const hasAdopted = ({ hosts }, group) => hosts[C].store.stateOf(group).cut === hosts[A].store.stateOf(group).cut;

/** C's adoptions of the groups do not end until the result is called. */
function holdAdoptions(cluster, groups) {
  const isHeld = (path) => groups.some((group) => path.includes(`/groups/${group}/incoming/`));
  return hangDisk(cluster, C, (name, path) => name === "write" && isHeld(path));
}

scenario("a long adoption does not hold up the short ones", { groups: 2 }, async (cluster) => {
  const release = holdAdoptions(cluster, [0]);
  await merge(cluster, 0);
  for (const _ of [1, 2, 3]) {
    await cluster.time.sleep(1000);
    await merge(cluster, 1);
    await cluster.until(() => hasAdopted(cluster, 1), "the short adoption", 3000);
  }
  expect(hasAdopted(cluster, 0)).toBe(false);
  release();
  await cluster.settle();
});

scenario("long adoptions count against the limit of eight at once", { groups: 12 }, async (cluster) => {
  const groups = [...cluster.hosts[C].store.groups.keys()];
  const release = holdAdoptions(cluster, groups);
  const adopting = () => cluster.hosts[C].store.groups.filter(({ fetching }) => fetching.isHeld).length;
  for (const group of groups.slice(0, 4)) {
    await merge(cluster, group);
    await cluster.time.sleep(2000);
  }
  const resume = cluster.holdBack((from, _, call) => from === C && call === "summaries");
  await cluster.time.sleep(300);
  for (const group of groups.slice(4)) await merge(cluster, group);
  resume();
  await cluster.time.sleep(10_000);
  expect(adopting()).toBe(8);
  release();
  await cluster.settle();
});

scenario("a host stops only when its long adoption has ended", { groups: 2 }, async (cluster) => {
  const release = holdAdoptions(cluster, [0]);
  await merge(cluster, 0);
  await cluster.time.sleep(3000);
  const { fetching } = cluster.hosts[C].store.groups[0];
  const wasAdopting = cluster.stop(C).then(() => fetching.isHeld);
  await cluster.time.sleep(3000);
  release();
  expect(await wasAdopting).toBe(false);
});

scenario(
  "a long catch-up reports only on the missed writes that it had heard of at its start",
  { groups: 1 },
  async (cluster) => {
    const [, early, late] = namesIn(cluster.hosts[A], 0);
    const release = holdAdoptions(cluster, [0]);
    const settled = [];
    let isDeaf = true;
    cluster.tap = (from, to, bytes) => {
      for (const { method, body } of decodeMessage(Buffer.from(bytes)).items) {
        if (method === "write" ? to === C : isDeaf && from === C && method === "summaries") return NEVER;
        if (from === C && to === A && method === "summaries" && body.settled?.groups.length) settled.push(body.settled);
      }
    };
    await cluster.hosts[A].put(early, "x");
    await merge(cluster, 0);
    await cluster.time.sleep(20_000);
    isDeaf = false;
    await cluster.until(() => cluster.hosts[C].store.groups[0].fetching.isHeld, "the adoption");
    const lateMs = cluster.hosts[A].clock.monotonicMs();
    await cluster.hosts[A].put(late, "x");
    await cluster.time.sleep(20_000);
    release();
    await cluster.until(() => settled.length > 0, "the report");
    expect(settled[0].atMs).toBeLessThan(lateMs);
  },
);
