/**
 * The interface to the service that keeps the map of a cluster whose members can change. `etcd-directory.ts` implements it.
 * The map is only ever replaced by compare-and-swap, so concurrent changes cannot overwrite each other.
 */

import { BusyError } from "../../../engine/errors.ts";
import type { ClusterMap } from "../map/cluster-map.ts";

export interface StoredMap {
  /** Undefined if the directory holds no map. */
  map: ClusterMap | undefined;
  revision: string;
}

export type Presence = "hosts" | "caches";

/** Any call may fail with a `StoreError`. */
export interface Directory {
  read(): Promise<StoredMap>;
  /** Replaces the map. Returns false, and changes nothing, if the map has changed since `stored` was read. */
  swap(stored: StoredMap, map: ClusterMap): Promise<boolean>;
  /** Returns once the map has changed since `stored` was read, or after a few seconds. */
  watch(stored: StoredMap, signal: AbortSignal): Promise<void>;
  /**
   * Renews the lease that marks this process as running for a few seconds. Returns the URL of the host that runs Pitchfork.
   * With `mayLead`, this host takes that role if it is free.
   */
  attend(kind: Presence, url: string, mayLead?: boolean): Promise<string | undefined>;
  present(kind: Presence): Promise<string[]>;
  /** Why the directory refuses every change, if it has raised an alarm. */
  alarm?(): Promise<string | undefined>;
  /** Gives up the lease that `attend` has taken. */
  leave(): Promise<void>;
}

const SWAP_TRIES = 20;

/** Changes the map, and retries on a conflict. `change` returns the next map, or undefined to keep it. Returns the final map. */
export async function changeMap(
  directory: Directory,
  change: (map: ClusterMap | undefined) => ClusterMap | undefined | Promise<ClusterMap | undefined>,
): Promise<StoredMap> {
  for (let tries = 0; tries < SWAP_TRIES; tries++) {
    const stored = await directory.read();
    const next = await change(stored.map);
    if (!next) return stored;
    if (await directory.swap(stored, next)) return directory.read();
  }
  throw new BusyError("The cluster's map keeps changing.");
}
