/** The Linux system calls that Bun's file API lacks. */
import { dlopen, ptr, read } from "bun:ffi";
import { getSystemErrorName } from "node:util";

const { symbols } = dlopen("libc.so.6", {
  __errno_location: { args: [], returns: "ptr" },
  fallocate: { args: ["i32", "i32", "i64", "i64"], returns: "i32" },
  flock: { args: ["i32", "i32"], returns: "i32" },
  madvise: { args: ["u64", "u64", "i32"], returns: "i32" },
  mlock: { args: ["u64", "u64"], returns: "i32" },
  munlock: { args: ["u64", "u64"], returns: "i32" },
  posix_fadvise: { args: ["i32", "i64", "i64", "i32"], returns: "i32" },
  syncfs: { args: ["i32"], returns: "i32" },
  preadv2: { args: ["i32", "ptr", "i32", "i64", "i32"], returns: "i32" },
});

const FALLOC_FL_KEEP_SIZE = 1;
const FALLOC_FL_PUNCH_HOLE = 2;
const LOCK_EX_NB = 2 | 4;
const MADV_DONTNEED = 4;
const POSIX_FADV_RANDOM = 1;
const POSIX_FADV_WILLNEED = 3;
const RWF_NOWAIT = 8;
const TWO_TO_32 = 2 ** 32;

const errnoAt = symbols.__errno_location();
const iovec = new Uint32Array(new ArrayBuffer(16));
const iovecAt = ptr(iovec);

function failureOf(result: number): string | undefined {
  if (result === 0 || errnoAt === null) return undefined;
  return getSystemErrorName(-(read.i32(errnoAt, 0) || 5));
}

/** Reserves disk space without changing the file's size. Returns the error's name if that fails. */
export function allocateKeepingSize(fd: number, offsetBytes: number, lengthBytes: number): string | undefined {
  return failureOf(symbols.fallocate(fd, FALLOC_FL_KEEP_SIZE, offsetBytes, lengthBytes));
}

/**
 * Takes an exclusive `flock` without waiting, and returns the error's name if that fails. The lock ends when the descriptor is
 * closed, and so also when the process ends.
 */
export function lockExclusively(fd: number): string | undefined {
  return failureOf(symbols.flock(fd, LOCK_EX_NB));
}

export function punchHole(fd: number, offsetBytes: number, lengthBytes: number): boolean {
  return symbols.fallocate(fd, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE, offsetBytes, lengthBytes) === 0;
}

/** Syncs the whole filesystem that holds the file. Returns the error's name, if there is one. */
export function syncFilesystem(fd: number): string | undefined {
  return failureOf(symbols.syncfs(fd));
}

export function disableReadAhead(fd: number): void {
  symbols.posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
}

export function startReading(fd: number, offsetBytes: number, lengthBytes: number): void {
  symbols.posix_fadvise(fd, offsetBytes, lengthBytes, POSIX_FADV_WILLNEED);
}

export function lockMemory(address: number, lengthBytes: number): boolean {
  return symbols.mlock(address, lengthBytes) === 0;
}

export function unlockMemory(address: number, lengthBytes: number): void {
  symbols.munlock(address, lengthBytes);
}

/** Drops pages from this process's memory. Use it only on a shared mapping of a file, because it zeroes other memory. */
export function dropMappedPages(address: number, lengthBytes: number): void {
  symbols.madvise(address, lengthBytes, MADV_DONTNEED);
}

/** The memory address of `bytes`. Unless they have an `ArrayBuffer` of their own, they may move at the next allocation. */
export function addressOfBytes(bytes: Buffer): number {
  return Number(ptr(bytes));
}

/** Reads what the page cache holds, and starts the device on the rest without waiting. Returns the count, or -1. */
export function readWithoutWaiting(fd: number, address: number, lengthBytes: number, offsetBytes: number): number {
  iovec[0] = address >>> 0;
  iovec[1] = address / TWO_TO_32;
  iovec[2] = lengthBytes;
  return symbols.preadv2(fd, iovecAt, 1, offsetBytes, RWF_NOWAIT);
}
