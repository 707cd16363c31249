import { randomBytes } from "node:crypto";
import { rmSync, writeFileSync } from "node:fs";
import { columnsOf, derive } from "../../../engine/warm/code/reed-solomon.ts";
import { filesUnder, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { diskUsageBytes, dropCaches, inParallel, mayDropCaches, must, secondsOf } from "../machine.ts";
import { command, fillHayloft, gets, merge, NO_MERGES, startHayloft } from "../peers/hayloft.ts";
import { isalEncoder } from "../peers/isa-l.ts";
import { compare, figure } from "../report.ts";
import { inTurn, wrk } from "../wrk.ts";

const BLOB_BYTES = 65_536;
const MIB = 2 ** 20;
const COOL = ["--warm-after", "1ms"];

export async function encoding() {
  const shards = columnsOf({ data: 10, parity: 4 });
  const inputs = shards.slice(0, 10).map(() => randomBytes(MIB));
  const [ours, theirs] = [0, 1].map(() => shards.slice(10).map(() => Buffer.alloc(MIB)));
  const rateOf = (encode) =>
    encode && (async () => (300 * 10 * MIB) / 1e9 / (await secondsOf(() => Array.from({ length: 300 }, encode))));
  const isal = isalEncoder(inputs, theirs);
  const rates = await inTurn({
    ours: rateOf(() => derive({ known: shards.slice(0, 10), bytes: inputs, wanted: shards.slice(10) }, ours)),
    isal: rateOf(isal),
  });
  if (isal && !Bun.deepEquals(ours, theirs)) throw new Error("ISA-L's parity is not ours.");
  compare("encoding 10+4 on one core", rates.ours, "ISA-L", rates.isal, { unit: " GB/s" });
}

/** GETs of the blobs that `isChosen` picks by where they lie, in no order. */
export async function loadOf(server, keys, isChosen) {
  const heads = [];
  await inParallel(keys, 8, async (at) => {
    const name = `photos/${(at * 7919) % keys}.jpg`;
    const { places } = await (await server.fetch(`/admin/inspect?bucket=large&name=${name}`)).json();
    if (isChosen(places)) heads.push(`GET /blobs/large/${name} HTTP/1.1\tHost: ${new URL(server.url).host}\t\t`);
  });
  const signed = `${tempDir()}/requests`;
  writeFileSync(signed, heads.join("\n"));
  writeFileSync(`${signed}.body`, "");
  return { signed };
}

async function warmUp(server, load, dirs) {
  await must(["sh", "-c", 'find "$@" -type f -exec cat {} + >/dev/null || true', "sh", ...dirs]);
  await wrk(server.url, 2, load);
}

/** In microseconds, one request at a time. */
function medianOf(server, load, isCold, dirs = [server.data].flat()) {
  if (isCold && !mayDropCaches) return undefined;
  return async () => {
    if (isCold) await dropCaches();
    else await warmUp(server, load, dirs);
    return (await wrk(server.url, 1, load, { connections: 1 })).p50Ms * 1000;
  };
}

async function compareMedians(where, kind, merged, warm, load, dirs) {
  for (const isCold of mayDropCaches ? [false, true] : [false]) {
    const medians = await inTurn({
      merged: medianOf(merged.server, merged.load, isCold, dirs),
      warm: medianOf(warm, load, isCold, dirs),
    });
    compare(
      `median ${kind} warm GET, 64 KiB, ${where}, ${isCold ? "uncached" : "cached"}`,
      medians.warm,
      "merged blob",
      medians.merged,
      { unit: " µs" },
    );
  }
}

const liesInLostShards = (places) => places.some(({ file }) => /\.0[0-3]\.shard$/.test(file));

export async function warmReads({ isQuick }) {
  const keys = isQuick ? 10_000 : 50_000;
  const disks = () => Array.from({ length: 4 }, tempDir);
  const [merged, warm] = [await startHayloft(NO_MERGES, disks()), await startHayloft(NO_MERGES, disks())];
  for (const server of [merged, warm]) await fillHayloft(server, "large", BLOB_BYTES, keys);
  await merge(merged);
  await merge(warm);
  const seconds = await secondsOf(() => merge(warm, ...COOL));
  figure("cooling, from start to finish", (keys * BLOB_BYTES) / 1e6 / seconds, " MB/s");
  await spaceOf("one host with four disks", warm.data, keys);
  const load = gets("large", keys);
  await compareMedians("one host", "healthy", { server: merged, load }, warm, load);

  const degraded = await loadOf(warm, keys, liesInLostShards);
  await warm.stop();
  for (const path of warm.data.flatMap(filesUnder)) if (liesInLostShards([{ file: path }])) rmSync(path);
  const stalled = await startHayloft([...NO_MERGES, "--repair-rate", "1B"], warm.data);
  await compareMedians("one host", "degraded", { server: merged, load }, stalled, degraded);
  await Promise.all([merged.stop(), stalled.stop()]);
  await clusterReads(keys / 5);
}

async function spaceOf(where, dirs, keys, blobBytes = BLOB_BYTES) {
  const bytes = (await Promise.all(dirs.map(diskUsageBytes))).reduce((sum, each) => sum + each);
  figure(
    `disk space of warm ${blobBytes / 1024} KiB blobs, ${where}`,
    bytes / keys / blobBytes,
    " times the blobs' size",
  );
}

async function mergeAll(cluster, ...flags) {
  for (const url of cluster.urls) await command("merge", "--server", url, ...flags);
}

/** For small blobs, the stubs and keys on three replicas weigh as much as the parity. */
export async function smallWarmBlobs() {
  const keys = 100_000;
  const cluster = await RealCluster.start({ size: 4, flags: [...NO_MERGES, "--groups", 8] });
  await fillHayloft(cluster.servers[0], "small", 1024, keys);
  await mergeAll(cluster, ...COOL);
  await mergeAll(cluster);
  await spaceOf("four hosts", cluster.dirs, keys, 1024);
}

async function clusterReads(keys) {
  const cluster = await RealCluster.start({ size: 4, flags: [...NO_MERGES, "--groups", 8] });
  const [server] = cluster.servers;
  await fillHayloft(server, "large", BLOB_BYTES, keys);
  await mergeAll(cluster, ...COOL);
  await spaceOf("four hosts", cluster.dirs, keys);
  await fillHayloft(server, "young", BLOB_BYTES, keys);
  await mergeAll(cluster);
  const merged = { server, load: gets("young", keys) };
  await compareMedians("four hosts", "healthy", merged, server, gets("large", keys), cluster.dirs);
  const degraded = await loadOf(server, keys, (places) => places.some(({ file }) => file.startsWith(cluster.urls[3])));
  await cluster.stop(3);
  await compareMedians("four hosts", "degraded", merged, server, degraded, cluster.dirs);
}
