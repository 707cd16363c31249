/** The file operations that the engine asks of the operating system. Every failure is a `DiskError`. */
export interface Disk {
  /** Opens a file. The mode "create" makes an empty file, replacing any file of that name. */
  open(path: string, mode: OpenMode): Promise<DiskFile>;
  /** The names in a directory, sorted. The list is empty if the directory does not exist. */
  list(path: string): Promise<string[]>;
  /** The parent must exist. Returns false if the directory was there already. */
  makeDirectory(path: string): Promise<boolean>;
  rename(from: string, to: string): Promise<void>;
  /** Gives a file a second name, which must be new. Both names must then only be read, or removed. */
  link(from: string, to: string): Promise<void>;
  /** Removes a file or a tree, if it exists. */
  remove(path: string): Promise<void>;
  /** Makes the directory's creations, renames and removals durable. */
  syncDirectory(path: string): Promise<void>;
  /** The free space and the capacity of the filesystem that holds the path. */
  spaceOf(path: string): Promise<{ freeBytes: number; capacityBytes: number }>;
}

/** "random" reads with no read-ahead, so that a small read costs the device one small request. */
export type OpenMode = "read" | "random" | "write" | "create";

export interface ByteSource {
  /** Returns fewer bytes only at the end of the file. It may use `room`, which is long enough, instead of allocating. */
  read(offsetBytes: number, lengthBytes: number, room?: Buffer): Promise<Buffer>;
}

export interface CachedSource extends ByteSource {
  /**
   * Reads a short range without waiting for the disk. Returns undefined unless all of the range is in the page cache. The
   * result is lent: it is valid only until the next read of this file or any other.
   */
  readCached(offsetBytes: number, lengthBytes: number): Buffer | undefined;
}

export interface DiskFile extends CachedSource {
  /** Starts to read a range into the page cache. It blocks while the device's queue is full, so it is for Workers. */
  prefetch(offsetBytes: number, lengthBytes: number): void;
  /** Writes the parts end to end. Two writes to one file that each have several parts must not run concurrently. */
  write(offsetBytes: number, parts: readonly Uint8Array[]): Promise<void>;
  /** Calls `fdatasync`. After a failure the state of the unsynced bytes is unknown, so the sync must not be retried. */
  sync(): Promise<void>;
  sizeBytes(): Promise<number>;
  /** Sets the file's size, and gives back any space that `allocate` reserved past the new end. */
  truncate(sizeBytes: number): Promise<void>;
  /** Reserves space without changing the file's size, where the filesystem can. */
  allocate(offsetBytes: number, lengthBytes: number): Promise<void>;
  /** Turns whole pages into zeros that take no space. False if the filesystem cannot. */
  punch(offsetBytes: number, lengthBytes: number): Promise<boolean>;
  /** Never fails: whatever matters has been synced before. */
  close(): Promise<void>;
}

/** Serves reads from a buffer that holds a file's bytes from `startBytes` on. */
export function memorySource(bytes: Buffer, startBytes = 0): ByteSource {
  return {
    read: async (offsetBytes, lengthBytes) =>
      bytes.subarray(offsetBytes - startBytes, offsetBytes - startBytes + lengthBytes),
  };
}
