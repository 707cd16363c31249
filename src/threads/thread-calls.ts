/** The Linux calls about threads that Bun lacks. */
import { dlopen } from "bun:ffi";

const { symbols } = dlopen("libc.so.6", {
  clock_gettime: { args: ["i32", "ptr"], returns: "i32" },
  prctl: { args: ["i32", "ptr"], returns: "i32" },
});

const CLOCK_MONOTONIC = 1;
const PR_SET_NAME = 15;

function readMonotonicMs(): number {
  const time = new BigInt64Array(2);
  symbols.clock_gettime(CLOCK_MONOTONIC, time);
  return Number(time[0]) * 1000 + Number(time[1]) / 1e6;
}

const originMs = readMonotonicMs() - performance.now();

/** A monotonic clock that is the same in every thread, which `performance.now` is not. */
export function processTimeMs(): number {
  return originMs + performance.now();
}

/** Names the calling thread, for `top -H`. */
export function nameThread(name: string): void {
  symbols.prctl(PR_SET_NAME, Buffer.from(`${name}\0`));
}
