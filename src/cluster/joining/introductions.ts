import { keepFailure, RefusedError, StoreError } from "../../../engine/errors.ts";
import type { ClusterMap } from "../map/cluster-map.ts";
import { disagreement, foundCluster, type Hello } from "../membership/hello.ts";
import type { Callee } from "../wire/calls.ts";

/** What a round of hellos has shown. */
export interface Introductions {
  /** The map to join by, if there is one yet. */
  map?: ClusterMap;
  /** That map has not grown from this host's, and prevails over it. */
  isOtherBranch?: boolean;
  /** Why some members and this host cannot be in one cluster. */
  refusals: string[];
  /** Why the others were not heard. */
  silences: string[];
  /** The refusals are this host's fault: they come from a majority, or from a cluster that it cannot join. */
  isOutsider: boolean;
}

/**
 * Greets every other member. The first in the list founds the cluster, and only once it has heard them all: two empty hosts
 * cannot tell a new cluster from one whose data is all on the third.
 */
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
