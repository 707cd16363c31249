/**
 * Opens a host on real disks, for a server or for a command. It locks the data directories, gives the store the real disk,
 * clock and workers, and leaves the rest of the wiring to `assemble`. A store on a read-only mount is opened for reading only.
 */

import { randomBytes } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { availableParallelism, tmpdir } from "node:os";
import { systemClock } from "../../engine/clock.ts";
import { realDisk, toDiskError } from "../../engine/disk/real-disk.ts";
import { ReadOnlyError, RefusedError } from "../../engine/errors.ts";
import { hashDir, identityPath, indexDir } from "../../engine/file-names.ts";
import { lmdbOpener } from "../../engine/hot/index-files/lmdb-index-file.ts";
import type { Shape } from "../../engine/identity.ts";
import type { Log } from "../../engine/log.ts";
import { DEFAULT_TUNING, Store, type StoreOptions } from "../../engine/store.ts";
import { type Credentials, httpLink } from "../cluster/wire/link.ts";
import { Traffic } from "../web/traffic.ts";
import { type Assembly, assemble, type Surroundings } from "./assemble.ts";
import { type DataDirectory, ownAll } from "./process/data-directory.ts";
import { IndexChildren } from "./process/index-child.ts";
import { checkOwners } from "./process/ownership.ts";
import { TaskWorkers } from "./process/task-worker.ts";
import { areReadOnly } from "./standalone/read-only.ts";

export interface HostOptions extends Pick<Surroundings, "compresses" | "member" | "trees" | "warm"> {
  dataDirs: readonly string[];
  reserveBytes?: number;
  access: StoreOptions["access"];
  log: Log;
  /** The credentials for calls to other hosts. */
  credentials: Credentials;
  isServing?: boolean;
  shape?: Shape;
  openFiles?: number;
}

/** A store on a real disk, whether a server or a command has opened it. */
export interface Host extends Assembly {
  directories: DataDirectory[];
  traffic: Traffic;
}

export async function openHost(options: HostOptions): Promise<Host> {
  const { dataDirs, reserveBytes, trees, log, credentials, isServing = false, shape = {}, openFiles, member } = options;
  const isMountReadOnly = areReadOnly(dataDirs);
  if (isMountReadOnly) checkOnlyReads(options);
  const access = isMountReadOnly ? "read" : options.access;
  if (access !== "read") checkOwners(dataDirs, isServing);
  const directories = await ownAll(dataDirs, access === "create", log);
  const release = (): void => {
    for (const directory of directories) directory.release();
  };
  const workers = new TaskWorkers();
  const children = new IndexChildren();
  let store: Store | undefined;
  try {
    store = await Store.open({
      ...DEFAULT_TUNING,
      openFiles: openFiles ?? defaultOpenFiles(),
      fullMergesAtOnce: Math.min(DEFAULT_TUNING.fullMergesAtOnce, availableParallelism()),
      disk: realDisk,
      clock: systemClock,
      log,
      runTask: workers.run,
      databaseOf: (dir) => lmdbOpener(indexDir(dir), access === "read", children),
      dataDirs: directories.map(({ path }) => path),
      reserveBytes,
      access,
      isMountReadOnly,
      shape,
    });
    const random = (): number => randomBytes(4).readUInt32LE();
    const assembly = await assemble(store, {
      link: httpLink(credentials),
      random,
      withScratch,
      isServing,
      member,
      trees,
      warm: options.warm,
      compresses: options.compresses,
    });
    const close = async (): Promise<void> => {
      await assembly.close();
      workers.close();
      children.close();
      release();
    };
    return { ...assembly, directories, traffic: new Traffic(), close };
  } catch (error) {
    await store?.close();
    children.close();
    release();
    throw error;
  }
}

/**
 * Refuses what a read-only mount cannot support. In particular, a member whose disk has turned read-only must not answer its
 * cluster's clients from one copy that grows stale.
 */
function checkOnlyReads({ dataDirs, access, isServing, member, trees }: HostOptions): void {
  if (access === "create" && !dataDirs.some((dir) => existsSync(hashDir(dir)) || existsSync(identityPath(dir))))
    throw new RefusedError(
      `${dataDirs[0]} is on a read-only mount, so no store can be made there. Under systemd, add it to ReadWritePaths.`,
    );
  if (!isServing && access !== "read") throw new ReadOnlyError();
  if (member)
    throw new RefusedError(
      "The store is on a read-only mount, so it cannot be a member of a cluster. To serve its own copy for reading, leave out --peers and --etcd.",
    );
  if (trees?.size)
    throw new RefusedError(
      "The store is on a read-only mount, so no tree can be moved into it. Leave out --fallback-dir.",
    );
}

export function openFileLimit(): number {
  return Number(/^Max open files\s+(\d+)/m.exec(readFileSync("/proc/self/limits", "utf8"))?.[1] ?? 1 << 20);
}

/** How many files the store may keep open, in all of that many threads. Most of the process's limit is left to connections and merges. */
export function defaultOpenFiles(threads = 1): number {
  return Math.min(DEFAULT_TUNING.openFiles * threads, Math.floor(openFileLimit() / 4));
}

export async function withScratch<T>(action: (dir: string) => Promise<T>): Promise<T> {
  const dir = await mkdtemp(`${tmpdir()}/hayloft-`).catch((error) => {
    throw toDiskError(error, "make a folder in", tmpdir());
  });
  try {
    return await action(dir);
  } finally {
    await rm(dir, { recursive: true, force: true });
  }
}
