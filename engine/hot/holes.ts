/**
 * Gives the space of a dead needle back to the filesystem without compacting its volume. Only the whole pages inside the
 * needle's body are punched out, so its head, its frame and its neighbours stay readable. Such a needle is called "hollow". Its
 * body fails its checksum, and a scan tells it from a damaged needle by its pages of zeros.
 */
import type { Task } from "../concurrency/task.ts";
import { withFile } from "../disk/whole-file.ts";

const PAGE_BYTES = 4096;
const ZERO_PAGE = Buffer.alloc(PAGE_BYTES);

export type Hole = [startBytes: number, endBytes: number];

/** The whole pages inside a needle's body, or undefined if there are none. */
export function holeIn(offsetBytes: number, needleBytes: number, bodyBytes: number): Hole | undefined {
  const startBytes = Math.ceil((offsetBytes + needleBytes - bodyBytes) / PAGE_BYTES) * PAGE_BYTES;
  const endBytes = Math.floor((offsetBytes + needleBytes) / PAGE_BYTES) * PAGE_BYTES;
  return startBytes < endBytes ? [startBytes, endBytes] : undefined;
}

/**
 * Whether a needle's body seems to have been punched out. One page of zeros is enough, because a crash may have kept only part
 * of the hole.
 */
export function looksHollow(needle: Buffer, offsetBytes: number, bodyBytes: number): boolean {
  const [startBytes, endBytes] = holeIn(offsetBytes, needle.length, bodyBytes) ?? [0, 0];
  for (let at = startBytes - offsetBytes; at < endBytes - offsetBytes; at += PAGE_BYTES)
    if (ZERO_PAGE.compare(needle, at, at + PAGE_BYTES) === 0) return true;
  return false;
}

/** Punches the holes into a volume, and returns how many bytes the filesystem has taken back. */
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
