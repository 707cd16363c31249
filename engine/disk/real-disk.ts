/**
 * Implements `Disk` on the real filesystem. A read of up to 256 KiB is first tried without blocking, which succeeds if the
 * bytes are in the page cache and otherwise starts the read from the device. It is retried on the next two turns of the event
 * loop, and only then occupies a thread. A longer read of a blob is tried once in that way.
 */
import * as fs from "node:fs";
import { link, mkdir, readdir, rename, rm, statfs } from "node:fs/promises";
import { promisify } from "node:util";
import { DiskError, isMissing } from "../errors.ts";
import type { Disk, DiskFile, OpenMode } from "./disk.ts";
import {
  addressOfBytes,
  allocateKeepingSize,
  disableReadAhead,
  punchHole,
  readWithoutWaiting,
  startReading,
} from "./libc.ts";
import { readBuffers } from "./read-buffers.ts";

const open = promisify(fs.open);
const close = promisify(fs.close);
const fstat = promisify(fs.fstat);
const fsync = promisify(fs.fsync);
const fdatasync = promisify(fs.fdatasync);
const ftruncate = promisify(fs.ftruncate);
const pread = promisify(fs.read);
const pwrite = promisify(fs.write);
const pwritev = promisify(fs.writev);

const FLAGS: Record<OpenMode, string> = { read: "r", random: "r", write: "r+", create: "w+" };

/** The buffer that `readCached` lends. */
const LENT = Buffer.from(new ArrayBuffer(256 * 1024));
const LENT_ADDRESS = addressOfBytes(LENT);
/** This covers a piece of a large blob. A longer copy from the page cache would hold up the event loop. */
const MOST_COPIED_BYTES = 5 * 1024 * 1024;
/** Parts that are this long on average are written from where they are. Shorter ones are cheaper to join first. */
const LONG_PART_BYTES = 8 * 1024;
/** The kernel's limit on the parts of one write. */
const MOST_PARTS = 1024;
const MOST_KEPT_BYTES = 8 * 1024 * 1024;
const TURNS_TO_POLL = 2;
let lastLent = LENT;
let turn: Promise<void> | undefined;

/** Resolves on the event loop's next turn. All waiters share one callback. */
function nextTurn(): Promise<void> {
  turn ??= new Promise((resolve) =>
    setImmediate(() => {
      turn = undefined;
      resolve();
    }),
  );
  return turn;
}

/** Converts an error of the operating system to a `DiskError`, and returns any other error unchanged. */
export function toDiskError(error: unknown, action: string, path: string): unknown {
  const { code, errno, message } = error as NodeJS.ErrnoException;
  if (typeof code !== "string" || errno === undefined) return error;
  const reason = /^\w+: ([^,]+)/.exec(message)?.[1] ?? "failed";
  return new DiskError(code, `Cannot ${action} ${path}: ${reason} (${code}).`);
}

async function attempt<T>(action: string, path: string, call: Promise<T>): Promise<T> {
  try {
    return await call;
  } catch (error) {
    throw toDiskError(error, action, path);
  }
}

class RealFile implements DiskFile {
  readonly #fd: number;
  readonly #path: string;
  readonly #isRandom: boolean;
  #room?: Buffer;

  constructor(fd: number, path: string, isRandom: boolean) {
    this.#isRandom = isRandom;
    this.#fd = fd;
    this.#path = path;
  }

  readCached(offsetBytes: number, lengthBytes: number): Buffer | undefined {
    if (lengthBytes > LENT.length) return undefined;
    if (readWithoutWaiting(this.#fd, LENT_ADDRESS, lengthBytes, offsetBytes) !== lengthBytes) return undefined;
    if (lastLent.length !== lengthBytes) lastLent = LENT.subarray(0, lengthBytes);
    return lastLent;
  }

  prefetch(offsetBytes: number, lengthBytes: number): void {
    startReading(this.#fd, offsetBytes, lengthBytes);
  }

  async read(offsetBytes: number, lengthBytes: number, room?: Buffer): Promise<Buffer> {
    const bytes =
      room?.subarray(0, lengthBytes) ??
      (this.#isRandom ? readBuffers.take(lengthBytes) : Buffer.allocUnsafe(lengthBytes));
    const isShort = lengthBytes <= LENT.length;
    let done = 0;
    // A miss starts the read from the device. A fast device is done in a turn or two, which is cheaper than waking a thread.
    for (
      let turns = 0;
      done < lengthBytes && (isShort || (this.#isRandom && lengthBytes <= MOST_COPIED_BYTES));
      turns++
    ) {
      done += Math.max(
        0,
        readWithoutWaiting(this.#fd, addressOfBytes(bytes) + done, lengthBytes - done, offsetBytes + done),
      );
      if (done === lengthBytes || !isShort || turns === TURNS_TO_POLL) break;
      await nextTurn();
    }
    while (done < lengthBytes) {
      const call = pread(this.#fd, bytes, done, lengthBytes - done, offsetBytes + done);
      const { bytesRead } = await attempt("read", this.#path, call);
      if (bytesRead === 0) return bytes.subarray(0, done);
      done += bytesRead;
    }
    return bytes;
  }

  async write(offsetBytes: number, parts: readonly Uint8Array[]): Promise<void> {
    let lengthBytes = 0;
    for (const part of parts) lengthBytes += part.length;
    let done = 0;
    if (parts.length > 1 && parts.length <= MOST_PARTS && lengthBytes >= parts.length * LONG_PART_BYTES)
      done = (await attempt("write", this.#path, pwritev(this.#fd, parts as Uint8Array[], offsetBytes))).bytesWritten;
    if (done === lengthBytes) return;
    const bytes = parts.length === 1 ? parts[0] : this.#joined(parts, lengthBytes);
    while (done < lengthBytes) {
      const call = pwrite(this.#fd, bytes, done, lengthBytes - done, offsetBytes + done);
      done += (await attempt("write", this.#path, call)).bytesWritten;
    }
  }

  /** A file's writes come one at a time, so they can share a buffer, which spares the kernel zeroing fresh pages. */
  #joined(parts: readonly Uint8Array[], lengthBytes: number): Uint8Array {
    if (lengthBytes > MOST_KEPT_BYTES) return Buffer.concat(parts);
    if (lengthBytes > (this.#room?.length ?? 0))
      this.#room = Buffer.allocUnsafe(Math.min(2 * lengthBytes, MOST_KEPT_BYTES));
    const room = this.#room ?? Buffer.alloc(0);
    let at = 0;
    for (const part of parts) {
      room.set(part, at);
      at += part.length;
    }
    return room.subarray(0, lengthBytes);
  }

  sync(): Promise<void> {
    return attempt("sync", this.#path, fdatasync(this.#fd));
  }

  async sizeBytes(): Promise<number> {
    return (await attempt("examine", this.#path, fstat(this.#fd))).size;
  }

  truncate(sizeBytes: number): Promise<void> {
    return attempt("truncate", this.#path, ftruncate(this.#fd, sizeBytes));
  }

  async allocate(offsetBytes: number, lengthBytes: number): Promise<void> {
    const code = allocateKeepingSize(this.#fd, offsetBytes, lengthBytes);
    // Any other failure means that the filesystem cannot reserve space, or will show again in the write.
    if (code === "ENOSPC" || code === "EDQUOT") {
      throw new DiskError(code, `Cannot extend ${this.#path}: no space left on device (${code}).`);
    }
  }

  async punch(offsetBytes: number, lengthBytes: number): Promise<boolean> {
    return punchHole(this.#fd, offsetBytes, lengthBytes);
  }

  close(): Promise<void> {
    return close(this.#fd).catch(() => {});
  }
}

export const realDisk: Disk = {
  async open(path, mode) {
    const fd = await attempt("open", path, open(path, FLAGS[mode]));
    if (mode === "random") disableReadAhead(fd);
    return new RealFile(fd, path, mode === "random");
  },

  async list(path) {
    try {
      return (await attempt("list", path, readdir(path))).sort();
    } catch (error) {
      if (isMissing(error)) return [];
      throw error;
    }
  },

  async makeDirectory(path) {
    try {
      await attempt("create", path, mkdir(path));
      return true;
    } catch (error) {
      if (error instanceof DiskError && error.code === "EEXIST") return false;
      throw error;
    }
  },

  rename: (from, to) => attempt("rename", from, rename(from, to)),

  link: (from, to) => attempt("link", from, link(from, to)),

  remove: (path) => attempt("remove", path, rm(path, { recursive: true, force: true })),

  async syncDirectory(path) {
    const fd = await attempt("open", path, open(path, "r"));
    try {
      await attempt("sync", path, fsync(fd));
    } finally {
      await close(fd);
    }
  },

  async spaceOf(path) {
    const { bavail, bfree, blocks, bsize } = await attempt("examine", path, statfs(path));
    return { freeBytes: (process.geteuid?.() === 0 ? bfree : bavail) * bsize, capacityBytes: blocks * bsize };
  },
};
