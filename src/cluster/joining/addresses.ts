/**
 * A member is known by its store, not by its address. This file decides which member a host is when it starts at another URL
 * than the one in its `cluster` file. The danger is a copy of a store: two hosts that both count as one member could form two
 * majorities that share no host. So a member gets a new address only while no host answers as that member at the old one.
 * Silence proves nothing, so the member also counts only after a refill from all the other replicas, which ends the old
 * store's vote.
 */

import { RefusedError } from "../../../engine/errors.ts";
import { type ClusterMap, memberAt } from "../map/cluster-map.ts";
import { type Hello, placeOf } from "../membership/hello.ts";

/** Gives the hellos of the hosts at those URLs that answer, belong to this cluster, and are not this host. */
export type HelloAsker = (urls: Iterable<string>) => Promise<Hello[]>;

export interface Arrival {
  /** The newest map that is known. */
  map: ClusterMap;
  /** The member that this store has been so far. */
  owner: number;
  storeTag: string;
  /** This host's URL now, and with `--peers` the whole list. */
  url: string;
  peers: readonly string[];
}

/**
 * Returns the member that this host is to be. That is the store's owner if the store has moved, or the member that has this
 * URL if the store is a copy that was put there. If it cannot tell yet, it returns a message that says what it is waiting for.
 */
export function identify({ map, owner, storeTag, url, peers }: Arrival, others: readonly Hello[]): number | string {
  const before = map.members[owner].url;
  if (before === url) return owner;
  const found = memberAt(map, url);
  const occupant = map.members[found]?.role === "removed" ? -1 : found;
  const twin = others.find((other) => other.storeTag === storeTag && placeOf(other) === owner);
  const old = others.find((other) => !other.release);
  if (occupant >= 0 && (twin || old)) return occupant;
  if (twin)
    throw new RefusedError(
      `This store is a copy of the one that is running at ${twin.url}. A new host needs an empty data directory.`,
    );
  if (old)
    throw new RefusedError(
      `This store belongs to ${before}, and this host calls itself ${url}. A member can change its address only once every member is upgraded, and ${old.url} is not. Check --advertise.`,
    );
  const hasLeft =
    (peers.length > 0 && !peers.includes(before)) ||
    others.some((other) => other.url === before || placeOf(other) === occupant);
  if (occupant < 0 || hasLeft) return owner;
  return `This store belongs to ${before}, and ${url} is another member's address. Start the other members, which will show whether it has moved or is a copy. If it is a copy, and ${before} is gone for good, remove its cluster file.`;
}

/** Whether some host answers as that member at its address in the map. */
export async function isStillThere(map: ClusterMap, member: number, ask: HelloAsker): Promise<boolean> {
  return (await ask([map.members[member].url])).some((hello) => placeOf(hello) === member);
}
