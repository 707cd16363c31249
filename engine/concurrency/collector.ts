/**
 * Paces this thread's garbage collector by the work that is done. Left to itself, the collector waits until the heap has grown by a
 * share of its size, and it counts the shared indexes as heap in every thread. In a large store, each thread would then keep
 * gigabytes of garbage.
 */
import { edenGC, fullGC } from "bun:jsc";

/** A request leaves about 4 KiB of garbage. */
const REQUESTS_PER_COLLECTION = 4096;
/** What has outlived a collection is looked at again once it has grown by this much. */
const MOST_OLD_GROWTH_BYTES = 24 * 1024 * 1024;

let requests = 0;
let keptBytes = 0;

/** Counts one request, or one call from another thread. */
export function noteWork(): void {
  if (++requests % REQUESTS_PER_COLLECTION !== 0) return;
  const bytes = edenGC();
  keptBytes = bytes > keptBytes + MOST_OLD_GROWTH_BYTES ? fullGC() : Math.min(keptBytes, bytes);
}
