import { readFileSync } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { systemClock } from "../../engine/clock.ts";
import { realDisk, toDiskError } from "../../engine/disk/real-disk.ts";
import { indexDir } from "../../engine/file-names.ts";
import { lmdbOpener } from "../../engine/hot/lmdb-index-file.ts";
import type { Shape } from "../../engine/identity.ts";
import type { Log } from "../../engine/log.ts";
import { DEFAULT_TUNING, Store, type StoreOptions } from "../../engine/store.ts";
import { BlobService } from "../blobs/blob-service.ts";
import { DataDirectory } from "./data-directory.ts";
import { probeInChild } from "./index-probe.ts";
import { Operations } from "./operations.ts";
import { TaskWorker } from "./task-worker.ts";
import { Upkeep } from "./upkeep.ts";

export interface HostOptions {
  dataDir: string;
  access: StoreOptions["access"];
  log: Log;
  shape?: Shape;
  openFiles?: number;
}

/** A store on a real disk with all that works on it, whether a server or a command has opened it. */
export interface Host {
  directory: DataDirectory;
  store: Store;
  blobs: BlobService;
  operations: Operations;
  upkeep: Upkeep;
  close(): Promise<void>;
}

export async function openHost({ dataDir, access, log, shape = {}, openFiles }: HostOptions): Promise<Host> {
  const directory = await DataDirectory.own(dataDir, access === "create");
  const worker = new TaskWorker();
  const store = await Store.open({
    ...DEFAULT_TUNING,
    openFiles: openFiles ?? defaultOpenFiles(),
    disk: realDisk,
    clock: systemClock,
    log,
    runTask: worker.run,
    indexOpener: lmdbOpener(indexDir(directory.path), access === "read", probeInChild),
    dataDir: directory.path,
    access,
    shape,
  }).catch((error) => {
    directory.release();
    throw error;
  });
  const upkeep = new Upkeep(store);
  if (access !== "read") upkeep.startCheckpoints();
  return {
    directory,
    store,
    blobs: new BlobService(store),
    operations: new Operations(store, withScratch),
    upkeep,
    async close() {
      await upkeep.stop();
      await store.close();
      worker.close();
      directory.release();
    },
  };
}

/** Leaves most of the process's limit to connections and merges. */
function defaultOpenFiles(): number {
  const limit = Number(/^Max open files\s+(\d+)/m.exec(readFileSync("/proc/self/limits", "utf8"))?.[1] ?? 1 << 20);
  return Math.min(DEFAULT_TUNING.openFiles, Math.floor(limit / 4));
}

async function withScratch<T>(action: (dir: string) => Promise<T>): Promise<T> {
  const dir = await mkdtemp(`${tmpdir()}/hayloft-`).catch((error) => {
    throw toDiskError(error, "make a folder in", tmpdir());
  });
  try {
    return await action(dir);
  } finally {
    await rm(dir, { recursive: true, force: true });
  }
}
