import * as fs from "node:fs";
import { mkdir, readdir, rename, rm, statfs } from "node:fs/promises";
import { promisify } from "node:util";
import { DiskError, isMissing } from "../errors.ts";
import type { Disk, DiskFile, OpenMode } from "./disk.ts";
import { allocateKeepingSize, disableReadAhead, readWithoutWaiting } from "./libc.ts";

const open = promisify(fs.open);
const close = promisify(fs.close);
const fstat = promisify(fs.fstat);
const fsync = promisify(fs.fsync);
const fdatasync = promisify(fs.fdatasync);
const ftruncate = promisify(fs.ftruncate);
const pread = promisify(fs.read);
const pwrite = promisify(fs.write);

const FLAGS: Record<OpenMode, string> = { read: "r", random: "r", write: "r+", create: "w+" };

/** A larger copy out of the page cache would hold up the event loop. */
const INLINE_READ_BYTES = 256 * 1024;

/** Gives an error of the operating system its `DiskError`, and leaves any other as it is. */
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

  constructor(fd: number, path: string) {
    this.#fd = fd;
    this.#path = path;
  }

  async read(offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(lengthBytes);
    const inline = lengthBytes > 0 && lengthBytes <= INLINE_READ_BYTES;
    let done = inline ? Math.max(0, readWithoutWaiting(this.#fd, bytes, offsetBytes)) : 0;
    while (done < lengthBytes) {
      const call = pread(this.#fd, bytes, done, lengthBytes - done, offsetBytes + done);
      const { bytesRead } = await attempt("read", this.#path, call);
      if (bytesRead === 0) return bytes.subarray(0, done);
      done += bytesRead;
    }
    return bytes;
  }

  async write(offsetBytes: number, parts: readonly Uint8Array[]): Promise<void> {
    const bytes = parts.length === 1 ? parts[0] : Buffer.concat(parts);
    for (let done = 0; done < bytes.length; ) {
      const call = pwrite(this.#fd, bytes, done, bytes.length - done, offsetBytes + done);
      done += (await attempt("write", this.#path, call)).bytesWritten;
    }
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

  close(): Promise<void> {
    return close(this.#fd).catch(() => {});
  }
}

export const realDisk: Disk = {
  async open(path, mode) {
    const fd = await attempt("open", path, open(path, FLAGS[mode]));
    if (mode === "random") disableReadAhead(fd);
    return new RealFile(fd, path);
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

  remove: (path) => attempt("remove", path, rm(path, { recursive: true, force: true })),

  async syncDirectory(path) {
    const fd = await attempt("open", path, open(path, "r"));
    try {
      await attempt("sync", path, fsync(fd));
    } finally {
      await close(fd);
    }
  },

  async freeBytes(path) {
    const { bavail, bfree, bsize } = await attempt("examine", path, statfs(path));
    return (process.geteuid?.() === 0 ? bfree : bavail) * bsize;
  },
};
