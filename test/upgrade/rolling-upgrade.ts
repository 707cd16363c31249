/**
 * Upgrades three hosts of the previous release one by one under load, as docs/operating/upgrading.md describes. It then puts one back,
 * upgrades it again, and restarts one more. It throws if a request fails, or if a file differs through any host at the end.
 * Conditional writes may get 503 only while a host is away and some member has the previous release, and those are counted. The
 * exception is a write that is under way when its leader stops or stalls, whose outcome the coordinator cannot know.
 */
import { expect } from "bun:test";
import { version } from "../../package.json";
import { PREVIOUS_BINARY } from "../support/previous-release.ts";
import { BINARY, hayloftJson } from "../support/processes.ts";
import { RealCluster } from "../support/real-cluster.ts";
import { Folder } from "./folder.ts";
import { MixedLoad } from "./mixed-load.ts";
import { Rotation } from "./rotation.ts";

const HOSTS = [0, 1, 2];
/** One for each client that writes conditionally. */
const MOST_CUT_OFF = 2;
const STEPS = [
  { name: "upgrade host 1", host: 0, binary: BINARY },
  { name: "upgrade host 2", host: 1, binary: BINARY },
  { name: "upgrade host 3", host: 2, binary: BINARY },
  { name: "put host 2 back", host: 1, binary: PREVIOUS_BINARY },
  { name: "upgrade host 2 again", host: 1, binary: BINARY },
  { name: "restart host 1", host: 0, binary: BINARY },
];

/**
 * `readsPerPhase` is how long the load runs with each host away, and again after its return. With `cools`, each host cools the
 * blobs when it has returned. Gives a row of counts for each phase.
 */
export async function rollingUpgrade({ dir, groups, readsPerPhase, etcd, cools = false, log = () => {} }) {
  // A merge that has to rewrite a warm version fails while too few hosts are up for its code. This one needs only two.
  const flags = ["--groups", groups, "--warm-code", "2+2"];
  await using cluster = await RealCluster.plan({ flags, etcd });
  cluster.setups = HOSTS.map(() => ({ binary: PREVIOUS_BINARY }));
  if (etcd) await cluster.found(groups);
  else await cluster.startAll();

  const folder = new Folder(dir);
  log(`Importing ${folder.names.length} files of ${dir}.`);
  const imported = await hayloftJson("import", dir, "--bucket", "files", "--server", cluster.urls[0]);
  expect(imported).toMatchObject({ imported: folder.names.length, failed: 0 });
  const merge = async (host) => {
    const { failed, error } = await cluster.ask(host, "merge", ...(cools ? ["--warm-after", "1ms"] : []));
    expect(error ?? failed).toEqual([]);
  };
  await merge(0);

  const rotation = new Rotation(HOSTS);
  const load = new MixedLoad(cluster, rotation, folder, groups);
  const rows = [];
  const phase = async (name, mayRefuse, action) => {
    log(`${name}.`);
    const [before, refusedBefore, startMs] = [{ ...load.done }, load.refused, performance.now()];
    await action();
    const counts = Object.fromEntries(Object.entries(load.done).map(([kind, count]) => [kind, count - before[kind]]));
    const refused = load.refused.count - refusedBefore.count;
    const excused = Math.min(MOST_CUT_OFF, load.refused.cutOff - refusedBefore.cutOff);
    rows.push({ name, seconds: (performance.now() - startMs) / 1000, ...counts, refused });
    const refusals =
      refused > excused && !mayRefuse ? [`${refused} conditional writes got 503: ${load.refused.detail}`] : [];
    expect([...load.failures, ...refusals], name).toEqual([]);
  };

  try {
    for (const { name, host, binary } of STEPS) {
      const isMixed = [...cluster.setups, { binary }].some((setup) => setup.binary === PREVIOUS_BINARY);
      await phase(name, isMixed, async () => {
        await rotation.drain(host);
        expect(await cluster.stop(host)).toBe(0);
        await load.progress(readsPerPhase, { mayRefuse: isMixed });
        cluster.setups[host] = { binary };
        await cluster.start(host);
        await untilAllServe(cluster);
        rotation.add(host);
      });
      await phase("  with all three", false, async () => {
        if (cools) await merge(host);
        await load.progress(readsPerPhase);
      });
    }
  } finally {
    await load.stop();
  }
  expect(load.failures).toEqual([]);

  await cluster.healthy();
  for (const host of HOSTS) {
    log(`Comparing every file through host ${host + 1}.`);
    await folder.compareAll(cluster.servers[host]);
    await load.compareAll(host);
    const { members, warm_blobs: warmBlobs } = await cluster.status(host);
    expect([members.map(({ release }) => release), warmBlobs > 0]).toEqual([HOSTS.map(() => version), cools]);
    expect(await cluster.ask(host, "verify")).toMatchObject({ ok: true, damaged: [] });
  }
  return rows;
}

/** Both releases have these fields. Under writes some group is always "lagging", which needs no wait. */
async function untilAllServe(cluster) {
  const serves = ({ members, groups }) =>
    members.every(({ state, mode }) => ["self", "up"].includes(state) && mode === "active") &&
    groups.every(({ state }) => ["ok", "lagging"].includes(state));
  for (const host of HOSTS) await cluster.statusWhen(host, serves, "every member to serve");
}
