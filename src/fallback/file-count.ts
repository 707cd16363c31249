/**
 * Counts an old tree's files beside the move, to give the move a percentage and a time left. It reads only folders, never a
 * file or its inode, and the move does not wait for it. It is saved in the migration's record, so it goes on after a restart.
 */
import type { Clock } from "../../engine/clock.ts";
import { idBytesOf } from "../../engine/needle/address.ts";
import { walk } from "../transfer/entries/walk.ts";

/** The count for one pass over the tree. Paths are byte strings, with one character per byte. */
export interface FileCount {
  /** The move's cursor when this was saved. Release 0.1.0 moves the cursor on and leaves the count as it is. */
  cursor: string;
  /** `passed` counts the files up to the cursor, and `ahead` those after it that the move has already dealt with. */
  passed: number;
  ahead: number;
  /** The files that have been counted, and the path of the last one. The path is null once the count is complete. */
  total: number;
  countedTo: string | null;
  /** The speed of the move, or 0 until it is known. */
  filesPerSecond: number;
}

/** Resumes a saved count. If that count is for another cursor, `movedFiles` stands in for the files before the cursor. */
export function resumeCount(saved: FileCount | undefined, cursor: string, movedFiles: number): FileCount {
  if (saved?.cursor === cursor) return { ...saved, ahead: 0 };
  const passed = cursor === "" ? 0 : movedFiles;
  return { cursor, passed, ahead: 0, total: passed, countedTo: cursor, filesPerSecond: 0 };
}

/** Continues the count until it is complete, or until `signal` stops it. */
export async function countFiles(root: string, count: FileCount, clock: Clock, signal: AbortSignal): Promise<void> {
  if (count.countedTo === null) return;
  for await (const batch of walk(root, { from: count.countedTo && `${count.countedTo}\0` })) {
    if (signal.aborted) return;
    const files = batch.filter((found) => !("reason" in found));
    count.total += files.length;
    if (files.length > 0) count.countedTo = idBytesOf(files[files.length - 1].path);
    await clock.sleep(0);
  }
  count.countedTo = null;
}

/** The move's progress and time left, which are null until the count is complete. An unfinished move never shows 100%. */
export function forecastOf(count: FileCount | undefined): { percent: number | null; secondsLeft: number | null } {
  if (!count || count.countedTo !== null || count.total === 0) return { percent: null, secondsLeft: null };
  const done = Math.min(count.total, count.passed + count.ahead);
  return {
    percent: Math.min(99, Math.floor((100 * done) / count.total)),
    secondsLeft: count.filesPerSecond > 0 ? Math.ceil((count.total - done) / count.filesPerSecond) : null,
  };
}
