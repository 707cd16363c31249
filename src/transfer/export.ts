/**
 * Exports entries to a tar or a folder. A tar file is written under a temporary name, and renamed once it is synced. If it
 * lacks blobs it does not replace an earlier file, so a failed backup cannot destroy a good one.
 */

import { closeSync, createWriteStream, existsSync, fsyncSync, openSync, renameSync, rmSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { realDisk, toDiskError } from "../../engine/disk/real-disk.ts";
import { CancelledError, InputError } from "../../engine/errors.ts";
import { type Entry, Ledger, type Observer, type Omission, type Outcome } from "./entries/entry.ts";
import { FolderWriter } from "./entries/write-folder.ts";
import { tarOf } from "./tar/write-tar.ts";

type Items = AsyncIterable<Entry | Omission>;

export interface ExportAnswer extends Outcome {
  exported: number;
  exported_bytes: number;
  /** The path of the new tar, if it lacks blobs and so has not replaced an earlier one. */
  incomplete_file?: string;
}

/** `dest` is a tar if its extension says so, "-" for a tar on standard output, and otherwise a folder. */
export async function exportTo(dest: string, source: Items, observer: Observer): Promise<ExportAnswer> {
  const ledger = new Ledger(observer);
  async function* items(): Items {
    for await (const item of source) {
      if (observer.signal?.aborted) throw new CancelledError("The export was interrupted.");
      observer.onProgress?.(ledger.bytes, 0);
      yield item;
    }
  }
  let written: string | undefined;
  try {
    if (/\.tar\.(?!gz$)\w+$|\.zip$/i.test(dest))
      throw new InputError(
        `${dest} must end in .tar, .tar.gz or .tgz, or be a folder. For another format, export to - and a pipe.`,
      );
    written = await (dest === "-" || /\.(tar|tar\.gz|tgz)$/i.test(dest) ? writeTar : writeFolder)(
      dest,
      items(),
      ledger,
    );
  } catch (error) {
    throw toDiskError(error, "write", dest);
  }
  return { exported: ledger.count, exported_bytes: ledger.bytes, ...ledger.outcome, incomplete_file: written };
}

/** Writes the tar. Returns its path if it is incomplete and was saved beside an earlier file instead of replacing it. */
async function writeTar(dest: string, items: Items, ledger: Ledger): Promise<string | undefined> {
  async function* counted(): Items {
    for await (const item of items) {
      if ("reason" in item) ledger.omit(item);
      else ledger.add(item);
      yield item;
    }
  }
  const bytes = Readable.from(tarOf(counted()), { highWaterMark: 1 });
  if (dest === "-") return void (await pipeline(bytes, process.stdout));
  if (statSync(dest, { throwIfNoEntry: false })?.isFile() === false)
    throw new InputError(`${dest} exists, and is no plain file.`);
  const partial = `${dest}.${process.pid}.part`;
  // The tar contains cookies, so only its owner may read it.
  const fd = openSync(partial, "wx", 0o600);
  try {
    const file = createWriteStream("", { fd, autoClose: false });
    await (/gz$/i.test(dest) ? pipeline(bytes, createGzip(), file) : pipeline(bytes, file));
    fsyncSync(fd);
    const instead = !ledger.outcome.ok && existsSync(dest) ? `${dest}.incomplete` : undefined;
    renameSync(partial, instead ?? dest);
    await realDisk.syncDirectory(dirname(dest));
    return instead;
  } finally {
    rmSync(partial, { force: true });
    try {
      closeSync(fd);
    } catch {
      // A stream that failed has already closed the file.
    }
  }
}

async function writeFolder(dest: string, items: Items, ledger: Ledger): Promise<undefined> {
  const folder = new FolderWriter(dest);
  for await (const item of items) {
    const omission = "reason" in item ? item : await folder.write(item);
    if (omission) ledger.omit(omission);
    else ledger.add(item as Entry);
  }
  folder.sync();
}
