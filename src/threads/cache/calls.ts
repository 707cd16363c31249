/** What a cache's main thread and its serving threads ask of each other. No request for a blob needs any of it. */
import type { CopiesMemory } from "../../cache/memory/shared-copies.ts";
import type { Neighbours } from "../../cache/neighbours.ts";

export interface CacheSetup {
  copies: CopiesMemory;
  counts: SharedArrayBuffer;
  /** Which of the serving threads this is, from zero. */
  thread: number;
  sizeBytes: number;
  maxStaleMs: number;
  stallMs: number;
  neighbours: Neighbours;
}

/** What a serving thread offers. */
export interface CacheThreadCalls {
  setUp(setup: CacheSetup): void;
  neighbours(neighbours: Neighbours): void;
}

/** What the main thread offers. */
export interface CacheMainCalls {
  droppedLogLines(args: undefined): number;
}
