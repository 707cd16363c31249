import { closeSync, constants, openSync, readSync, statSync } from "node:fs";
import { MAX_NAME_BYTES } from "../../engine/needle/address.ts";
import { MAX_BODY_BYTES } from "../../engine/needle/needle.ts";
import { type Candidate, type Omission, unreadable } from "./walk.ts";

const BROKEN_LINK = new Set(["ENOENT", "ELOOP", "ENOTDIR"]);

/** The file's bytes, or why it is left out. A link to a file is followed. */
export function readCandidate(source: string, { path, isLink }: Candidate): Buffer | Omission {
  const omitted = (reason: string, failed: boolean): Omission => ({ path, reason, failed });
  try {
    // Before it is opened, since opening a device or a pipe can have effects.
    const stats = statSync(`${source}/${path}`);
    if (stats.isDirectory()) return omitted("a link to a folder", false);
    if (!stats.isFile()) return omitted("a socket, pipe or device", false);
    if (Buffer.byteLength(path) > MAX_NAME_BYTES) return omitted(`its path is over ${MAX_NAME_BYTES} bytes`, true);
    if (stats.size > MAX_BODY_BYTES) return omitted(`it is ${stats.size} bytes, and a blob is at most 16 MiB`, true);
    return readExactly(`${source}/${path}`, stats.size) ?? omitted("it changed while it was read", true);
  } catch (error) {
    const isBrokenLink = isLink && BROKEN_LINK.has((error as NodeJS.ErrnoException).code ?? "");
    return isBrokenLink ? omitted("a link that leads nowhere", false) : unreadable(path, error);
  }
}

function readExactly(path: string, sizeBytes: number): Buffer | undefined {
  // One byte more shows a file that has grown.
  const bytes = Buffer.allocUnsafe(sizeBytes + 1);
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    let done = 0;
    for (let count = 1; count > 0 && (done < sizeBytes || done === 0); done += count) {
      count = readSync(fd, bytes, done, bytes.length - done, done);
    }
    return done === sizeBytes ? bytes.subarray(0, sizeBytes) : undefined;
  } finally {
    closeSync(fd);
  }
}
