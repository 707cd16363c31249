/**
 * Hole punching. Only whole pages within a dead needle's body go, so its head and its frame still lead a scan past it. Such a
 * needle is hollow. Nothing on disk says so but the zeros: it is damage only if the index still points to it.
 */
import { Holds } from "../concurrency/holds.ts";
import type { Task, TaskRunner } from "../concurrency/task.ts";
import { withFile } from "../disk/whole-file.ts";
import type { HotTier } from "./hot-tier.ts";

const PAGE_BYTES = 4096;
const ZERO_PAGE = Buffer.alloc(PAGE_BYTES);
/** Holes wait this long, since a merge or a compaction may take the whole volume meanwhile. */
const DELAY_MS = 1000;

export type Hole = [startBytes: number, endBytes: number];

/** Undefined if the body covers no whole page. */
export function holeIn(offsetBytes: number, needleBytes: number, bodyBytes: number): Hole | undefined {
  const startBytes = Math.ceil((offsetBytes + needleBytes - bodyBytes) / PAGE_BYTES) * PAGE_BYTES;
  const endBytes = Math.floor((offsetBytes + needleBytes) / PAGE_BYTES) * PAGE_BYTES;
  return startBytes < endBytes ? [startBytes, endBytes] : undefined;
}

/** A crash may have kept only a part of the hole, so one page of zeros will do. */
export function looksHollow(needle: Buffer, offsetBytes: number, bodyBytes: number): boolean {
  const [startBytes, endBytes] = holeIn(offsetBytes, needle.length, bodyBytes) ?? [0, 0];
  for (let at = startBytes - offsetBytes; at < endBytes - offsetBytes; at += PAGE_BYTES)
    if (ZERO_PAGE.compare(needle, at, at + PAGE_BYTES) === 0) return true;
  return false;
}

/** Gives the bytes that the filesystem has taken back. */
export const punchHoles: Task<{ path: string; holes: Hole[] }, number> = {
  name: "punchHoles",
  run: ({ disk, pace }, { path, holes }) =>
    withFile(disk.open(path, "write"), async (file) => {
      let bytes = 0;
      for (const [at, [startBytes, endBytes]] of holes.entries()) {
        if (!(await file.punch(startBytes, endBytes - startBytes))) break;
        bytes += endBytes - startBytes;
        if (at % 64 === 63) await pace(0);
      }
      return bytes;
    }),
};

/** The caller holds the store's `upkeep`, so no merge is reading a needle that has died since it was listed. */
export async function punchDeadNeedles(
  hot: HotTier,
  runTask: TaskRunner,
  eager: boolean,
  nowMs: number,
): Promise<void> {
  for (const volume of hot.volumes.all()) {
    if (volume.holes.length === 0) continue;
    volume.holesSinceMs ??= nowMs;
    if (!eager && nowMs - volume.holesSinceMs < DELAY_MS) continue;
    const holes = hot.takeHoles(volume);
    // With no mark after it on disk, a hollow needle would pass for a torn write, and cost those behind it.
    if (!volume.state.closed) await hot.lanes[volume.state.lane].markDurably();
    if (volume.isUnmarked || volume.wasMissing) continue;
    const readers = volume.holds;
    volume.holds = new Holds();
    await readers.drained();
    volume.state.punchedBytes += await runTask(punchHoles, { path: volume.path, holes }, {});
  }
}
