/** Cached GETs and synced PUTs beside SeaweedFS, by the size of the blobs. Hayloft has its default settings, and names are hashes. */
import { cleanUp, serve, tempDir } from "../../support/processes.ts";
import { LOAD_CORE, must, SERVER_CORE } from "../machine.ts";
import { fillHashed, hashedPuts, inOwnTurns, merge } from "../peers/hayloft.ts";
import { startSeaweed } from "../peers/seaweed.ts";
import { compare, sweep } from "../report.ts";
import { afterSync, inTurn, rateOf, warmInTurn } from "../wrk.ts";

const [KIB, MIB] = [1024, 1024 * 1024];
const SIZES = [KIB, 4 * KIB, 16 * KIB, 64 * KIB, 256 * KIB, MIB, 4 * MIB, 16 * MIB];
/** The blobs of one size that are read take this much, which is far more than a CPU's cache. */
const READ_BYTES = 128 * MIB;
const MOST_KEYS = 15_000;
/** Larger blobs get fewer connections, or a short run would end with most of its requests unfinished. */
const IN_FLIGHT_BYTES = 32 * MIB;
/** Longer runs of large PUTs would fill the disk. */
const MOST_PUT_SECONDS = 2;

const nameOf = (bytes) => (bytes < MIB ? `${bytes / KIB} KiB` : `${bytes / MIB} MiB`);

/** Starts both servers, with merged blobs of each size. For each size, it gives the runs that `inTurn` takes. */
async function prepare(sizes, seconds, isPinned) {
  const core = isPinned ? SERVER_CORE : [];
  const [ours, seaweed] = [await serve(tempDir(), [], { prefix: core }), await startSeaweed({ core })];
  const runs = [];
  for (const bytes of sizes) {
    const keys = Math.min(MOST_KEYS, READ_BYTES / bytes);
    const options = {
      core: isPinned ? LOAD_CORE : [],
      connections: Math.min(32, Math.max(4, IN_FLIGHT_BYTES / bytes)),
    };
    const put = (server, load) =>
      afterSync(rateOf(server, bytes > 4 * KIB ? Math.min(seconds, MOST_PUT_SECONDS) : seconds, load, options));
    runs.push({
      size: nameOf(bytes),
      gets: {
        ours: rateOf(ours, seconds, await fillHashed(ours, `read-${bytes}`, bytes, keys), options),
        seaweed: rateOf(seaweed, seconds, await seaweed?.fill(bytes, keys), options),
      },
      puts: {
        ours: inOwnTurns(ours, put(ours, hashedPuts("written", bytes))),
        seaweed: put(seaweed, { path: `${await seaweed?.assign()}?fsync=true`, bytes }),
      },
    });
  }
  await merge(ours);
  await must(["sync"]);
  return runs;
}

function report(words, gets, puts, options) {
  compare(`cached GET, ${words}`, gets.ours, "SeaweedFS", gets.seaweed, options);
  compare(`synced PUT, ${words}`, puts.ours, "SeaweedFS with fsync", puts.seaweed, options);
}

/** Measures one size on servers of its own. */
async function measure(bytes, seconds, isPinned) {
  const [{ size, gets, puts }] = await prepare([bytes], seconds, isPinned);
  // The JIT compiler waits for a number of calls, which takes longer with large blobs.
  const warmUpSeconds = bytes < MIB ? 4 : 8;
  const rates = { size, gets: await warmInTurn(gets, warmUpSeconds), puts: await warmInTurn(puts) };
  await cleanUp();
  return rates;
}

export async function photos({ seconds }) {
  const { size, gets, puts } = await measure(MIB, seconds, true);
  report(size, gets, puts, { isCharted: true });
}

export async function bothCores({ seconds }) {
  for (const bytes of [4 * KIB, MIB]) {
    const { size, gets, puts } = await measure(bytes, seconds, false);
    report(`${size}, both cores`, gets, puts);
  }
}

/** One run of each size on the same two servers, which are warmed up with the smallest blobs and with those of 1 MiB. */
async function sweepQuickly() {
  const runs = await prepare(SIZES, 1, true);
  const rates = runs.map(({ size }) => ({ size }));
  for (const kind of ["gets", "puts"]) {
    for (const at of [0, SIZES.indexOf(MIB)]) await inTurn(runs[at][kind], 1);
    // The largest come first, so that they do not pay for merging the many small ones.
    for (let at = runs.length - 1; at >= 0; at--) rates[at][kind] = await inTurn(runs[at][kind], 1);
  }
  return rates;
}

export async function sizeSweep({ seconds, isQuick }) {
  const rates = isQuick ? await sweepQuickly() : [];
  if (!isQuick) for (const bytes of SIZES) rates.push(await measure(bytes, seconds, true));
  for (const { size, gets, puts } of rates) {
    report(`${size}, in the sweep`, gets, puts);
    if (gets.seaweed) sweep.push({ size, get: gets.ours / gets.seaweed, put: puts.ours / puts.seaweed });
  }
}
