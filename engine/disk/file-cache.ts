/**
 * Limits the number of open files, however many chunks and volumes there are. A file is opened when it is first read, and is
 * closed again when its place is needed. A file is never evicted during a read: if all open files are in use, a read of another
 * file waits.
 */
import type { CachedSource, Disk, DiskFile } from "./disk.ts";
import { openStored } from "./whole-file.ts";

interface Slot {
  readonly path: string;
  file?: DiskFile;
  opening?: Promise<DiskFile>;
  users: number;
  recentlyUsed: boolean;
}

/** A file that is open only while the cache has room for it. */
export interface CachedFile extends CachedSource {
  /** See `DiskFile.prefetch`. */
  prefetch(offsetBytes: number, lengthBytes: number): Promise<void>;
  /** Keeps the file open until `close`, so that it can still be read after it has been renamed or replaced. */
  pin(): Promise<void>;
  /** Closes the file. No read of it may be under way. */
  close(): Promise<void>;
}

export class FileCache {
  readonly #disk: Disk;
  /** The open files in eviction order (the CLOCK algorithm). A file that was read since the last pass gets another round. */
  readonly #open = new Set<Slot>();
  readonly #waiters: (() => void)[] = [];
  #freePlaces: number;

  constructor(disk: Disk, capacity: number) {
    this.#disk = disk;
    this.#freePlaces = capacity;
  }

  file(path: string): CachedFile {
    const slot: Slot = { path, users: 0, recentlyUsed: false };
    return {
      read: (offsetBytes, lengthBytes, room) => this.#read(slot, offsetBytes, lengthBytes, room),
      readCached: (offsetBytes, lengthBytes) => {
        slot.recentlyUsed = true;
        return slot.file?.readCached(offsetBytes, lengthBytes);
      },
      prefetch: async (offsetBytes, lengthBytes) => {
        if (!slot.file) await this.#read(slot, 0, 0);
        slot.file?.prefetch(offsetBytes, lengthBytes);
      },
      pin: () => this.#pin(slot),
      close: () => this.#close(slot),
    };
  }

  async close(): Promise<void> {
    for (const slot of this.#open) await this.#close(slot);
  }

  async #read(slot: Slot, offsetBytes: number, lengthBytes: number, room?: Buffer): Promise<Buffer> {
    slot.users++;
    slot.recentlyUsed = true;
    try {
      return await (slot.file ?? (await this.#opened(slot))).read(offsetBytes, lengthBytes, room);
    } finally {
      if (--slot.users === 0) this.#waiters.shift()?.();
    }
  }

  /** A pinned file gives up its place in the cache. Otherwise a version with many chunks could fill the cache for good. */
  async #pin(slot: Slot): Promise<void> {
    slot.users++;
    try {
      if (!slot.file) await this.#opened(slot);
      if (this.#open.delete(slot)) this.#freePlace();
    } finally {
      slot.users--;
    }
  }

  #opened(slot: Slot): Promise<DiskFile> {
    slot.opening ??= this.#openSlot(slot).finally(() => {
      slot.opening = undefined;
    });
    return slot.opening;
  }

  async #openSlot(slot: Slot): Promise<DiskFile> {
    await this.#takePlace();
    try {
      slot.file = await openStored(this.#disk, slot.path, "random");
    } catch (error) {
      this.#freePlace();
      throw error;
    }
    this.#open.add(slot);
    return slot.file;
  }

  async #takePlace(): Promise<void> {
    while (this.#freePlaces === 0) {
      const idle = this.#leastUsed();
      if (idle) return this.#evict(idle);
      await new Promise<void>((resolve) => this.#waiters.push(resolve));
    }
    this.#freePlaces--;
  }

  #freePlace(): void {
    this.#freePlaces++;
    this.#waiters.shift()?.();
  }

  #leastUsed(): Slot | undefined {
    let looks = 2 * this.#open.size;
    for (const slot of this.#open) {
      if (looks-- === 0) break;
      if (slot.users === 0 && !slot.recentlyUsed) return slot;
      slot.recentlyUsed = false;
      this.#open.delete(slot);
      this.#open.add(slot);
    }
    return undefined;
  }

  async #evict(slot: Slot): Promise<void> {
    const file = slot.file;
    slot.file = undefined;
    this.#open.delete(slot);
    await file?.close();
  }

  async #close(slot: Slot): Promise<void> {
    const hadPlace = this.#open.has(slot);
    await this.#evict(slot);
    if (hadPlace) this.#freePlace();
  }
}
