/** What the benchmark asks of the operating system. */
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { cpus, release, totalmem } from "node:os";
import { run } from "../support/processes.ts";

export const SERVER_CORE = ["taskset", "-c", "0"];
export const LOAD_CORE = ["taskset", "-c", "1"];

export async function must(command, options) {
  const result = await run(command, options);
  if (result.status !== 0)
    throw new Error(`${command.join(" ")} ended with ${result.status}: ${result.stderr}${result.stdout}`);
  return result;
}

export function describeMachine() {
  return `${cpus().length} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Linux ${release()}`;
}

export const mayDropCaches = process.getuid() === 0;

export async function dropCaches() {
  await must(["sync"]);
  writeFileSync("/proc/sys/vm/drop_caches", "3");
}

const DEVICE_FIELDS = { reads: 0, writes: 4, discards: 11, flushes: 15 };

/** Counts the requests of those kinds that the device under `path` has completed. Undefined if it has no counters. */
export function deviceCounter(path, kinds = Object.keys(DEVICE_FIELDS)) {
  const { dev } = statSync(path);
  const counters = `/sys/dev/block/${(dev >> 8) & 0xfff}:${(dev & 0xff) | ((dev >> 12) & 0xfff00)}/stat`;
  if (!existsSync(counters)) return undefined;
  return () => {
    const fields = readFileSync(counters, "utf8").trim().split(/\s+/);
    return kinds.reduce((sum, kind) => sum + Number(fields[DEVICE_FIELDS[kind]] ?? 0), 0);
  };
}

/** The blocks that a tree takes, directories included. */
export async function diskUsageBytes(path) {
  return Number.parseInt((await must(["du", "-s", "-B1", path])).stdout, 10);
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

/** Calls `action` for each number below `count`, `width` at a time. */
export async function inParallel(count, width, action) {
  let next = 0;
  const work = async () => {
    while (next < count) await action(next++);
  };
  await Promise.all(Array.from({ length: width }, work));
}

/** `field` is VmRSS, or VmHWM for the peak. */
export function memoryBytes(pid, field = "VmRSS") {
  return Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]) * 1024;
}

/** The CPU time of the whole process and of each of its threads, in clock ticks. The main thread has the process's id. */
export function cpuTicks(pid) {
  const read = (dir) => {
    const [, name, rest] = /\((.*)\) (.*)/.exec(readFileSync(`${dir}/stat`, "utf8"));
    const fields = rest.split(" ");
    return { name, ticks: Number(fields[11]) + Number(fields[12]) };
  };
  const threads = new Map();
  for (const id of readdirSync(`/proc/${pid}/task`)) {
    try {
      threads.set(Number(id), read(`/proc/${pid}/task/${id}`));
    } catch {
      // The thread has just ended. Its time still counts in the process's.
    }
  }
  return { total: read(`/proc/${pid}`).ticks, threads };
}

export function resetPeakMemory(pid) {
  writeFileSync(`/proc/${pid}/clear_refs`, "5");
}

/** `field` is one of /proc/PID/io, such as write_bytes. */
export function ioBytes(pid, field) {
  return Number(new RegExp(`^${field}: (\\d+)`, "m").exec(readFileSync(`/proc/${pid}/io`, "utf8"))[1]);
}

export async function secondsOf(action) {
  const startMs = performance.now();
  await action();
  return (performance.now() - startMs) / 1000;
}
