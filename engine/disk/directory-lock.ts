import { closeSync, openSync } from "node:fs";
import { DiskError } from "../errors.ts";
import { lockExclusively } from "./libc.ts";
import { toDiskError } from "./real-disk.ts";

/**
 * Makes this process the directory's only owner. Returns a function that releases the lock, or undefined if the directory is
 * already locked. The lock is on the directory itself, so there is no lock file to go stale or to be deleted by mistake.
 */
export function lockDirectory(path: string): (() => void) | undefined {
  let fd: number;
  try {
    fd = openSync(path, "r");
  } catch (error) {
    throw toDiskError(error, "open", path);
  }
  const code = lockExclusively(fd);
  if (code === undefined) return () => closeSync(fd);
  closeSync(fd);
  if (code === "EAGAIN") return undefined;
  throw new DiskError(code, `Cannot lock ${path} (${code}). Use a local filesystem.`);
}
