/** Reads and writes small files in one piece, with the syncs that make them survive a crash. */
import { dirname } from "node:path";
import { DamageError, ignoreDiskError, isMissing, isReadFault } from "../errors.ts";
import { temporary } from "../file-names.ts";
import { READ_TRIES } from "./bad-sectors.ts";
import type { Disk, DiskFile, OpenMode } from "./disk.ts";

/** Opens a file that ought to exist, so that its absence is damage. */
export async function openStored(disk: Disk, path: string, mode: OpenMode): Promise<DiskFile> {
  try {
    return await disk.open(path, mode);
  } catch (error) {
    throw isMissing(error) ? new DamageError(`${path} is missing.`) : error;
  }
}

export async function withFile<T>(opening: Promise<DiskFile>, action: (file: DiskFile) => Promise<T>): Promise<T> {
  const file = await opening;
  try {
    return await action(file);
  } finally {
    await file.close();
  }
}

/** Reads a small file that can be rebuilt, so a bad sector in it is reported as damage and not as a disk error. */
async function readSmall(file: DiskFile, path: string, lengthBytes: number, room?: Buffer): Promise<Buffer> {
  for (let tries = 0; tries < READ_TRIES; tries++) {
    try {
      return await file.read(0, lengthBytes, room);
    } catch (error) {
      if (!isReadFault(error)) throw error;
    }
  }
  throw new DamageError(`${path} cannot be read (EIO).`);
}

/** `allocate` may supply the room for the file's bytes. See `ByteSource.read`. */
export function readWhole(
  disk: Disk,
  path: string,
  limitBytes: number,
  allocate?: (sizeBytes: number) => Buffer,
): Promise<Buffer> {
  return withFile(openStored(disk, path, "read"), async (file) => {
    const sizeBytes = await file.sizeBytes();
    if (sizeBytes > limitBytes) throw new DamageError(`${path} is larger than it can be.`);
    return readSmall(file, path, sizeBytes, allocate?.(sizeBytes));
  });
}

export function readStart(disk: Disk, path: string, lengthBytes: number): Promise<Buffer> {
  return withFile(openStored(disk, path, "random"), (file) => readSmall(file, path, lengthBytes));
}

export function writeSynced(disk: Disk, path: string, bytes: Buffer): Promise<void> {
  return withFile(disk.open(path, "create"), async (file) => {
    await file.write(0, [bytes]);
    await file.sync();
  });
}

/** Replaces a file atomically and durably. A crash leaves either the old content or the new content. */
export async function replaceWhole(disk: Disk, path: string, bytes: Buffer): Promise<void> {
  try {
    await writeSynced(disk, temporary(path), bytes);
    await disk.rename(temporary(path), path);
  } catch (error) {
    await disk.remove(temporary(path)).catch(ignoreDiskError);
    throw error;
  }
  await disk.syncDirectory(dirname(path));
}

/**
 * Creates a directory durably. The parent is synced even if the directory exists, because an earlier process may have died
 * before its own sync.
 */
export async function ensureDirectory(disk: Disk, path: string): Promise<void> {
  await disk.makeDirectory(path);
  await disk.syncDirectory(dirname(path));
}
