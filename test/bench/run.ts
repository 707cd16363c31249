/** `npm run bench [-- --quick]`. docs/benchmark.md describes the method. */
import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { cleanUp, hayloftJson, serve, tempDir } from "../support/processes.ts";
import { formOf } from "../support/requests.ts";
import {
  describeMachine,
  deviceReadCounter,
  diskUsageBytes,
  dropCaches,
  inParallel,
  mayDropCaches,
  median,
  SERVER_CORE,
} from "./machine.ts";
import { nginxVersion, startNginx } from "./nginx.ts";
import { indexBytesABlob } from "./synthetic-index.ts";
import { wrk } from "./wrk.ts";

const isQuick = process.argv.includes("--quick");
const BLOBS = isQuick ? 150_000 : 500_000;
const SECONDS = isQuick ? 2 : 8;
const BLOB_BYTES = 4096;
const COLD_READS = 10_000;
const NO_MERGES = ["--merge-files", 1e9];

const noise = randomBytes(1 << 20);
const bodyOf = (key) => noise.subarray(key % (noise.length - BLOB_BYTES)).subarray(0, BLOB_BYTES);
const nameOf = (key) => `photos/${key}.jpg`;
const GET = { path: `/blobs/bench/${nameOf("%d")}`, keys: BLOBS };
const PUT = { method: "PUT", path: `/blobs/uploads/${nameOf("%d")}`, keys: 1e12, bodyBytes: BLOB_BYTES };

function row(measure, figure, target = "") {
  console.log(`| ${measure} | ${figure} | ${target} |`);
}

function fill(server) {
  return inParallel(BLOBS / 500, 4, async (batch) => {
    const { body, headers } = formOf(
      Array.from({ length: 500 }, (_, at) => [nameOf(batch * 500 + at), bodyOf(batch * 500 + at)]),
    );
    const response = await server.fetch("/batch/bench", { method: "POST", body, headers });
    if (response.status !== 201) throw new Error(await response.text());
    await response.bytes();
  });
}

/** The two take turns, three times. */
async function compare(measure, ours, nginx, load) {
  if (!Bun.which("wrk")) return row(measure, "not measured: wrk is absent");
  const rates = [[], []];
  for (let round = 0; round < 3; round++) {
    for (const [at, server] of [ours, nginx].entries())
      if (server) rates[at].push((await wrk(server.url, SECONDS, load)).perSecond);
  }
  const [mine, theirs] = rates.map(median);
  const shown = (rate) => `${Math.round(rate).toLocaleString("en-US")}/s`;
  row(measure, `${shown(mine)}; nginx ${nginx ? `${shown(theirs)} (${(mine / theirs).toFixed(2)} x)` : "is absent"}`);
}

async function readsAGet(server, keyOf, status) {
  const reads = deviceReadCounter(server.data);
  if (!reads || !mayDropCaches) return "not measured: needs root and a block device";
  await dropCaches();
  const before = reads();
  await inParallel(COLD_READS, 8, async (at) => {
    const response = await server.fetch(`/blobs/bench/${nameOf(keyOf(at))}`);
    const bytes = await response.bytes();
    if (response.status !== status || (status === 200 && !bodyOf(keyOf(at)).equals(bytes)))
      throw new Error("A wrong answer.");
  });
  return ((reads() - before) / COLD_READS).toFixed(3);
}

async function nginxWithFiles() {
  const dir = tempDir();
  mkdirSync(`${dir}/files/blobs/bench/photos`, { recursive: true });
  for (let key = 0; key < BLOBS; key++) writeFileSync(`${dir}/files/blobs/bench/${nameOf(key)}`, bodyOf(key));
  return startNginx(dir);
}

const version = await nginxVersion();
console.log(`${describeMachine()}; ${version ?? "no nginx"}; ${BLOBS} blobs of 4 KiB\n`);
row("measure", "figure", "target");
row("---", "---", "---");
const withHead = () => BLOB_BYTES + 90 + Math.floor(Math.random() * 100);
row(
  "index and filter, 4 million needles in one group",
  `${(await indexBytesABlob(4e6, withHead)).toFixed(2)} B a blob`,
  "4.5",
);

let nginx;
try {
  nginx = version && (await nginxWithFiles());
  let server = await serve(tempDir(), NO_MERGES, { prefix: SERVER_CORE });
  await fill(server);
  await compare("cached GET, hot", server, nginx, GET);
  if (!(await hayloftJson("merge", "--server", server.url)).ok) throw new Error("The merge failed.");
  await compare("cached GET, merged", server, nginx, GET);
  await server.stop();
  row(
    "merged store on disk",
    `${((await diskUsageBytes(server.data)) / BLOBS / BLOB_BYTES).toFixed(3)} x the blobs' bytes`,
    "1.07",
  );

  server = await serve(server.data, NO_MERGES, { prefix: SERVER_CORE });
  row(
    "device reads for a cold GET",
    await readsAGet(server, (at) => Math.floor((at * BLOBS) / COLD_READS), 200),
    "1.05",
  );
  row("device reads for an absent blob", await readsAGet(server, (at) => BLOBS + at, 404), "0.02");
  await compare("PUT, synced (nginx does not sync)", server, nginx, PUT);
  await server.stop();
} finally {
  await nginx?.stop();
  await cleanUp();
}
