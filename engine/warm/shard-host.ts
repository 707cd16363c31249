/**
 * The interface to a host that keeps shards. This host implements it in files/shard-shelf.ts, and the cluster over the network.
 */
import type { ShardName } from "./files/shard-file.ts";
import type { UnitRange, WarmVersion } from "./warm-version.ts";

/** One file of a shard, on a disk of some host. */
export interface ShardFile extends ShardName {
  disk: number;
}

export interface ListedShard extends ShardFile {
  isDamaged: boolean;
  /** A number that changes when the file is written anew, when `keep` is called for it, and when its host restarts. */
  tag: number;
}

export interface Inventory {
  disks: { id: number; capacityBytes: number; roomBytes: number }[];
  /** True if one of the host's disks is missing or has failed. */
  isPartial: boolean;
  /** A token that changes whenever `shards` would. */
  token: string;
  /** The host's shards of the requested groups, or null if the caller already has the current token. */
  shards: ListedShard[] | null;
}

/** A host that keeps shards: this one, or another. Any call may fail with a `StoreError`, and may arrive twice. */
export interface ShardHost {
  inventory(groups: readonly number[], token: string): Promise<Inventory>;
  /**
   * Reads a range of a shard. With `isChecked`, it verifies the checksums and may use `room`, which must be two blocks longer
   * than the range.
   */
  read(version: WarmVersion, shard: number, range: UnitRange, isChecked: boolean, room?: Buffer): Promise<Buffer>;
  /** Writes bytes of a new shard. The file counts only once it has been committed. */
  write(file: ShardFile, offsetBytes: number, bytes: Uint8Array): Promise<void>;
  /**
   * Syncs the file, reads it back, and gives it its name. Returns false if that is still under way, so the caller must ask
   * again.
   */
  commit(file: ShardFile): Promise<boolean>;
  /**
   * Gives the file a new tag, which voids every `drop` that names an older one. Returns false if the file is gone or damaged,
   * or its host is leaving.
   */
  keep(file: ShardFile): Promise<boolean>;
  /** Removes the file. If a tag is given, the file is removed only if it still has that tag. */
  drop(file: ShardFile, tag?: number): Promise<void>;
}

export interface Holder {
  /** The host's id. It stays the same when the host's address, which is its `name`, changes. */
  id: string;
  name: string;
  /** Empty in a cluster that has no sites. */
  site: string;
  zone: string;
  host: ShardHost;
  /** An "open" host takes new shards. A "closed" host keeps its shards but gets no more. A "leaving" host is to give them up. */
  standing: "open" | "closed" | "leaving";
  /** True if an operator has said that the host is gone for good. */
  isGivenUp?: boolean;
  /** True if the host has failed together with its site, and has not been found well since. */
  isOutWithSite?: boolean;
}

/** An order to write new copies of shards. */
export interface BuildOrder {
  version: WarmVersion;
  /** `holder` is the id of the host that is to get the shard. */
  targets: { shard: number; holder: string; disk: number }[];
  /** About how many units each stripe takes to read, by which the work is paced. */
  unitsRead: number;
}

export async function commitShard(host: ShardHost, file: ShardFile): Promise<void> {
  while (!(await host.commit(file)));
}
