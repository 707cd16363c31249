/**
 * Locks data directories, so that only one process at a time works on a store. A serving host also leaves a note with its URL
 * in each directory, which lets a command find that host. The note is only a hint: the lock is what keeps a second process out.
 */

import { existsSync, mkdirSync, readFileSync, realpathSync, rmSync, statSync, writeFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { lockDirectory } from "../../../engine/disk/directory-lock.ts";
import { realDisk, toDiskError } from "../../../engine/disk/real-disk.ts";
import { DiskError, InputError, RefusedError } from "../../../engine/errors.ts";
import type { Log } from "../../../engine/log.ts";

const NOTE_HEADER = "hayloft-serving 1\n";

/** A data directory that this process owns. */
export class DataDirectory {
  readonly path: string;
  readonly #unlock: () => void;
  #hasNote = false;

  private constructor(path: string, unlock: () => void) {
    this.path = path;
    this.#unlock = unlock;
  }

  static async own(given: string, mayCreate: boolean): Promise<DataDirectory> {
    const path = resolve(given);
    if (!existsSync(path)) {
      if (!mayCreate) throw new RefusedError(`There is no Hayloft store in ${path}: it does not exist.`);
      await createDurably(path);
    }
    if (!statSync(path).isDirectory()) throw new RefusedError(`${path} is not a directory.`);
    const unlock = lockDirectory(path);
    if (unlock) return new DataDirectory(path, unlock);
    const url = servingUrl(path);
    throw new RefusedError(
      url
        ? `The store in ${path} is in use by a running host. To work on it, use --server ${url}`
        : `The store in ${path} is in use by another hayloft process. Wait for it to end, or if it is a host, use --server.`,
    );
  }

  /** Writes the note that tells other processes the URL of this host. */
  announce(url: string): void {
    this.#hasNote = true;
    try {
      writeFileSync(notePath(this.path), `${NOTE_HEADER}${process.pid} ${url}\n${placeOf(this.path)}\n`);
    } catch {
      // The note is optional, and a host with a full disk must still serve.
    }
  }

  release(): void {
    try {
      if (this.#hasNote) rmSync(notePath(this.path), { force: true });
    } catch {
      // The disk has failed. A note that is left behind does no harm.
    }
    this.#unlock();
  }
}

/**
 * Locks all the directories. If there are several, one that cannot be opened is left out, and the store reports it as missing.
 */
export async function ownAll(given: readonly string[], mayCreate: boolean, log: Log): Promise<DataDirectory[]> {
  const paths = given.map((path) => resolve(path));
  const reals = paths.map((path) => (existsSync(path) ? realpathSync(path) : path));
  for (const [at, real] of reals.entries()) {
    const other = reals.findIndex((outer, index) => index !== at && `${real}/`.startsWith(`${outer}/`));
    if (other >= 0) throw new InputError(`${paths[at]} is ${paths[other]}, or lies within it. Give each disk once.`);
  }
  const owned: DataDirectory[] = [];
  let failure: unknown;
  for (const path of paths.filter((each) => mayCreate || existsSync(each) || !paths.some(existsSync))) {
    try {
      owned.push(await DataDirectory.own(path, mayCreate));
    } catch (error) {
      failure = error;
      if (error instanceof DiskError && paths.length > 1) {
        log.error({ disk: path }, error.message);
        continue;
      }
      for (const directory of owned) directory.release();
      throw error;
    }
  }
  if (owned.length === 0) throw failure;
  return owned;
}

/** The URL of the host that owns one of the directories, if one does and has announced itself. */
export function runningHostIn(dirs: readonly string[]): string | undefined {
  for (const dir of dirs) {
    const url = servingUrl(dir);
    if (!url) continue;
    const unlock = lockDirectory(dir);
    if (!unlock) return url;
    unlock();
  }
  return undefined;
}

/** The directory's device and inode, which distinguish it from its copies. */
function placeOf(dir: string): string {
  const { dev, ino } = statSync(dir, { bigint: true });
  return `${dev}:${ino}`;
}

function notePath(dir: string): string {
  return `${dir}/serving`;
}

function servingUrl(dir: string): string | undefined {
  try {
    const [, pid, url, place = placeOf(dir)] =
      /^hayloft-serving 1\n(\d+) (\S+)\n(?:(\S+)\n)?$/.exec(readFileSync(notePath(dir), "utf8")) ?? [];
    // A host that was killed leaves its note behind, and a copy of a store has the note of the original's host.
    return existsSync(`/proc/${pid}`) && place === placeOf(dir) ? url : undefined;
  } catch {
    return undefined;
  }
}

async function createDurably(path: string): Promise<void> {
  let first: string;
  try {
    first = mkdirSync(path, { recursive: true }) ?? path;
  } catch (error) {
    throw toDiskError(error, "create", path);
  }
  // Without these syncs, a power cut could lose the directory together with the acknowledged writes in it.
  for (let dir = path; dir !== dirname(first); dir = dirname(dir)) await realDisk.syncDirectory(dirname(dir));
}
