/** All that the engine asks of the operating system. Every failure is a `DiskError`. */
export interface Disk {
  /** "create" makes an empty file in place of any that is there. */
  open(path: string, mode: OpenMode): Promise<DiskFile>;
  /** Sorted names; none if the directory does not exist. */
  list(path: string): Promise<string[]>;
  /** The parent must exist. Returns false if the directory was there already. */
  makeDirectory(path: string): Promise<boolean>;
  rename(from: string, to: string): Promise<void>;
  /** Removes a file or a tree, if it exists. */
  remove(path: string): Promise<void>;
  /** Makes the directory's creations, renames and removals durable. */
  syncDirectory(path: string): Promise<void>;
  /** Of the filesystem that holds the path. */
  spaceOf(path: string): Promise<{ freeBytes: number; capacityBytes: number }>;
}

/** "random" reads with no read-ahead, so that a small read costs the device one small request. */
export type OpenMode = "read" | "random" | "write" | "create";

export interface ByteSource {
  /** Returns fewer bytes only at the end of the file. It may use `room`, which is long enough, instead of allocating. */
  read(offsetBytes: number, lengthBytes: number, room?: Buffer): Promise<Buffer>;
}

export interface CachedSource extends ByteSource {
  /** The bytes if they are few, all there and in memory. They are lent until the next call, to this file or any other. */
  readCached(offsetBytes: number, lengthBytes: number): Buffer | undefined;
}

export interface DiskFile extends CachedSource {
  /** Writes of more than one part must not overlap in time. */
  write(offsetBytes: number, parts: readonly Uint8Array[]): Promise<void>;
  /** `fdatasync`. After a failure the state of the unsynced bytes is unknown, so it must not be tried again. */
  sync(): Promise<void>;
  sizeBytes(): Promise<number>;
  /** Also gives back the space that `allocate` took past the new end. */
  truncate(sizeBytes: number): Promise<void>;
  /** Reserves space without changing the file's size, where the filesystem can. */
  allocate(offsetBytes: number, lengthBytes: number): Promise<void>;
  /** Turns whole pages into zeros that take no space. False if the filesystem cannot. */
  punch(offsetBytes: number, lengthBytes: number): Promise<boolean>;
  /** Never fails: whatever matters has been synced before. */
  close(): Promise<void>;
}

/** Bytes in memory that stand at `startBytes` of a file. */
export function memorySource(bytes: Buffer, startBytes = 0): ByteSource {
  return {
    read: async (offsetBytes, lengthBytes) =>
      bytes.subarray(offsetBytes - startBytes, offsetBytes - startBytes + lengthBytes),
  };
}
