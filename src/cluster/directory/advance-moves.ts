/**
 * Decides the next step of each move of a group from one member to another. First the new host copies the group, without a
 * vote. Then the move is joint: every quorum needs a majority of both the old and the new replica set, while the new host
 * refills. Last, the new host replaces the old one. A group takes at most one step per epoch, and the majorities of each step
 * overlap those of the step before, so no acknowledged write is missed.
 */

import type { ClusterMap, Move } from "../map/cluster-map.ts";
import { isOpen, isStaying } from "../map/cluster-map.ts";
import { Sites } from "../map/sites.ts";
import type { Health } from "../wire/calls.ts";
import { Planner } from "./placement.ts";

const MOVES_PER_MEMBER = 16;

export interface MoveNews {
  healthOf(member: number): Health | undefined;
  /** Whether the move's new host has finished the current phase. */
  isReady(move: Move): boolean;
}

/** Advances the moves that are ready, cancels those that cannot finish, and starts new ones. `map` is the next epoch's draft. */
export function advanceMoves(map: ClusterMap, { healthOf, isReady }: MoveNews): void {
  const { members, epoch } = map;
  const isWell = (member: number): boolean => healthOf(member) !== undefined && !healthOf(member)?.problem;

  const sites = new Sites(map);

  // A group changes at most once per epoch.
  const busy = new Set(map.moves.map(({ group }) => group));

  map.moves = map.moves.flatMap((move) => {
    const { group, from, to, isJoint } = move;
    // Cancelling is safe in either phase, because every write so far has had a majority of the old replicas.
    // The sites may have changed since the move was planned.
    if (!isOpen(members[to]) || (isJoint && healthOf(to)?.problem) || !sites.keepsSpread(map.replicas[group], move)) {
      map.isBalancing ||= isStaying(members[from]);
      return [];
    }
    if (!isReady(move)) return [move];
    if (!isJoint) {
      // Until `to` is filled, a joint group needs both replicas that stay. So the move waits for an unhealthy one, unless that
      // member is marked as failing or is leaving too.
      const mayGoOn = map.replicas[group].every(
        (member) => member === from || isWell(member) || members[member].fault || !isStaying(members[member]),
      );
      return [mayGoOn ? { ...move, isJoint: true, epoch } : move];
    }
    const at = map.replicas[group].indexOf(from);
    map.replicas[group][at] = to;
    map.seats[group][at] = move.epoch;
    return [];
  });

  const holders = new Set([...map.replicas.flat(), ...map.moves.map(({ to }) => to)]);
  for (const [member, entry] of members.entries())
    if (entry.role === "leaving" && !holders.has(member) && !entry.hasShards) entry.role = "removed";

  const mayTake = (member: number): boolean =>
    isOpen(members[member]) &&
    isWell(member) &&
    healthOf(member)?.hasRoom === true &&
    map.moves.filter(({ to }) => to === member).length < MOVES_PER_MEMBER;
  map.isBalancing ||= sites.crowdedGroups().length > 0;
  // Rebalancing waits until all staying members are healthy and have reported their capacity.
  const balances =
    map.isBalancing &&
    members.every((entry, member) => !isStaying(entry) || (isWell(member) && entry.capacityBytes > 0));
  if (!balances && [...holders].every((member) => isStaying(members[member]))) return;
  for (const move of new Planner(map).moves(
    busy,
    mayTake,
    balances,
    (member) => isOpen(members[member]) && healthOf(member)?.hasRoom === true,
  ))
    map.moves.push({ ...move, isJoint: false, epoch });
  if (balances && busy.size === 0) map.isBalancing = false;
}
