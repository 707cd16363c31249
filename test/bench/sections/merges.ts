import { rmSync } from "node:fs";
import { serve, tempDir } from "../../support/processes.ts";
import { median, memoryBytes, must, resetPeakMemory, secondsOf } from "../machine.ts";
import { batches, fillHayloft, gets, merge, NO_MERGES, startHayloft } from "../peers/hayloft.ts";
import { compare, figure, whole } from "../report.ts";
import { inTurn, wrk } from "../wrk.ts";

const BYTES = 4096;
const MIB = 1024 * 1024;
const WRITE_SHARE = 0.04;

async function copySyncAndHash(dir) {
  const copy = `${tempDir()}/copy`;
  const script = 'cp -r "$0" "$1" && sync && find "$1" -type f -exec openssl sha1 {} +';
  const seconds = await secondsOf(() => must(["sh", "-c", script, dir, copy]));
  rmSync(copy, { recursive: true });
  await must(["sync"]);
  return seconds;
}

/** Neither side is pinned: the merge has its Worker, and the copy has the kernel's writeback. */
export async function mergeTime({ isQuick }) {
  const keys = isQuick ? 100_000 : 400_000;
  const seconds = { first: [], next: [], copyFirst: [], copyNext: [] };
  for (let round = 0; round < 3; round++) {
    const server = await serve(tempDir(), NO_MERGES);
    for (const [step, copy, from, to] of [
      ["first", "copyFirst", 0, keys],
      ["next", "copyNext", keys, 1.25 * keys],
    ]) {
      await fillHayloft(server, "small", BYTES, to, from);
      await must(["sync"]);
      seconds[step].push(await secondsOf(() => merge(server)));
      seconds[copy].push(await copySyncAndHash(`${server.data}/groups`));
    }
    await server.stop();
    rmSync(server.data, { recursive: true });
  }
  const inSeconds = { unit: " s" };
  compare(
    `first merge, of ${whole(keys)} hot blobs`,
    median(seconds.first),
    "cp, sync and SHA-1",
    median(seconds.copyFirst),
    inSeconds,
  );
  compare(
    "next merge, with a quarter more blobs",
    median(seconds.next),
    "cp, sync and SHA-1",
    median(seconds.copyNext),
    inSeconds,
  );
}

export async function mergeMemory() {
  for (const [keys, bytes] of [
    [400_000, BYTES],
    [2_000_000, 64],
  ]) {
    let server = await startHayloft([...NO_MERGES, "--groups", 1]);
    await fillHayloft(server, "small", bytes, keys);
    // So that memory which the uploads have left over cannot hide the merge's.
    await server.stop();
    server = await startHayloft(NO_MERGES, server.data);
    const { pid } = server.child;
    const before = memoryBytes(pid);
    resetPeakMemory(pid);
    await merge(server);
    figure(
      `extra RSS in a merge of one group, ${whole(keys)} blobs of ${bytes} bytes`,
      (memoryBytes(pid, "VmHWM") - before) / MIB,
      " MiB",
    );
    await server.stop();
  }
}

export async function latencyInMerge({ seconds }) {
  const keys = 500_000;
  const server = await startHayloft(NO_MERGES);
  await fillHayloft(server, "small", BYTES, keys);
  await merge(server);
  const [reads, writes] = [gets("small", keys), batches("batch", BYTES, 16)];
  const peak = (await wrk(server.url, seconds, { ...reads, other: { ...writes, share: WRITE_SHARE } })).perSecond;

  // A connection's cycle is its pause plus its answer's time, so the pauses are tuned until the rates are right.
  const streams = [
    { load: reads, connections: 32, wanted: (peak / 2) * (1 - WRITE_SHARE) },
    { load: writes, connections: 8, wanted: (peak / 2) * WRITE_SHARE },
  ].map((stream) => ({ ...stream, pauseMs: (1000 * stream.connections) / stream.wanted }));
  const run = (duration) =>
    Promise.all(
      streams.map(({ load, connections, pauseMs }) => wrk(server.url, duration, { ...load, pauseMs }, { connections })),
    );
  for (let round = 0; round < 3; round++) {
    for (const [at, { perSecond }] of (await run(1)).entries()) {
      const stream = streams[at];
      stream.pauseMs = Math.max(0, stream.pauseMs + 1000 * stream.connections * (1 / stream.wanted - 1 / perSecond));
    }
  }

  const rates = [];
  const p99 = async () => {
    const [read, written] = await run(seconds);
    rates.push(read.perSecond + written.perSecond);
    return read.p99Ms;
  };
  const duringMerge = async () => {
    const stopping = new AbortController();
    const merging = server
      .fetch("/admin/merge?force=true", { method: "POST", signal: stopping.signal })
      .then((response) => response.text());
    const figure = await Promise.race([
      p99(),
      merging.then(() => Promise.reject(new Error("The merge ended before the load."))),
    ]);
    stopping.abort();
    await merging.catch(() => {});
    await Bun.sleep(1000);
    return figure;
  };
  const { quiet, merging } = await inTurn({ quiet: p99, merging: duringMerge });
  compare("GET p99 during a merge, with 4% batched writes", merging, "with no merge", quiet, { unit: " ms" });
  compare("requests in those runs", median(rates), "peak rate", peak);
}
