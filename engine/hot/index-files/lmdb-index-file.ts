/**
 * Keeps the hot index in LMDB. LMDB is read through a memory map, so a page that is not in RAM would block the event loop. A
 * small index is therefore locked in memory, and the pages of a larger one are fetched by another thread or process before they
 * are read. LMDB also trusts its pages, and a damaged page can kill the process that reads it. So an existing index is checked
 * in a child process before it is opened here.
 */

import { existsSync, mkdtempSync, rmSync, statSync, symlinkSync } from "node:fs";
import { stat } from "node:fs/promises";
import { constants, tmpdir } from "node:os";
import { resolve } from "node:path";
import { getSystemErrorName } from "node:util";
import { open, type RootDatabase } from "lmdb";
import { Holds } from "../../concurrency/holds.ts";
import { Mapping } from "../../disk/mapping.ts";
import { realDisk, toDiskError } from "../../disk/real-disk.ts";
import { DamageError, DiskError, ignoreDiskError } from "../../errors.ts";
import { displaced, temporary } from "../../file-names.ts";
import { keyIn, RecordBuffer, type RecordList, valueBytesOf, valueIn } from "../../sort/records.ts";
import { CHECKPOINT_KEY, checkIndexFile } from "../index-records.ts";
import type { IndexFile, IndexFileOpener } from "./index-file.ts";

type Database = RootDatabase<Buffer, string>;

/** With less room than this a commit is not tried, as LMDB would fill the log with its failures. */
const COMMIT_ROOM_BYTES = 1024 * 1024;
/**
 * The size of LMDB's mapping, which takes only address space. It is set once, so that LMDB never has to move the mapping. Some
 * arm64 kernels have only 512 GiB of address space in all.
 */
const MAP_BYTES = process.arch === "arm64" ? 2 ** 34 : 2 ** 38;
/** A file up to this size is locked in memory. A larger one has each key fetched on another thread before it is read. */
const MOST_LOCKED_BYTES = 128 * 1024 * 1024;
const PAGE_BYTES = 4096;
const RELEASE_EVERY_RECORDS = 16_384;
const SHRINK_RECORDS = 20_000;

const keyEncoder = {
  writeKey: (key: string, into: Buffer, at: number): number => at + into.write(key, at, "latin1"),
  readKey: (bytes: Buffer, start: number, end: number): string => bytes.toString("latin1", start, end),
};

const dataPath = (dir: string): string => `${dir}/data.mdb`;

/** The errors that rebuilding the index would not cure. Any other error, even ENOMEM or EINVAL, can come from a broken file. */
const NOT_THE_FILE = new Set(["ENOSPC", "EDQUOT", "EACCES", "EPERM", "EROFS", "EMFILE", "ENFILE"]);
function failureOf(error: unknown, dir: string): Error {
  const { code, message } = error as { code?: unknown; message: string };
  const name = typeof code === "number" && code > 0 ? getSystemErrorName(-code) : "";
  if (!NOT_THE_FILE.has(name)) return new DamageError(`The hot index is broken: ${message}`);
  return new DiskError(name, `Cannot use the hot index in ${dir}: ${message.split(":")[0]} (${name}).`);
}

function openDatabase(dir: string, readOnly: boolean): Database {
  const options = {
    path: dir,
    noSubdir: false,
    readOnly,
    encoding: "binary",
    keyEncoder,
    pageSize: PAGE_BYTES,
    mapSize: MAP_BYTES,
    // With this off, a commit is durable when it resolves.
    overlappingSync: false,
    // With this on, a failed commit would also reject a promise that nobody holds.
    eventTurnBatching: false,
    noReadAhead: true,
  } as const;
  try {
    return open<Buffer, string>(options);
  } catch (error) {
    throw failureOf(error, dir);
  }
}

async function commitTo(database: Database, dir: string, { bytes, offsets }: RecordList): Promise<void> {
  if (!(await stat(dataPath(dir)).catch(() => undefined))) throw new DamageError("The hot index is missing.");
  if ((await realDisk.spaceOf(dir)).freeBytes < COMMIT_ROOM_BYTES) {
    throw new DiskError("ENOSPC", `Cannot write the hot index in ${dir}: no space left on device (ENOSPC).`);
  }
  try {
    await database.batch(() => {
      for (const record of offsets) {
        const key = keyIn(bytes, record);
        void (valueBytesOf(bytes, record) > 0 ? database.put(key, valueIn(bytes, record)) : database.remove(key));
      }
    });
  } catch (error) {
    const cause = await (error as { commitError?: Promise<never> }).commitError?.catch((reason: unknown) => reason);
    // LMDB calls a short write EIO. The commit has not happened, and the file is as it was.
    if ((cause as { code?: unknown } | undefined)?.code === constants.errno.EIO) {
      throw new DiskError("EIO", `Cannot write the hot index in ${dir}: the disk is full or failing (EIO).`);
    }
    throw failureOf(cause ?? error, dir);
  }
  database.resetReadTxn();
}

class LmdbIndexFile implements IndexFile {
  readonly #dir: string;
  readonly #isScratch: boolean;
  readonly #outside?: OutsideReader;
  #database: Database;
  #inode = 0;
  #mapping?: Mapping;
  isResident = false;
  #preloading?: { keys: string[]; done: Promise<void> };
  readonly #preloadings = new Holds();
  #recordsRead = 0;

  constructor(dir: string, { readOnly = false, isScratch = false }, outside?: OutsideReader) {
    this.#outside = outside;
    this.#dir = dir;
    this.#isScratch = isScratch;
    this.#database = openDatabase(dir, readOnly);
    this.#attach();
  }

  get recordBytes(): number {
    const { treeLeafPageCount, overflowPages } = this.#database.getStats() as Record<string, number>;
    return (treeLeafPageCount + overflowPages) * PAGE_BYTES;
  }

  preload(key: string): Promise<void> {
    this.#preloading ??= { keys: [], done: this.#preloadBatch() };
    this.#preloading.keys.push(key);
    return this.#preloading.done;
  }

  /** Another process reads the range, because the library can fetch only single keys on another thread. */
  async preloadRange(start: string, end: string, limit: number): Promise<void> {
    await this.#outside?.preload({ dir: this.#dir, start, end, limit });
  }

  get(key: string): Buffer | undefined {
    try {
      // The library returns its shared buffer, with only `length` changed.
      const shared = this.#database.getBinaryFast(key);
      return shared?.subarray(0, shared.length);
    } catch (error) {
      throw failureOf(error, this.#dir);
    }
  }

  range(start: string, end: string, limit: number): RecordList {
    this.#recordsRead += limit;
    if (this.#recordsRead >= RELEASE_EVERY_RECORDS && !this.isResident) {
      this.#recordsRead = 0;
      this.#mapping?.release();
    }
    try {
      const records = new RecordBuffer();
      for (const { key, value } of this.#database.getRange({ start, end, limit })) records.add(key, value);
      return records.list;
    } catch (error) {
      throw failureOf(error, this.#dir);
    }
  }

  async commit(changes: RecordList): Promise<void> {
    await commitTo(this.#database, this.#dir, changes);
    this.#keepInMemory();
  }

  /** LMDB never returns pages, so a nearly empty index is copied into a new file. Readers use the old one meanwhile. */
  async shrink(): Promise<void> {
    const sizeBytes = (await stat(dataPath(this.#dir)).catch(() => undefined))?.size ?? 0;
    const { entryCount } = this.#database.getStats() as { entryCount: number };
    const checkpointBytes = this.get(CHECKPOINT_KEY)?.length ?? 0;
    if (entryCount > SHRINK_RECORDS || sizeBytes < 128 * 1024 + 8 * checkpointBytes + 1024 * entryCount) return;

    const [next, previous] = [temporary(this.#dir), temporary(displaced(this.#dir))];
    await realDisk.remove(previous);
    await realDisk.remove(next);
    await realDisk.makeDirectory(next);
    const copy = openDatabase(next, false);
    try {
      await commitTo(copy, next, this.range("\0", `${CHECKPOINT_KEY}\0`, SHRINK_RECORDS));
      // A crash between the renames leaves no index, which the next start rebuilds.
      await realDisk.rename(this.#dir, previous);
      await realDisk.rename(next, this.#dir);
    } catch (error) {
      await copy.close();
      await realDisk.remove(next).catch(ignoreDiskError);
      throw error;
    }
    const old = this.#database;
    this.#database = copy;
    this.#attach();
    await this.#preloadings.drained();
    await old.close();
    await realDisk.remove(previous);
  }

  async isInPlace(): Promise<boolean> {
    return (await stat(dataPath(this.#dir)).catch(() => undefined))?.ino === this.#inode;
  }

  async close(): Promise<void> {
    this.#mapping = undefined;
    await this.#preloadings.drained();
    await this.#database.close();
    if (this.#isScratch) rmSync(this.#dir, { recursive: true, force: true });
  }

  #attach(): void {
    this.#inode = statSync(dataPath(this.#dir)).ino;
    this.#mapping = Mapping.find(this.#inode, MAP_BYTES);
    this.#keepInMemory();
  }

  #keepInMemory(): void {
    const sizeBytes = statSync(dataPath(this.#dir), { throwIfNoEntry: false })?.size ?? 0;
    if (sizeBytes > MAP_BYTES / 2) this.#mapping = undefined;
    this.isResident = sizeBytes <= MOST_LOCKED_BYTES && this.#mapping?.lock(sizeBytes) === true;
    if (!this.isResident) this.#mapping?.release();
  }

  /** Fetches all the keys that were asked for in this turn of the event loop, in one trip to another thread. */
  async #preloadBatch(): Promise<void> {
    this.#preloadings.take();
    await new Promise(setImmediate);
    const keys = this.#preloading?.keys ?? [];
    this.#preloading = undefined;
    // Whatever goes wrong here shows again in the lookup.
    await this.#database.prefetch(keys).catch(() => {});
    this.#preloadings.release();
  }
}

function scratchDir(): string {
  try {
    return mkdtempSync(`${tmpdir()}/hayloft-index-`);
  } catch (error) {
    throw toDiskError(error, "make a folder in", tmpdir());
  }
}

/**
 * Throws unless the index in `dir` is valid. LMDB trusts its pages, and a damaged one can kill the process that reads
 * it, so this is meant to run in a process of its own.
 */
export async function probeLmdbIndex(dir: string, readOnly: boolean): Promise<void> {
  const file = new LmdbIndexFile(dir, { readOnly });
  try {
    checkIndexFile(file);
    // Only a write reads the list of free pages.
    const checkpoint = new RecordBuffer();
    checkpoint.add(CHECKPOINT_KEY, file.get(CHECKPOINT_KEY));
    if (!readOnly) await file.commit(checkpoint.list).catch(ignoreDiskError);
  } finally {
    await file.close();
  }
}

export interface KeyRange {
  dir: string;
  start: string;
  end: string;
  limit: number;
}

/** Reads the ranges only to bring them into the page cache. It blocks, so it is meant to run in a process of its own. */
export async function readLmdbRanges(ranges: readonly KeyRange[]): Promise<void> {
  for (const [dir, ofDir] of Map.groupBy(ranges, (range) => range.dir)) {
    const database = openDatabase(dir, true);
    for (const { start, end, limit } of ofDir) Array.from(database.getKeys({ start, end, limit }));
    await database.close();
  }
}

/** The operations on an index that must run outside the serving process. */
export interface OutsideReader {
  /** Runs `probeLmdbIndex` in a child process. Returns the damage that it finds, or that has killed the child. */
  probe(dir: string, readOnly: boolean): Promise<DamageError | undefined>;
  /** Runs `readLmdbRanges` in a child process. It never fails. */
  preload(range: KeyRange): Promise<void>;
}

/**
 * Opens or creates the index in `dir`. With `readOnly`, nothing in `dir` changes: LMDB's lock file and any rebuilt index go
 * into a scratch directory.
 */
export function lmdbOpener(dir: string, readOnly: boolean, outside: OutsideReader): IndexFileOpener {
  return {
    async open() {
      if (!existsSync(dataPath(dir))) return new DamageError("The hot index is missing.");
      if (!readOnly) return (await outside.probe(dir, false)) ?? new LmdbIndexFile(dir, {}, outside);
      const scratch = scratchDir();
      symlinkSync(resolve(dataPath(dir)), dataPath(scratch));
      try {
        const damage = await outside.probe(scratch, true);
        if (!damage) return new LmdbIndexFile(scratch, { readOnly, isScratch: true });
        await realDisk.remove(scratch);
        return damage;
      } catch (error) {
        await realDisk.remove(scratch);
        throw error;
      }
    },

    async create() {
      if (readOnly) return new LmdbIndexFile(scratchDir(), { isScratch: true });
      await realDisk.makeDirectory(dir);
      return new LmdbIndexFile(dir, {}, outside);
    },
  };
}
