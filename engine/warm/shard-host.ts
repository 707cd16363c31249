import type { ShardName } from "./files/shard-file.ts";
import type { UnitRange, WarmVersion } from "./warm-version.ts";

/** One file of a shard, on a disk of some host. */
export interface ShardFile extends ShardName {
  disk: number;
}

export interface ListedShard extends ShardFile {
  isDamaged: boolean;
  /** It changes when the file is written anew, when it is kept, and at a restart. */
  tag: number;
}

export interface Inventory {
  disks: { id: number; capacityBytes: number; roomBytes: number }[];
  /** A disk is missing or has failed. */
  isPartial: boolean;
  /** It changes whenever `shards` would. */
  token: string;
  /** Null if the asker has this token. */
  shards: ListedShard[] | null;
}

/** A host that keeps shards: this one, or another. Any call may fail with a `StoreError`, and may arrive twice. */
export interface ShardHost {
  inventory(groups: readonly number[], token: string): Promise<Inventory>;
  /** With `isChecked`, it compares the bytes with their checksums, and may use `room`, which is two blocks longer than the range. */
  read(version: WarmVersion, shard: number, range: UnitRange, isChecked: boolean, room?: Buffer): Promise<Buffer>;
  /** Bytes of a file that counts only once it is committed. */
  write(file: ShardFile, offsetBytes: number, bytes: Uint8Array): Promise<void>;
  /** Syncs the file, reads it back, and gives it its name. False if that is still under way, and it must be asked again. */
  commit(file: ShardFile): Promise<boolean>;
  /** Gives the file a new tag, which voids every drop that names an older one. False if it is gone or damaged, or its host is leaving. */
  keep(file: ShardFile): Promise<boolean>;
  /** With a tag, only if the file still has it. */
  drop(file: ShardFile, tag?: number): Promise<void>;
}

export interface Site {
  /** It stays the same when the host's address, which is its name, changes. */
  id: string;
  name: string;
  zone: string;
  host: ShardHost;
  /** "closed" keeps its shards and gets no more. */
  standing: "open" | "closed" | "leaving";
  /** An operator has said that it is gone for good. */
  isGivenUp?: boolean;
}

export async function commitShard(host: ShardHost, file: ShardFile): Promise<void> {
  while (!(await host.commit(file)));
}
