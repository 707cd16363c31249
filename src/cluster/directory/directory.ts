import { BusyError } from "../../../engine/errors.ts";
import type { ClusterMap } from "../map/cluster-map.ts";

export interface StoredMap {
  /** Undefined if there is none. */
  map: ClusterMap | undefined;
  revision: string;
}

export type Presence = "hosts" | "caches";

/** Where a cluster that changes keeps its map. Any call may fail with a `StoreError`. */
export interface Directory {
  read(): Promise<StoredMap>;
  /** False if it has changed since `stored` was read. */
  swap(stored: StoredMap, map: ClusterMap): Promise<boolean>;
  /** Returns once it has changed since `stored` was read, or after a few seconds. */
  watch(stored: StoredMap, signal: AbortSignal): Promise<void>;
  /** Says, for the next few seconds, that the process is there. Gives the host that runs Pitchfork, which with `mayLead` may be this one. */
  attend(kind: Presence, url: string, mayLead?: boolean): Promise<string | undefined>;
  present(kind: Presence): Promise<string[]>;
  /** Why it refuses every change, if it says that it does. */
  alarm?(): Promise<string | undefined>;
  /** Ends what `attend` has said. */
  leave(): Promise<void>;
}

const SWAP_TRIES = 20;

/** `change` gives the next map, or undefined to leave it. Returns the map that is there in the end. */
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
