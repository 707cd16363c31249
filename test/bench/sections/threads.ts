/** What `--threads` gains and costs. Nothing is pinned to a core, names are hashes, and merges are on. */
import { statfsSync } from "node:fs";
import { makeCertificate } from "../../support/certificates.ts";
import { cleanUp, serve, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { cpuTicks, memoryBytes } from "../machine.ts";
import { fillHashed, hashedPuts, inOwnTurns, merge } from "../peers/hayloft.ts";
import { compare, figure, notMeasured, remark } from "../report.ts";
import { afterSync, rateOf, WARM_UP_SECONDS, warmInTurn, wrk } from "../wrk.ts";

const [THREADS, PROJECTED_CORES] = [4, 16];
const [SMALL_BYTES, PHOTO_BYTES, KEYS] = [4096, 1024 * 1024, 15_000];
const [RAM_DIR, RAM_BYTES] = ["/dev/shm", 8e9];
const UNPINNED = { core: [] };
/** Each thread gets as many connections as a single one has in the other sections. */
const CROWD = { ...UNPINNED, connections: 32 * THREADS };

/** Adds the CPU time of each thread of the processes to `ticks`, by its name. With a `sign` of -1, it subtracts. */
function addTicks(ticks, pids, sign) {
  const add = (name, count) => ticks.set(name, (ticks.get(name) ?? 0) + sign * count);
  for (const pid of pids) {
    const { total, threads } = cpuTicks(pid);
    add("total", total);
    for (const [id, { name, ticks }] of threads)
      if (id === pid || name.startsWith("serve-")) add(id === pid ? "main" : name, ticks);
  }
}

/** Loads the first server. In a cluster the times of all members are added, which gives the shares of one when clients use all. */
async function reportShares(measure, servers, seconds, load) {
  const [pids, ticks] = [servers.map(({ child }) => child.pid), new Map()];
  // Each thread compiles its own code.
  await wrk(servers[0].url, 2 * WARM_UP_SECONDS, load, CROWD);
  addTicks(ticks, pids, -1);
  await wrk(servers[0].url, seconds, load, CROWD);
  addTicks(ticks, pids, 1);
  const total = ticks.get("total");
  ticks.delete("total");
  ticks.set("others", total - ticks.values().reduce((sum, count) => sum + count));
  const shares = Array.from(ticks, ([name, count]) => `${name} ${((100 * count) / total).toFixed(1)}%`);
  remark(`CPU time of each thread, ${measure}`, shares.join(", "));
  const serial = ticks.get("main") / total;
  const ceiling = 1 / (serial + (1 - serial) / PROJECTED_CORES);
  figure(`projection by Amdahl's law: ceiling on ${PROJECTED_CORES} cores, ${measure}`, ceiling, " times one core");
}

/** Gives the loads that read merged blobs and hot ones. */
async function fillTiers(server) {
  const merged = await fillHashed(server, "merged", SMALL_BYTES, KEYS);
  await merge(server);
  return { merged, hot: await fillHashed(server, "hot", SMALL_BYTES, KEYS) };
}

export async function threadShares({ seconds, isQuick }) {
  const server = await serve(tempDir(), ["--threads", THREADS]);
  for (const [tier, load] of Object.entries(await fillTiers(server)))
    await reportShares(`cached GET, ${tier}`, [server], 3 * seconds, load);
  // Merges begin only when many blobs are hot.
  await fillHashed(server, "backlog", SMALL_BYTES, 300_000);
  await reportShares("synced PUT, with merges", [server], isQuick ? 10 : 60, hashedPuts("written", SMALL_BYTES));
  await cleanUp();

  const cluster = await RealCluster.start({ flags: ["--threads", THREADS] });
  const { merged } = await fillTiers(cluster.servers[0]);
  await cluster.settle();
  await reportShares("cached GET, three replicas", cluster.servers, 3 * seconds, merged);
}

async function rssAfterLoad(threads) {
  const server = await serve(tempDir(), ["--threads", threads]);
  const loads = [SMALL_BYTES, PHOTO_BYTES].map((bytes) => hashedPuts("written", bytes));
  loads.push(await fillHashed(server, "photos", PHOTO_BYTES, 64), await fillHashed(server, "small", SMALL_BYTES, KEYS));
  for (const load of loads) await wrk(server.url, WARM_UP_SECONDS, load, CROWD);
  const rssBytes = memoryBytes(server.child.pid);
  await cleanUp();
  return rssBytes;
}

async function compareThreads(measure, parentDir, seconds, flags = []) {
  const runs = {};
  for (const threads of [1, 2]) {
    const server = await serve(tempDir(parentDir), ["--threads", threads, ...flags]);
    runs[threads] = inOwnTurns(
      server,
      afterSync(rateOf(server, seconds, hashedPuts("written", PHOTO_BYTES), UNPINNED)),
    );
  }
  const rates = await warmInTurn(runs);
  compare(`${measure}, two threads`, rates[2], "one thread", rates[1]);
  await cleanUp();
}

export async function twoThreads({ seconds }) {
  await compareThreads("synced PUT, 1 MiB", undefined, Math.min(seconds, 2));
  // The disk may limit those PUTs. On a filesystem in RAM, only the CPU does.
  const { bavail, bsize } = statfsSync(RAM_DIR);
  if (bavail * bsize < RAM_BYTES) notMeasured("PUT to tmpfs, two threads", `${RAM_DIR} has too little room`);
  else {
    await compareThreads("PUT to tmpfs, 1 MiB", RAM_DIR, 1);
    const { cert, key } = await makeCertificate("bench");
    await compareThreads("PUT to tmpfs, 1 MiB, TLS", RAM_DIR, 1, ["--tls-cert", cert, "--tls-key", key]);
  }
  const furtherBytes = ((await rssAfterLoad(THREADS)) - (await rssAfterLoad(1))) / (THREADS - 1);
  figure("RSS for each further thread, after GETs and PUTs of 4 KiB and 1 MiB", furtherBytes / 2 ** 20, " MiB");
}
