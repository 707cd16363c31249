/** What a cache knows of the stores and the other caches. It is plain data, which the main thread passes on to the others. */
import { addressOf } from "../../engine/needle/address.ts";
import type { Stamp } from "../../engine/needle/stamp.ts";
import type { ClusterMap } from "../cluster/map/cluster-map.ts";
import { rankedFor } from "./upstreams.ts";

export interface Neighbours {
  /** This cache's URL among `caches`. */
  self: string;
  caches: readonly string[];
  stores: readonly string[];
  /** The cluster's map, if it is in etcd. */
  map?: ClusterMap;
  /** The stores that have shown that they require a token. Undefined if this cache has no token. */
  guarded?: ReadonlySet<string>;
  /** The newest edition of the access rules that a store has named. */
  edition: Stamp;
}

/** The stores to ask for the blob, best first. */
export function storesFor({ stores, map, guarded }: Neighbours, id: string | undefined): string[] {
  // Prefer the blob's replicas, which saves a hop. If they are not known, any store can answer.
  const replicas =
    (id !== undefined && map?.replicas[addressOf(id, map.groups).group]?.map((member) => map.members[member].url)) ||
    [];
  return rankedFor(
    id ?? String(Math.random()),
    (replicas.length > 0 ? replicas : stores).filter((url) => guarded?.has(url) ?? true),
  );
}
