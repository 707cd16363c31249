/** A store that takes uploads all the time: default settings, hashed names, and nobody calling `merge`. */
import { rmSync } from "node:fs";
import { MOST_RUNS, RUN_FANOUT } from "../../../engine/merge/run-policy.ts";
import { BINARY, eventually, serve, tempDir } from "../../support/processes.ts";
import {
  deviceCounter,
  diskUsageBytes,
  dropCaches,
  ioBytes,
  LOAD_CORE,
  mayDropCaches,
  median,
  memoryBytes,
  must,
  resetPeakMemory,
  SERVER_CORE,
  secondsOf,
} from "../machine.ts";
import { merge, startHayloft } from "../peers/hayloft.ts";
import { startSeaweed } from "../peers/seaweed.ts";
import { compare, figure, notMeasured, whole } from "../report.ts";
import { fill, hashedName, inTurn, rateOf, wrk } from "../wrk.ts";
import { COUNTED_READS, countReads } from "./reads.ts";

const MIB = 2 ** 20;
const SAMPLE_MS = 500;
/** The RSS at a size of the store is the median of the samples over this many blobs before it. */
const RSS_WINDOW_BLOBS = 1e6;

const pathOf = (key) => `/blobs/live/${hashedName(key)}`;
const batchesOf = (bytes, parts = 1000) => ({ path: "/batch/live", name: "%d", bytes, parts, hashed: 1 });
const putsOf = (bytes) => ({ path: "/blobs/live/%d", bytes, hashed: 1 });
const getsOf = (keys) => ({ path: "/blobs/live/%d", keys, hashed: 1 });

/** Samples the server while `action` runs. */
async function watch(server, action) {
  const { pid } = server.child;
  const samples = [];
  let isRunning = true;
  const watching = (async () => {
    for (; isRunning; await Bun.sleep(SAMPLE_MS)) {
      const { hot_blobs: hot, merged_blobs: merged, index_bytes: indexBytes, groups } = await server.status();
      const [rssBytes, peakBytes] = [memoryBytes(pid), memoryBytes(pid, "VmHWM")];
      resetPeakMemory(pid);
      const runs = Math.max(...groups.map((group) => group.runs));
      samples.push({ hot, merged, indexBytes, runs, rssBytes, beyondBytes: peakBytes - indexBytes });
    }
  })();
  try {
    await action();
  } finally {
    isRunning = false;
    await watching;
  }
  return samples;
}

const mostOf = (samples, field) => Math.max(...samples.map((sample) => sample[field]));

/** Fills a new store, with both cores, and reports on it. `fill` fails if a write is refused. */
async function watchFill(what, load, count) {
  const server = await serve(tempDir());
  let seconds;
  const samples = await watch(server, async () => {
    seconds = await secondsOf(() => fill(server.url, load, 0, count));
  });
  const { indexBytes, merged } = samples.at(-1);
  figure(`${what}: blobs written`, count / seconds, "/s");
  figure(`${what}: most hot blobs`, mostOf(samples, "hot"), "");
  figure(`${what}: most runs in a group`, mostOf(samples, "runs"), "");
  figure(`${what}: peak RSS beyond the runs' indexes`, mostOf(samples, "beyondBytes") / MIB, " MiB");
  if (merged > 0) figure(`${what}: RAM for index and filter`, indexBytes / merged, " bytes per merged blob");
  const writtenBytes = ioBytes(server.child.pid, "write_bytes");
  // The server is paused, so that no file goes away under du.
  server.child.kill("SIGSTOP");
  const storedBytes = await diskUsageBytes(server.data).finally(() => server.child.kill("SIGCONT"));
  figure(`${what}: bytes written per byte on disk`, writtenBytes / storedBytes, "");
  return { server, samples };
}

/** Kills the server at a random moment of an upload, and starts it with an empty page cache. The worst of three counts. */
async function coldStarts(what, first, load) {
  const requests = deviceCounter(first.data);
  if (!mayDropCaches || !requests) return notMeasured(`${what}: start`, "it needs root and a block device") ?? first;
  let server = first;
  const starts = [];
  for (let round = 0; round < 3; round++) {
    const uploading = wrk(server.url, 4, load, { connections: 4 }).catch(() => {});
    await Bun.sleep(1000 + 2500 * Math.random());
    await server.stop("SIGKILL");
    await uploading;
    await dropCaches();
    const before = requests();
    const seconds = await secondsOf(async () => {
      server = await serve(first.data);
      await eventually(async () => (await server.fetch(pathOf(7))).ok);
    });
    starts.push({ seconds, requests: requests() - before });
  }
  figure(`${what}: time from start to first GET after kill -9`, mostOf(starts, "seconds"), " s");
  figure(`${what}: device requests for that start`, mostOf(starts, "requests"), "");
  return server;
}

async function waitForMerges(server) {
  let before;
  await eventually(async () => {
    await Bun.sleep(3000);
    const last = before;
    before = await server.status();
    return before.hot_blobs === last?.hot_blobs && before.jobs.length === 0;
  });
}

async function coldGets(what, server, count) {
  if (!mayDropCaches) return;
  await waitForMerges(server);
  const spread = (at) => pathOf(Math.floor((at * count) / COUNTED_READS));
  await countReads(`${what}: device reads per uncached GET`, server, spread, 200);
  await countReads(`${what}: device reads per GET of an absent blob`, server, (at) => pathOf(count + at), 404);
}

export async function liveTiny({ isQuick }) {
  const [few, count] = isQuick ? [1e6, 2e6] : [2e6, 20e6];
  const what = `${count / 1e6} million blobs of 100 bytes`;
  const { server, samples } = await watchFill(what, batchesOf(100), count);
  const rssAt = (blobs) =>
    median(
      samples
        .filter(({ hot, merged }) => hot + merged <= blobs && hot + merged > blobs - RSS_WINDOW_BLOBS)
        .map(({ rssBytes }) => rssBytes),
    );
  figure(
    `${what}: growth of RSS from ${few / 1e6} million`,
    (rssAt(count) - rssAt(few)) / (count - few),
    " bytes per blob",
  );
  await coldGets(what, await coldStarts(what, server, batchesOf(100)), count);
}

export async function liveSmall({ isQuick }) {
  const count = isQuick ? 1e6 : 4e6;
  const what = `${count / 1e6} million blobs of 4 KiB`;
  const { server } = await watchFill(what, batchesOf(4096), count);
  await coldGets(what, await coldStarts(what, server, batchesOf(4096)), count);
}

export async function liveLarge({ isQuick }) {
  const count = isQuick ? 2000 : 20_000;
  await watchFill(`${whole(count)} blobs of 1 MiB`, putsOf(MIB), count);
}

/** Uploads 1,000 blobs a second in requests of that many, and returns how many it has sent. */
async function uploadSteadily(server, parts, seconds) {
  const body = crypto.getRandomValues(new Uint8Array(4096));
  const nameOf = () => crypto.randomUUID().replaceAll("-", "");
  const send = async () => {
    const form = new FormData();
    for (let part = 0; part < parts; part++) form.append("f", new Blob([body]), nameOf());
    const response = await (parts === 1
      ? server.put(`/blobs/live/${nameOf()}`, body)
      : server.fetch("/batch/live", { method: "POST", body: form }));
    if (response.status !== 201) throw new Error(`An upload was answered ${response.status}.`);
    await response.bytes();
  };
  const [startMs, sending] = [performance.now(), []];
  for (let sent = 0; sent < 1000 * seconds; sent += parts) {
    await Bun.sleep(Math.max(0, startMs + sent - performance.now()));
    sending.push(send());
  }
  await Promise.all(sending);
  return 1000 * seconds;
}

async function coldMerges(server, how, countIn) {
  const [fullest] = (await server.status()).groups.toSorted((a, b) => b.hot_blobs - a.hot_blobs);
  for (const [what, flags] of [
    ["one group", ["--group", fullest.group]],
    ["all groups", []],
  ]) {
    await dropCaches();
    // The binary is read back first, so that only the store's requests are counted.
    await must([BINARY, "status", "--server", server.url]);
    const hotIn = ({ merged }) => merged.reduce((sum, { hot_needles: needles }) => sum + needles, 0);
    const requests = await countIn(async () => hotIn(await merge(server, ...flags)));
    figure(`device requests per hot blob in an uncached merge of ${what}, uploaded ${how}`, requests, "");
  }
}

/** Counts what a spinning disk would be asked to do, for blobs of 4 KiB. */
export async function deviceRequests({ isQuick }) {
  const data = tempDir();
  const requests = deviceCounter(data);
  if (!mayDropCaches || !requests) return notMeasured("device requests", "it needs root and a block device");
  const countIn = async (action) => {
    await must(["sync"]);
    const before = requests();
    const blobs = await action();
    await must(["sync"]);
    return (requests() - before) / blobs;
  };
  for (const parts of [1000, 10]) {
    const filled = await serve(tempDir());
    // This is about the most that stays hot once the merges have caught up.
    await fill(filled.url, batchesOf(4096, parts), 0, 330_000);
    await waitForMerges(filled);
    await coldMerges(filled, `in batches of ${whole(parts)}`, countIn);
    await filled.stop();
    rmSync(filled.data, { recursive: true });
  }

  let server = await serve(data);
  await fill(server.url, batchesOf(4096), 0, 500_000);
  server = await coldStarts("500,000 blobs of 4 KiB", server, batchesOf(4096, 10));
  await waitForMerges(server);
  for (const parts of [1000, 100, 1]) {
    const measure = `device requests per upload at 1,000 a second, ${parts > 1 ? `in batches of ${whole(parts)}` : "one by one"}`;
    figure(measure, await countIn(() => uploadSteadily(server, parts, isQuick || parts === 1 ? 10 : 60)), "");
  }
}

/** The rate of each of five minutes. `wrk` fails if a write is refused. */
async function minutesOf(url, load, seconds, core) {
  const rates = [];
  for (let minute = 0; minute < 5; minute++) rates.push((await wrk(url, seconds, load, { core })).perSecond);
  return rates;
}

export const sustainedWrites = (options) => sustain(options, "two shared cores", [], []);
export const sustainedOnOneCore = (options) => sustain(options, "one core", SERVER_CORE, LOAD_CORE);

async function sustain({ isQuick }, cores, serverCore, loadCore) {
  const seconds = isQuick ? 12 : 60;
  const meanOf = (rates) => rates && rates.reduce((sum, rate) => sum + rate) / rates.length;
  const server = await serve(tempDir(), [], { prefix: serverCore });
  let ours;
  const samples = await watch(server, async () => {
    ours = await minutesOf(server.url, putsOf(4096), seconds, loadCore);
  });
  await server.stop();
  rmSync(server.data, { recursive: true });
  await must(["sync"]);
  const seaweed = await startSeaweed({ core: serverCore });
  const load = seaweed && { path: `${await seaweed.assign()}?fsync=true`, bytes: 4096 };
  const theirs = seaweed && (await minutesOf(seaweed.url, load, seconds, loadCore));
  await seaweed?.stop();
  const what = `synced PUT for ${5 * seconds} s, ${cores}`;
  compare(what, meanOf(ours), "SeaweedFS with fsync", meanOf(theirs));
  compare(`${what}: the last fifth`, ours[4], "the second fifth", ours[1]);
  figure(`${what}: most hot blobs`, mostOf(samples, "hot"), "");
  figure(`${what}: peak RSS beyond the runs' indexes`, mostOf(samples, "beyondBytes") / MIB, " MiB");
}

/** Builds one group with as many runs as the policy allows, by lowering `--merge-files` step by step. */
export async function mostRuns({ seconds }) {
  const [data, copy] = [tempDir(), tempDir()];
  const sizes = Array.from({ length: MOST_RUNS }, (_, at) => 100 * RUN_FANOUT ** Math.floor(at / (RUN_FANOUT - 1)));
  let keys = 0;
  for (const [size, runs] of Map.groupBy(sizes.reverse(), (each) => each)) {
    const server = await serve(data, ["--groups", 1, "--merge-files", size]);
    for (const _ of runs) {
      await fill(server.url, batchesOf(4096, 100), keys, keys + size);
      keys += size;
      await eventually(async () => (await server.status()).hot_blobs === 0);
    }
    await server.stop();
  }
  await must(["cp", "-aT", data, copy]);
  const [many, one] = [await startHayloft([], data), await startHayloft([], copy)];
  await merge(one);
  await must(["sync"]);
  const rates = await inTurn({ many: rateOf(many, seconds, getsOf(keys)), one: rateOf(one, seconds, getsOf(keys)) });
  compare(`cached GET, ${(await many.status()).groups[0].runs} runs`, rates.many, "one run", rates.one);
}
