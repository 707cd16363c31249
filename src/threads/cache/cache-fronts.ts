/** The main thread's side of a cache. It reserves the shared memory, and puts the cache's service on every front. */
import { randomInt } from "node:crypto";
import { newCopiesMemory } from "../../cache/memory/shared-copies.ts";
import type { Neighbours } from "../../cache/neighbours.ts";
import { RequestCounts } from "../../cache/request-counts.ts";
import { droppedLogLines } from "../../net/line-writer.ts";
import { Front } from "../front.ts";
import type { ServingThreads } from "../serving-threads.ts";
import type { CacheMainCalls, CacheSetup, CacheThreadCalls } from "./calls.ts";

/** Returns a function that passes the neighbours on to the fronts. */
export async function shareCache(
  fronts: Front | ServingThreads<CacheThreadCalls>,
  options: Omit<CacheSetup, "copies" | "counts" | "thread">,
): Promise<(neighbours: Neighbours) => Promise<void>> {
  const setup = {
    ...options,
    copies: newCopiesMemory(options.sizeBytes, randomInt(2 ** 31)),
    counts: RequestCounts.newMemory(fronts instanceof Front ? 1 : fronts.lines.length),
  };
  if (fronts instanceof Front) {
    const { serveCacheOn } = await import("./thread-cache.ts");
    const service = serveCacheOn(fronts, { ...setup, thread: 0 }, async () => droppedLogLines());
    return async (neighbours) => {
      service.neighbours = neighbours;
    };
  }
  const { lines, started } = fronts;
  await started;
  for (const line of lines) line.offer<CacheMainCalls>({ droppedLogLines });
  await Promise.all(lines.map((line, thread) => line.call("setUp", { ...setup, thread })));
  let sent: Neighbours | undefined;
  return async (neighbours) => {
    if (Bun.deepEquals(neighbours, sent)) return;
    sent = structuredClone(neighbours);
    await Promise.all(lines.map((line) => line.call("neighbours", neighbours)));
  };
}
