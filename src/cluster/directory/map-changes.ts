/**
 * The changes that hosts and operators make to the map: registering a host, and changing its role. Each function returns the
 * map of the next epoch, or throws if the change would be unsafe, for example if it left a group without a majority. None of
 * them stores anything. All go through `edited`, which also orders each group's replicas and updates `since` and `lineage`.
 */

import { InputError, RefusedError } from "../../../engine/errors.ts";
import { REPLICAS } from "../../../recovery/peers/peer.ts";
import {
  type ClusterMap,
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
import { type Hello, mayJoin } from "../membership/hello.ts";
import type { PlannedMove } from "./placement.ts";
import { lotOf, Planner } from "./placement.ts";

const KEPT_TAGS = 512;

/** Applies `change` to a copy of the map, and returns it as the next epoch. Returns undefined if nothing has changed. */
export function edited(map: ClusterMap, change: (draft: ClusterMap) => void): ClusterMap | undefined {
  const next = { ...structuredClone(map), epoch: map.epoch + 1 };
  change(next);
  if (Bun.deepEquals({ ...next, epoch: map.epoch }, map)) return undefined;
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

/** Adds a host to the map, or updates its address, zone and capacity. The third host to register founds the cluster. */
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
    if (!entry) {
      entry = newEntry(host, capacityBytes);
      if (next.members.some(({ firstUrl }) => firstUrl === host.url))
        entry.firstUrl = `${host.url}#${next.members.length}`;
      next.members.push(entry);
      next.isBalancing = true;
    } else if (entry.role === "removed" && !host.map) {
      Object.assign(entry, newEntry(host, capacityBytes));
      next.isBalancing = true;
    } else if (entry.zone !== host.zone || Math.abs(entry.capacityBytes - capacityBytes) > capacityBytes / 50) {
      // A capacity of 0 means that the cluster has just switched from --peers, which is no reason to rebalance.
      next.isBalancing ||= entry.capacityBytes !== 0;
      Object.assign(entry, { zone: host.zone, capacityBytes });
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

/** Gives a member a new role, or throws if the cluster cannot spare it. `present` lists the hosts that are running. */
export function withRole(
  map: ClusterMap,
  url: string,
  role: Exclude<MemberEntry["role"], "removed">,
  present: readonly string[],
): ClusterMap | undefined {
  const member = memberAt(map, url);
  if (member < 0)
    throw new InputError(
      `${url} is not a member. The members are ${map.members.map((entry) => entry.url).join(", ")}.`,
    );
  const { voters } = new ReplicaSets(map);
  const holds = (group: number): boolean => voters[group].includes(member);
  if (map.members[member].role === "removed" && role !== "active") return undefined;
  return edited(map, (next) => {
    const entry = next.members[member];
    const isEmpty = ![...voters.keys()].some(holds) && !map.moves.some(({ to }) => to === member);
    next.isBalancing ||= role === "active" && entry.role !== "active";
    const isDrained = map.replicas.length === 0 || (isEmpty && !isStaying(entry) && !entry.hasShards);
    entry.role = role === "leaving" && isDrained ? "removed" : role;
    const others = next.members.filter(isStaying).length;
    if (!isStaying(entry) && isStaying(map.members[member]) && present.includes(url) && others < map.shardHosts)
      throw new RefusedError(
        `Without ${url} there would be ${others} hosts, and the warm versions need ${map.shardHosts}. Add a host, or change their code with hayloft merge --force --warm-code.`,
      );
    const [before, after] = [map, next].map(
      ({ members }) => new Set(members.filter(isStaying).map(({ zone }) => zone)).size,
    );
    if (present.includes(url) && before >= map.shardHosts && after < map.shardHosts && after > 1)
      throw new RefusedError(
        `Without ${url} there would be ${after} zones, and the warm versions need ${map.shardHosts} to outlive one. Add a host to its zone, or change their code with hayloft merge --force --warm-code.`,
      );
    if (role === "active" || isEmpty) return;
    if (role !== "read-only" && others < REPLICAS)
      throw new RefusedError(
        `Without ${url} there would be ${others} hosts, and each group needs ${REPLICAS}. Add a host first.`,
      );
    if (role !== "read-only" && movesLeftIn(next).replicas.some((own) => own.includes(member)))
      throw new RefusedError(
        `Some groups of ${url} have nowhere to go: the other hosts hold them already, are in the same zone, or are read-only. Add or activate a host first.`,
      );
    // A host that is drained votes to the end. One that is removed may be stopped at once.
    const counts = (other: MemberEntry): boolean =>
      present.includes(other.url) &&
      (role === "read-only" ? takesWrites(other) : role === "draining" || other !== entry);
    const short = groupsShortOf(next, counts).filter(holds);
    if (short.length === 0) return;
    const unfit = next.members.filter(
      (other, at) => other !== entry && !counts(other) && short.some((group) => voters[group].includes(at)),
    );
    throw new RefusedError(
      `That would leave ${short.length} groups without a majority, as ${unfit.map((other) => other.url).join(" and ")} cannot take part. Nothing was changed.`,
    );
  });
}
