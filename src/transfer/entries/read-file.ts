/**
 * Reads the files of a folder for an import. A file that is seen to change while it is read is reported as failed, and not
 * stored.
 */

import { closeSync, constants, openSync, readSync, statSync } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { MAX_NAME_BYTES } from "../../../engine/needle/address.ts";
import { MAX_BODY_BYTES } from "../../../engine/needle/needle.ts";
import { md5Of } from "../../blobs/service/blob-service.ts";
import { type Entry, EntryError, type Omission } from "./entry.ts";
import { type Candidate, unreadable } from "./walk.ts";

const FLAGS = constants.O_RDONLY | constants.O_NONBLOCK;
const READ_BYTES = 1024 * 1024;
const CHANGED = "it changed while it was read";
const BROKEN_LINK = new Set(["ENOENT", "ELOOP", "ENOTDIR"]);

/** Returns the file as an entry, or the reason why it is left out. A link to a file is followed. */
export function readCandidate(source: string, { path, isLink }: Candidate): Entry | Omission {
  const omitted = (reason: string, failed: boolean): Omission => ({ path, reason, failed });
  try {
    // Check the type before opening, since opening a device or a pipe can have side effects.
    const stats = statSync(`${source}/${path}`);
    if (stats.isDirectory()) return omitted("a link to a folder", false);
    if (!stats.isFile()) return omitted("a socket, pipe or device", false);
    if (Buffer.byteLength(path) > MAX_NAME_BYTES) return omitted(`its path is over ${MAX_NAME_BYTES} bytes`, true);
    const { size: sizeBytes, mtimeMs: modifiedMs } = stats;
    if (sizeBytes > MAX_BODY_BYTES)
      return {
        name: path,
        alt: "",
        sizeBytes,
        modifiedMs,
        body: streamOf(() => open(`${source}/${path}`, FLAGS), stats),
      };
    const body = readExactly(`${source}/${path}`, sizeBytes);
    return body ? { name: path, alt: "", sizeBytes, modifiedMs, body, md5: md5Of(body) } : omitted(CHANGED, true);
  } catch (error) {
    const isBrokenLink = isLink && BROKEN_LINK.has((error as NodeJS.ErrnoException).code ?? "");
    return isBrokenLink ? omitted("a link that leads nowhere", false) : unreadable(path, error);
  }
}

function readExactly(path: string, sizeBytes: number): Buffer | undefined {
  // The extra byte reveals a file that has grown.
  const bytes = Buffer.allocUnsafe(sizeBytes + 1);
  const fd = openSync(path, FLAGS);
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

/** Streams a file. The stream can be read more than once, and throws if the file's size or modification time changes. */
export function streamOf(
  openFile: () => Promise<FileHandle>,
  was: { size: number; mtimeMs: number },
): AsyncIterable<Uint8Array> {
  return {
    async *[Symbol.asyncIterator]() {
      let file: FileHandle | undefined;
      try {
        file = await openFile();
        for (let at = 0; at < was.size; ) {
          const room = Buffer.allocUnsafe(Math.min(READ_BYTES, was.size - at));
          const { bytesRead } = await file.read(room, 0, room.length, at);
          const now = await file.stat();
          if (bytesRead === 0 || now.size !== was.size || now.mtimeMs !== was.mtimeMs) throw new EntryError(CHANGED);
          at += bytesRead;
          yield room.subarray(0, bytesRead);
        }
      } catch (error) {
        throw error instanceof EntryError ? error : new EntryError(unreadable("", error).reason);
      } finally {
        await file?.close();
      }
    },
  };
}

export async function md5OfStream(source: AsyncIterable<Uint8Array>): Promise<string> {
  const hasher = new Bun.CryptoHasher("md5");
  for await (const bytes of source) hasher.update(bytes);
  return hasher.digest("hex");
}
