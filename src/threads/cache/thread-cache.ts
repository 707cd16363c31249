/** Builds a cache's service on the memory that all threads share, in a serving thread or in the only one. */
import { BlobCache } from "../../cache/blob-cache.ts";
import { CacheService } from "../../cache/cache-server.ts";
import { SharedCopies } from "../../cache/memory/shared-copies.ts";
import { RequestCounts } from "../../cache/request-counts.ts";
import { Upstreams } from "../../cache/upstreams.ts";
import type { Front } from "../front.ts";
import type { Line } from "../line.ts";
import { processTimeMs } from "../thread-calls.ts";
import type { CacheMainCalls, CacheSetup, CacheThreadCalls } from "./calls.ts";

export function serveCacheOn(front: Front, setup: CacheSetup, droppedLogLines: () => Promise<number>): CacheService {
  const { sizeBytes, maxStaleMs } = setup;
  const upstreams = new Upstreams(front.credentials, setup.stallMs);
  const counts = new RequestCounts(setup.counts, setup.thread);
  const copies = new SharedCopies(setup.copies);
  const service = new CacheService(setup.neighbours, {
    cache: new BlobCache({ copies, counts, upstreams, sizeBytes, maxStaleMs, nowMs: processTimeMs }),
    counts,
    upstreams,
    tokens: front.tokens,
    windows: front.door.windows,
    droppedLogLines,
  });
  front.serviceOf = async () => service;
  return service;
}

export function offerCacheRole(line: Line<CacheMainCalls>, front: Front): void {
  let service: CacheService;
  line.offer<CacheThreadCalls>({
    setUp(setup) {
      service = serveCacheOn(front, setup, () => line.call("droppedLogLines", undefined));
    },
    neighbours(neighbours) {
      service.neighbours = neighbours;
    },
  });
}
