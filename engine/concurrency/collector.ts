/**
 * Paces this thread's garbage collector by the work that is done. Left to itself, the collector waits until the heap has grown by a
 * share of its size, and it counts the shared indexes as heap in every thread. In a large store, each thread would then keep
 * gigabytes of garbage.
 */
import { edenGC, fullGC } from "bun:jsc";

/** A request leaves about 4 KiB of garbage. */
const REQUESTS_PER_COLLECTION = 4096;
/** What has outlived a collection is looked at again once it has grown by this much. */
const MOST_OLD_GROWTH_BYTES = 16 * 1024 * 1024;

let requests = 0;
let keptBytes = 0;

/** Counts requests, calls from another thread, and the further parts of a batch. */
export function noteWork(count = 1): void {
  requests += count;
  if (requests < REQUESTS_PER_COLLECTION) return;
  requests = 0;
  const bytes = edenGC();
  keptBytes = bytes > keptBytes + MOST_OLD_GROWTH_BYTES ? fullGC() : Math.min(keptBytes, bytes);
}
