/**
 * Keeps track of the key files on a host's disks, and adds and removes their copies. A copy is written and synced under a
 * temporary name before it is renamed, so a crash leaves no partial key file. A key file is overwritten with zeros before it is
 * removed.
 */
import { dirname } from "node:path";
import { Mutex } from "../../concurrency/mutex.ts";
import type { Disk } from "../../disk/disk.ts";
import type { FileCache } from "../../disk/file-cache.ts";
import { readStart, withFile } from "../../disk/whole-file.ts";
import type { Drive } from "../../drives/drive.ts";
import type { DriveSet } from "../../drives/drive-set.ts";
import { DamageError, ignoreDiskError, isMissing, keepDamage } from "../../errors.ts";
import { keysPath, temporary } from "../../file-names.ts";
import type { Stamp } from "../../needle/stamp.ts";
import type { WarmName, WarmVersion } from "../warm-version.ts";
import { type KeyCopy, KeyFile, type SlotBlock, slotRunsOf } from "./key-file.ts";
import { decodeKeysHeader, encodeKeysHeader, SLOT_BYTES, slotOffsetOf } from "./key-slots.ts";
import { ensureWarmDirectory } from "./warm-directory.ts";

const ZEROS = Buffer.alloc(256 * 1024);

/** Overwrites a file with zeros and then removes it, so that its secrets are not left in free blocks. */
export async function shred(disk: Disk, path: string): Promise<void> {
  // Rename first, or a crash could leave a file of zeros under a key file's name.
  const trash = path.endsWith(".tmp") ? path : temporary(path);
  try {
    if (trash !== path) await disk.rename(path, trash);
    await disk.syncDirectory(dirname(path));
    await withFile(disk.open(trash, "write"), async (file) => {
      const sizeBytes = await file.sizeBytes();
      for (let at = 0; at < sizeBytes; at += ZEROS.length) await file.write(at, [ZEROS.subarray(0, sizeBytes - at)]);
      await file.sync();
    });
  } catch (error) {
    if (!isMissing(error)) throw error;
  }
  await disk.remove(trash);
}

export class KeyShelf {
  /** Told when a key file has gained or lost a copy. */
  onChange?: (name: WarmName) => void;
  readonly #disk: Disk;
  readonly #drives: DriveSet;
  readonly #files: FileCache;
  readonly #groups = new Map<number, Map<Stamp, KeyFile>>();
  readonly #changing = new Mutex();

  constructor(disk: Disk, drives: DriveSet, files: FileCache) {
    this.#disk = disk;
    this.#drives = drives;
    this.#files = files;
  }

  /** The warm versions that have a key file here, if only on a disk that is out of use. */
  get names(): WarmName[] {
    return [...this.#groups.values()].flatMap((ofGroup) => Array.from(ofGroup.values(), ({ name }) => name));
  }

  find({ group, id }: WarmName): KeyFile | undefined {
    return this.#groups.get(group)?.get(id);
  }

  /** The group's key files, newest first. */
  of(group: number): KeyFile[] {
    return [...(this.#groups.get(group)?.values() ?? [])].sort((a, b) => (a.name.id < b.name.id ? 1 : -1));
  }

  /** Takes note of which of the drive's key files are there. */
  update(drive: Drive, list: () => Promise<WarmName[]>): Promise<void> {
    return this.#changing.run(async () => {
      const paths = new Set<string>();
      for (const name of await list()) paths.add((await this.#register(drive, name)).path);
      for (const keys of [...this.#groups.values()].flatMap((ofGroup) => [...ofGroup.values()]))
        await this.#forget(keys, (copy) => copy.drive === drive && !paths.has(copy.path));
    });
  }

  /** Gives a synced key file its final name in place of its temporary one, and starts to use it. */
  commit(version: WarmVersion, drive: Drive): Promise<void> {
    return this.#changing.run(() => this.#commit(version, drive));
  }

  /** Writes a copy of the key file on the drive, unless it has one by then. `blockOf` is asked for the slots in order. */
  add(
    version: WarmVersion,
    drive: Drive,
    blockOf: (first: number, count: number) => Promise<SlotBlock>,
  ): Promise<void> {
    const path = temporary(keysPath(drive.path, version));
    const write = async (keys: KeyFile): Promise<void> => {
      if (keys.copies.some((copy) => copy.drive === drive)) return;
      try {
        await ensureWarmDirectory(this.#disk, drive, version.group);
        await withFile(this.#disk.open(path, "create"), async (file) => {
          await file.write(0, [encodeKeysHeader(version)]);
          for (const [first, count] of slotRunsOf(version))
            await file.write(slotOffsetOf(first), [keys.encodeBlock(await blockOf(first, count))]);
          await file.sync();
        });
        await this.#commit(version, drive);
      } catch (error) {
        await shred(this.#disk, path).catch(ignoreDiskError);
        throw error;
      }
    };
    return this.#changing.run(() => {
      // Hold `writing`, so that no slot is destroyed after it has been copied and before the new copy is registered.
      const keys = this.find(version) ?? new KeyFile(this.#disk, this.#drives, version);
      return keys.writing.run(() => write(keys));
    });
  }

  remove(keys: KeyFile): Promise<void> {
    return this.#changing.run(async () => {
      await keys.writing.run(async () => {
        for (const { path } of keys.copies) await shred(this.#disk, path);
      });
      await this.#forget(keys, () => true);
    });
  }

  async #commit(version: WarmVersion, drive: Drive): Promise<void> {
    const path = keysPath(drive.path, version);
    await this.#disk.rename(temporary(path), path);
    await this.#disk.syncDirectory(dirname(path));
    await this.#register(drive, version);
  }

  async #register(drive: Drive, name: WarmName): Promise<KeyCopy> {
    const path = keysPath(drive.path, name);
    const keys = this.find(name) ?? new KeyFile(this.#disk, this.#drives, name);
    const known = keys.all.find((copy) => copy.drive === drive);
    if (known) return known;
    const header = await readStart(this.#disk, path, SLOT_BYTES).then(decodeKeysHeader).catch(keepDamage);
    if (header instanceof DamageError || header.id !== name.id || header.group !== name.group) keys.isDamaged = true;
    else keys.version = header;
    const copy = { drive, path, file: this.#files.file(path) };
    keys.all = [...keys.all, copy];
    this.#groups.set(name.group, (this.#groups.get(name.group) ?? new Map()).set(name.id, keys));
    this.onChange?.(name);
    return copy;
  }

  async #forget(keys: KeyFile, isGone: (copy: KeyCopy) => boolean): Promise<void> {
    const gone = keys.all.filter(isGone);
    if (gone.length === 0) return;
    keys.all = keys.all.filter((copy) => !isGone(copy));
    if (keys.all.length === 0) this.#groups.get(keys.name.group)?.delete(keys.name.id);
    this.onChange?.(keys.name);
    await keys.readers.drained();
    for (const { file } of gone) await file.close();
  }
}
