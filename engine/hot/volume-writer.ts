/**
 * Appends batches of needles to one volume, with one write and one sync per batch. Space is allocated ahead of the writes, so a
 * full disk normally shows before anything is written. Each frame records how much of the volume was already synced, which lets
 * a replay tell damage from a torn write (see volume-format.ts). After a write or a sync has failed, the writer must only be
 * closed.
 */
import { dirname } from "node:path";
import type { Disk, DiskFile } from "../disk/disk.ts";
import { assert, DiskError, ignoreDiskError } from "../errors.ts";
import {
  encodeFrame,
  encodeSuperblock,
  type FramedNeedle,
  frameBytesOf,
  MARK_BYTES,
  SUPERBLOCK_BYTES,
  type Superblock,
  saltOf,
} from "./volume-format.ts";

const SMALLEST_EXTENT_BYTES = 256 * 1024;
const LARGEST_EXTENT_BYTES = 16 * 1024 * 1024;

export interface OutgoingNeedle extends FramedNeedle {
  parts: readonly Uint8Array[];
}

export function recordBytesOf({ summary, needleBytes }: FramedNeedle): number {
  return needleBytes + frameBytesOf(summary.id);
}

/** The writer of one open volume. Calls must not overlap. */
export class VolumeWriter {
  readonly #file: DiskFile;
  readonly #salt: number;
  #endBytes = SUPERBLOCK_BYTES;
  #syncedBytes = SUPERBLOCK_BYTES;
  #allocatedBytes = SUPERBLOCK_BYTES;
  #isMarked = true;
  #hasFailed = false;

  private constructor(file: DiskFile, salt: number) {
    this.#file = file;
    this.#salt = salt;
  }

  static async create(disk: Disk, path: string, superblock: Superblock): Promise<VolumeWriter> {
    const file = await disk.open(path, "create");
    try {
      await file.write(0, [encodeSuperblock(superblock)]);
      // Sync the superblock first. A volume that has records but no superblock is then known to be damaged, and not torn.
      await file.sync();
      // Without this sync, a power cut could lose the file's name, and with it acknowledged writes.
      await disk.syncDirectory(dirname(path));
    } catch (error) {
      await file.close();
      await disk.remove(path).catch(ignoreDiskError);
      throw error;
    }
    return new VolumeWriter(file, saltOf(superblock.storeId, superblock.volume));
  }

  get endBytes(): number {
    return this.#endBytes;
  }

  /** Whether a write or a sync has failed. If so, the only call left to make is `close`. */
  get hasFailed(): boolean {
    return this.#hasFailed;
  }

  get needsMark(): boolean {
    return !this.#isMarked && !this.#hasFailed;
  }

  /** Appends and syncs the needles, and returns their offsets. */
  async append(needles: readonly OutgoingNeedle[]): Promise<number[]> {
    const offsets: number[] = [];
    const parts: Uint8Array[] = [];
    let endBytes = this.#endBytes;
    for (const needle of needles) {
      offsets.push(endBytes);
      const frame = encodeFrame({ syncedBytes: this.#syncedBytes, needle }, this.#salt, endBytes + needle.needleBytes);
      parts.push(...needle.parts, frame);
      endBytes += needle.needleBytes + frame.length;
    }
    if (endBytes + MARK_BYTES > this.#allocatedBytes) await this.#allocate(endBytes + MARK_BYTES);

    // A buffer that has been freed is empty, and would shift every needle after it.
    const partsBytes = parts.reduce((sum, { length }) => sum + length, 0);
    assert(partsBytes === endBytes - this.#endBytes, "a needle's bytes are kept until it has been written");
    this.#hasFailed = true;
    await this.#file.write(this.#endBytes, parts);
    await this.#file.sync();
    this.#hasFailed = false;
    this.#endBytes = endBytes;
    this.#syncedBytes = endBytes;
    this.#isMarked = false;
    return offsets;
  }

  /**
   * Writes a mark, which records that the last batch is synced. The mark needs no sync: it is true whether or not it reaches
   * the disk.
   */
  async mark(): Promise<void> {
    this.#hasFailed = true;
    await this.#file.write(this.#endBytes, [
      encodeFrame({ syncedBytes: this.#syncedBytes }, this.#salt, this.#endBytes),
    ]);
    this.#hasFailed = false;
    this.#endBytes += MARK_BYTES;
    this.#isMarked = true;
  }

  async markDurably(): Promise<void> {
    if (this.needsMark) await this.mark();
    this.#hasFailed = true;
    await this.#file.sync();
    this.#hasFailed = false;
  }

  /**
   * Closes the volume. That cannot lose a needle, so disk errors are not thrown. Afterwards, `hasFailed` is false only if the
   * last mark is on disk.
   */
  async close(): Promise<void> {
    if (this.needsMark) await this.mark().catch(ignoreDiskError);
    try {
      // Truncating frees the unused extent. It also drops a failed batch, which the page cache might show to the next start.
      await this.#file.truncate(this.#endBytes);
      if (!this.#hasFailed) await this.#file.sync();
    } catch (error) {
      this.#hasFailed = true;
      ignoreDiskError(error);
    } finally {
      await this.#file.close();
    }
  }

  /** Reserves space ahead of a write. A full disk shows here, before anything is written, so the volume stays usable. */
  async #allocate(neededBytes: number): Promise<void> {
    const extentBytes = Math.min(Math.max(this.#endBytes, SMALLEST_EXTENT_BYTES), LARGEST_EXTENT_BYTES);
    try {
      await this.#allocateTo(neededBytes + extentBytes);
    } catch (error) {
      if (!(error instanceof DiskError && error.isFull)) throw error;
      await this.#allocateTo(neededBytes);
    }
  }

  async #allocateTo(endBytes: number): Promise<void> {
    try {
      await this.#file.allocate(this.#allocatedBytes, endBytes - this.#allocatedBytes);
      this.#allocatedBytes = endBytes;
    } catch (error) {
      // A failed allocation keeps what it could get, which is the disk's last free space.
      this.#allocatedBytes = this.#endBytes;
      await this.#file.truncate(this.#endBytes).catch(ignoreDiskError);
      throw error;
    }
  }
}
