import type { Task } from "../concurrency/task.ts";
import { withFile } from "../disk/whole-file.ts";

const PAGE_BYTES = 4096;
const ZERO_PAGE = Buffer.alloc(PAGE_BYTES);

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
