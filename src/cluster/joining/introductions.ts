/**
 * How hosts that were started with `--peers` find or found their cluster. A host asks every other peer for its hello, and
 * joins with the map that they have. If nobody has a map, the first host in the list founds the cluster, but only once it has
 * heard from all the others. Two empty hosts could not tell a new cluster from one whose data is all on the third.
 */

import { keepFailure, RefusedError, StoreError } from "../../../engine/errors.ts";
import type { ClusterMap } from "../map/cluster-map.ts";
import { disagreement, foundCluster, type Hello } from "../membership/hello.ts";
import type { Callee } from "../wire/calls.ts";

/** What a round of hellos has shown. */
export interface Introductions {
  /** The map to join with, if there is one yet. */
  map?: ClusterMap;
  /** `map` is on another branch of a fork than this host's map, and prevails over it. */
  isOtherBranch?: boolean;
  /** Why some members and this host cannot be in one cluster. */
  refusals: string[];
  /** The errors of the hosts that did not answer. */
  silences: string[];
  /** The refusals are this host's fault: they come from a majority, or from a cluster that it cannot join. */
  isOutsider: boolean;
}

/** Runs one round of hellos. `newId` gives the cluster's id, if this host founds it. */
export async function introduce(mine: Hello, others: readonly Callee[], newId: () => string): Promise<Introductions> {
  const answers = await Promise.all(others.map((other) => other.call("hello", {}).catch(keepFailure)));
  const found: Introductions = { refusals: [], silences: [], isOutsider: false };
  const agreeing: Hello[] = [];
  let isRefusedByCluster = false;
  for (const [at, theirs] of answers.entries()) {
    if (theirs instanceof StoreError) {
      (theirs instanceof RefusedError ? found.refusals : found.silences).push(theirs.message);
      continue;
    }
    const reason = disagreement(mine, theirs, others[at].url);
    if (reason) found.refusals.push(reason);
    else agreeing.push(theirs);
    isRefusedByCluster ||= reason !== undefined && theirs.map !== null;
  }

  const maps = new Map(agreeing.flatMap(({ map }) => (map ? [[map.id, map]] : [])));
  if (maps.size > 1) {
    found.refusals.push("The other members belong to different clusters.");
  } else if (maps.size === 1) {
    [found.map] = maps.values();
  } else if (!mine.map && agreeing.length === others.length && mine.url === mine.peers[0]) {
    found.map = foundCluster([mine, ...agreeing], newId());
    if (!found.map)
      found.refusals.push("Several members hold data, from different stores. Only empty hosts can join a store.");
  }
  found.isOutsider = found.refusals.length > mine.peers.length / 2 || (isRefusedByCluster && !mine.map && !found.map);
  return found;
}
