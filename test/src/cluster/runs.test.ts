/** How replicas pass versions of several runs to each other. */
import { expect, test } from "bun:test";
import { decodeMessage } from "../../../src/cluster/wire/message.ts";
import { freshBody } from "../../support/model.ts";
import { SimulatedCluster } from "../../support/simulated-cluster.ts";

const [A, B, C] = [0, 1, 2];

/** Starts with one large run and one small one, on all three hosts. */
function scenario(name, steps, options = {}) {
  test(name, () =>
    SimulatedCluster.run(name, { groups: 1, ...options }, async (cluster) => {
      const bodies = {};
      const put = async (names, length) => {
        for (const each of names) {
          bodies[each] = freshBody(length);
          await cluster.hosts[A].put(each, bodies[each]);
        }
      };
      await put(
        Array.from({ length: 40 }, (_, at) => `old-${at}`),
        900,
      );
      await cluster.hosts[A].merge();
      await put(["old-1", "new-1", "new-2"], 200);
      await cluster.hosts[A].delete("old-0");
      bodies["old-0"] = undefined;
      await cluster.hosts[A].addRuns();
      await cluster.settle();
      await steps(cluster, put);

      await cluster.settle();
      const [first, ...others] = cluster.versionsOf(0);
      expect(others).toEqual([first, first]);
      expect(cluster.slots.flatMap(({ disk }) => disk.overwrittenLinks)).toEqual([]);
      for (const host of cluster.hosts) {
        for (const [each, body] of Object.entries(bodies)) expect(await host.get(each)).toBe(body);
        expect((await host.verify()).ok).toBe(true);
      }
    }),
  );
}

const runsOn = ({ store }) => store.stateOf(0).version.facts.runs?.length ?? 1;
const pathOf = (cluster, index, name) => `${cluster.hosts[index].store.groups[0].versionDir}/${name}`;

scenario("a follower writes only the new run, and keeps the files of the older ones", async (cluster, put) => {
  const written = new Set();
  cluster.slots[C].disk.intercept = (name, path) => void (name === "write" && written.add(path.split("/").at(-1)));
  await put(["more"], 50);
  await cluster.hosts[A].addRuns();
  await cluster.settle();
  expect(cluster.hosts.map(runsOn)).toEqual([3, 3, 3]);
  const { cut } = cluster.hosts[C].store.stateOf(0);
  expect([...written].filter((name) => name.includes("chunk."))).toEqual([expect.stringContaining(`-${cut}.chunk.00`)]);
});

scenario("a host that has lost its disk gets all the runs", async (cluster) => {
  cluster.wipe(C);
  await cluster.start(C);
  await cluster.settle();
  expect(runsOn(cluster.hosts[C])).toBe(2);
});

scenario("a damaged upper run is repaired block by block", async (cluster) => {
  const { path, offset } = cluster.slots[B].disk.locate("new-1", /-\w+\.chunk/);
  cluster.slots[B].disk.flip(path, offset);
  expect(await cluster.hosts[B].recover()).toMatchObject({ ok: true, repairs: [{ case: 1 }] });
  expect(runsOn(cluster.hosts[B])).toBe(2);
});

scenario("a block that is damaged on every replica is merged again from the needles that are left", async (cluster) => {
  for (const [at, name] of ["old-1", "new-1", "new-2"].entries()) {
    const { path, offset } = cluster.slots[at].disk.locate(name, /-\w+\.chunk/);
    cluster.slots[at].disk.flip(path, offset);
  }
  expect((await cluster.hosts[B].recover()).ok).toBe(true);
});

scenario("a follower does not keep a run of which a file has gone", async (cluster, put) => {
  cluster.slots[C].disk.erase(pathOf(cluster, C, "chunk.00"));
  await put(["more"], 50);
  await cluster.hosts[A].addRuns();
});

scenario("links that a crash has left are never written through", async (cluster, put) => {
  const { disk } = cluster.slots[C];
  const lost = pathOf(cluster, C, "chunk.00");
  disk.intercept = (name, path) => {
    if (name === "link" && path.endsWith("/filenames")) cluster.crash(C, { cutsPower: false });
  };
  await put(["more"], 50);
  await cluster.hosts[A].addRuns();
  await cluster.until(() => !cluster.slots[C].life, "the crash");
  // The oldest run is no longer fit to be kept, so it is built anew where its links are.
  for (const path of [lost, lost.replace(/\w+\/chunk/, "incoming/chunk")]) disk.erase(path);
  await cluster.start(C);
});

scenario(
  "a slow refill ends, although the others add runs faster than it can fetch the oldest",
  async (cluster, put) => {
    cluster.wipe(C);
    const fetches = [];
    cluster.tap = (from, _, bytes) => {
      const names = decodeMessage(Buffer.from(bytes)).items.flatMap(({ method, body }) =>
        from === C && method === "file" ? [body.name] : [],
      );
      fetches.push(...names);
      return names.some((name) => /^chunk|^needle_list/.test(name)) ? cluster.time.sleep(3000) : undefined;
    };
    await cluster.start(C);
    let merges = 0;
    for (; !cluster.hosts[C].store.stateOf(0).version && merges < 12; merges++) {
      await cluster.time.sleep(1500);
      await put([`more-${merges}`], 10);
      await cluster.hosts[A].addRuns();
    }
    expect(merges).toBeWithin(2, 12);
    expect(fetches.filter((name) => name === "chunk.00")).toHaveLength(1);
  },
);

scenario("a background merge that overtakes an operator's merge leaves one run too", async (cluster, put) => {
  const slow = cluster.time.sleep(3000);
  cluster.slots[B].disk.intercept = (name, path) =>
    name === "write" && path.endsWith("next.tmp/chunk.00") ? slow : undefined;
  const merging = cluster.hosts[B].merge();
  await cluster.time.sleep(1000);
  await put(["more"], 50);
  await cluster.hosts[A].addRuns();
  expect((await merging).ok).toBe(true);
  await cluster.settle();
  expect(cluster.hosts.map(runsOn)).toEqual([1, 1, 1]);
});

scenario("recover takes the next version if a merge replaces the one that it is fetching", async (cluster, put) => {
  const mergeAgain = (name) => put([name], 200).then(() => cluster.hosts[A].addRuns());
  let merging;
  cluster.tap = (from, to, bytes) => {
    const [{ method }] = decodeMessage(bytes).items;
    if (from === C && (method === "summaries" || (method === "file" && to === B))) return new Promise(() => {});
    if (from !== C || method !== "file") return undefined;
    merging ??= mergeAgain("second");
    return merging;
  };
  await mergeAgain("first");
  const { ok, repairs } = await cluster.hosts[C].recover();
  expect([ok, repairs.length, merging !== undefined]).toEqual([true, 1, true]);
  expect(cluster.hosts[C].store.stateOf(0).cut).toBe(cluster.hosts[A].store.stateOf(0).cut);
});
