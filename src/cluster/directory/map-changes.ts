/**
 * The changes that hosts make to the map. Each function returns the map of the next epoch, or throws if the change would be unsafe.
 * None of them stores anything. All changes, including Pitchfork's and those in `roles.ts`, go through `edited`, which also orders
 * each group's replicas and updates `since` and `lineage`.
 */

import { RefusedError } from "../../../engine/errors.ts";
import { REPLICAS } from "../../../recovery/peers/peer.ts";
import {
  type ClusterMap,
  isKept,
  isOpen,
  isStaying,
  type MemberEntry,
  memberAt,
  newEntry,
  placeFounders,
  ReplicaSets,
  takesWrites,
  withUrl,
} from "../map/cluster-map.ts";
import { Sites } from "../map/sites.ts";
import { type Hello, mayJoin } from "../membership/hello.ts";
import type { PlannedMove } from "./placement.ts";
import { lotOf, Planner } from "./placement.ts";

const KEPT_TAGS = 512;

/** Applies `change` to a copy of the map, and returns it as the next epoch. Returns undefined if nothing has changed. */
export function edited(map: ClusterMap, change: (draft: ClusterMap) => void): ClusterMap | undefined {
  const next = { ...structuredClone(map), epoch: map.epoch + 1 };
  change(next);
  if (Bun.deepEquals({ ...next, epoch: map.epoch }, map)) return undefined;
  const sites = new Sites(next);
  next.isBalancing ||= sites.crowdedGroups().length > new Sites(map).crowdedGroups().length;
  // The warm tier takes a site with no staying host for gone, and only the operator may decide that.
  for (const site of sites.names.filter((name) => sites.perGroup > 1 && sites.stayingIn(name).length === 0))
    for (const { fault } of next.members.filter((entry) => entry.site === site && isKept(entry)))
      if (fault) Object.assign(fault, { isEvacuating: false, isSiteWide: true });
  // Shards may be on their way to a member that has just been told to go. Only Pitchfork can find that it has none.
  for (const [member, entry] of map.members.entries())
    if (isStaying(entry) && !isStaying(next.members[member]) && map.replicas.length > 0)
      next.members[member].hasShards = true;
  for (const [group, own] of next.replicas.entries()) {
    // The first replica is the leader, so members that take no writes are sorted last.
    const rankOf = (at: number): number => lotOf(group, own[at]) - Number(takesWrites(next.members[own[at]]));
    const order = [...own.keys()].sort((a, b) => rankOf(a) - rankOf(b));
    next.replicas[group] = order.map((at) => own[at]);
    next.seats[group] = order.map((at) => next.seats[group][at]);
  }
  const [before, after] = [new ReplicaSets(map), new ReplicaSets(next)];
  for (const [group, voters] of before.voters.entries())
    if (String(voters) !== String(after.voters[group])) next.since[group] = next.epoch;
  next.lineage = [...map.lineage.slice(1 - KEPT_TAGS), Bun.hash.crc32(JSON.stringify(next))];
  return next;
}

/**
 * Adds a host to the map, or updates its address, site, zone and capacity. A member that names no site keeps the one it has. The third
 * host to register founds the cluster.
 */
export function registered(map: ClusterMap, host: Hello, capacityBytes: number): ClusterMap | undefined {
  if (map.groups !== host.groups || map.chunks !== host.chunks)
    throw new RefusedError(
      `The cluster in etcd has ${map.groups} groups and ${map.chunks} chunks, and this store has ${host.groups} and ${host.chunks}.`,
    );
  const isFounded = map.replicas.length > 0;
  const bringsData = !host.map && !mayJoin(host, map);
  if (bringsData && (isFounded || map.origin !== null))
    throw new RefusedError(
      "This host holds a foreign store, with data from outside the cluster in etcd. Only an empty data directory can join.",
    );
  return edited(map, (next) => {
    const member = host.member ?? memberAt(next, host.url);
    if (member >= 0 && next.members[member].url !== host.url)
      next.members[member] = withUrl(next.members[member], host.url);
    let entry = next.members[member];
    const { names } = new Sites(map);
    if (isFounded && names.length > 0 && !host.site && (!entry || (entry.role === "removed" && !host.map)))
      throw new RefusedError(
        `This host has no site, and the cluster's hosts are in the sites ${names.join(", ")}. Start it with --site.`,
      );
    if (!entry) {
      entry = newEntry(host, capacityBytes);
      if (next.members.some(({ firstUrl }) => firstUrl === host.url))
        entry.firstUrl = `${host.url}#${next.members.length}`;
      next.members.push(entry);
      next.isBalancing = true;
    } else if (entry.role === "removed" && !host.map) {
      delete entry.site;
      Object.assign(entry, newEntry(host, capacityBytes));
      next.isBalancing = true;
    } else if (entry.zone !== host.zone || Math.abs(entry.capacityBytes - capacityBytes) > capacityBytes / 50) {
      // A capacity of 0 means that the cluster has just switched from --peers, which is no reason to rebalance.
      next.isBalancing ||= entry.capacityBytes !== 0;
      Object.assign(entry, { zone: host.zone, capacityBytes });
    }
    if (host.site && host.site !== entry.site) {
      entry.site = host.site;
      next.isBalancing ||= new Sites(next).perGroup > 1 || names.length > 1;
    }
    if (isFounded) return;
    if (bringsData) Object.assign(next, { origin: next.members.indexOf(entry), originHoldings: host.holdings });
    next.founders = next.origin === null ? [...new Set([...next.founders, host.storeTag])] : [];
    if (next.members.filter(isStaying).length >= REPLICAS) placeFounders(next, Planner.found(next));
  });
}

/** The groups in which the members that pass `counts` are not a majority. */
export function groupsShortOf(map: ClusterMap, counts: (entry: MemberEntry, member: number) => boolean): number[] {
  const replicaSets = new ReplicaSets(map);
  return [...map.replicas.keys()].filter(
    (group) => !replicaSets.isQuorum(group, (member) => counts(map.members[member], member)),
  );
}

/** Returns all remaining moves, including those under way, and each group's replicas once they are done. */
export function movesLeftIn(map: ClusterMap): { moves: PlannedMove[]; replicas: number[][] } {
  const planner = new Planner(map);
  const moves = [...map.moves, ...planner.finish(map.isBalancing, (member) => isOpen(map.members[member]))];
  return { moves, replicas: planner.replicas };
}
