/** The collector keeps up with bodies of up to this size by itself, and a forced collection would only slow them down. */
export const SHORT_LIVED_BYTES = 128 * 1024;
const LOOK_EVERY_BYTES = 16 * 1024 * 1024;
const MOST_GROWTH_BYTES = 48 * 1024 * 1024;
let spentBytes = 0;
let lowestRssBytes = Number.POSITIVE_INFINITY;

/** Counts buffers that will soon be garbage. Left to itself, the collector lets hundreds of MiB of them pile up. */
export function noteSpent(bytes: number): void {
  spentBytes += bytes;
  if (spentBytes < LOOK_EVERY_BYTES) return;
  spentBytes = 0;
  const rssBytes = readRss();
  lowestRssBytes = Math.min(lowestRssBytes, rssBytes);
  if (rssBytes - lowestRssBytes < MOST_GROWTH_BYTES) return;
  Bun.gc(true);
  lowestRssBytes = readRss();
}

/** The process's resident memory in bytes, or infinity if it cannot be read for lack of a file descriptor. */
function readRss(): number {
  try {
    return process.memoryUsage.rss();
  } catch {
    return Number.POSITIVE_INFINITY;
  }
}
