/** The Worker that runs merges and checks, so that they take nothing from the event loop that serves. */

import { getPriority, setPriority } from "node:os";
import { systemClock } from "../engine/clock.ts";
import { createPace } from "../engine/concurrency/pace.ts";
import type { Task } from "../engine/concurrency/task.ts";
import { realDisk } from "../engine/disk/real-disk.ts";
import { copyVersion } from "../engine/drives/move-group.ts";
import { assert, packError } from "../engine/errors.ts";
import { punchHoles } from "../engine/hot/holes.ts";
import { buildRun } from "../engine/merge/build-run.ts";
import { buildVersion } from "../engine/merge/build-version.ts";
import { estimateGrowth } from "../engine/merge/growth.ts";
import { deriveShards } from "../engine/warm/code/reed-solomon.ts";
import { encodeNeedles } from "../engine/warm/cooling/encode-needles.ts";
import { checkShard } from "../engine/warm/files/shard-file.ts";
import { findStubs } from "../engine/warm/find-stubs.ts";
import { checkVersionFiles, findLosses } from "../recovery/check/check-version.ts";
import { checkVolume } from "../recovery/check/check-volume.ts";
import { prefillChunks } from "../recovery/fetch/prefill-chunks.ts";
import type { FromWorker, ToWorker } from "./host/process/task-worker.ts";

declare const self: Worker;

const WORKER_NICENESS = 10;
const COLLECT_EVERY_MS = 150;
const COLLECT_IDLE_MS = 1000;
const TASKS: Task<never, unknown>[] = [
  buildVersion,
  estimateGrowth,
  buildRun,
  checkVersionFiles,
  findLosses,
  checkVolume,
  prefillChunks,
  copyVersion,
  punchHoles,
  encodeNeedles,
  findStubs,
  deriveShards,
  checkShard,
];

// On Linux this is the thread's own priority, so requests come first where the two share a core.
try {
  setPriority(Math.max(WORKER_NICENESS, getPriority()));
} catch {
  // A sandbox may forbid changing the priority.
}

let nextCollectionMs = 0;
let idleCollection: Timer | undefined;
let running = new AbortController();

/** Left to itself, the collector lets a busy heap grow to several times what is in use. */
function collectNowAndThen(): void {
  if (performance.now() < nextCollectionMs) return;
  Bun.gc(true);
  nextCollectionMs = performance.now() + COLLECT_EVERY_MS;
}

function send(message: FromWorker): void {
  self.postMessage(message);
}

async function run({ name, input, bytesPerSecond }: Exclude<ToWorker, "cancel">): Promise<void> {
  clearTimeout(idleCollection);
  running = new AbortController();
  const onBytes = (bytes: number): void => {
    if (bytes > 0) send({ bytes });
    collectNowAndThen();
  };
  try {
    const task = TASKS.find((known) => known.name === name);
    assert(task, `the worker knows the task ${name}`);
    const pace = createPace(systemClock, { bytesPerSecond, signal: running.signal, onBytes });
    send({ output: await task.run({ disk: realDisk, pace }, input as never) });
  } catch (error) {
    send({ error: packError(error) });
  }
  // An idle Worker must not hold on to the shared indexes of a version that has been replaced.
  idleCollection = setTimeout(collectNowAndThen, COLLECT_IDLE_MS);
}

self.onmessage = ({ data }: MessageEvent<ToWorker>): void => {
  if (data === "cancel") running.abort();
  else void run(data);
};
