/** What a greeting must look like before a host takes anything from it, or saves the map that it brings. */
import { MAX_CHUNKS, MAX_GROUPS } from "../../../engine/identity.ts";
import type { ClusterMap, MemberEntry, Move } from "../map/cluster-map.ts";
import type { Release } from "../map/release.ts";
import type { Sighting } from "../membership/member-record.ts";
import type { Greeting } from "../membership/membership.ts";
import {
  among,
  amount,
  between,
  count,
  fields,
  finite,
  flag,
  listOf,
  nullable,
  optional,
  type Shape,
  text,
} from "./shape.ts";

/** This includes removed members, since each keeps its place in the map. */
const MOST_MEMBERS = 65_536;

export const stamp = text(24, /^[0-9a-f]{24}$/);
export const member = between(0, MOST_MEMBERS - 1);
export const label = text(4096);

const mapFields = fields<ClusterMap>({
  id: label,
  epoch: count,
  lineage: listOf(finite),
  groups: between(1, MAX_GROUPS),
  chunks: between(1, MAX_CHUNKS),
  members: listOf(
    fields<MemberEntry>({
      url: label,
      firstUrl: optional(label),
      site: optional(label),
      zone: label,
      capacityBytes: amount,
      role: among("active", "read-only", "draining", "leaving", "removed"),
      fault: nullable(
        fields({ reason: text(Number.POSITIVE_INFINITY), isEvacuating: flag, isSiteWide: optional(flag) }),
      ),
      hasShards: flag,
    }),
    MOST_MEMBERS,
  ),
  origin: nullable(member),
  originHoldings: nullable(label),
  founders: listOf(label),
  replicas: listOf(listOf(member)),
  seats: listOf(listOf(count)),
  since: listOf(count),
  moves: listOf(fields<Move>({ group: count, from: member, to: member, isJoint: flag, epoch: count })),
  isBalancing: flag,
  shardHosts: count,
  siteHosts: optional(count),
});

/** Whether the map has a row for each group, and refers only to groups and members that exist. */
function isConsistent({ groups, members, replicas, seats, since, moves }: ClusterMap): boolean {
  const isMember = (place: number): boolean => place < members.length;
  return (
    [replicas, seats, since].every(({ length }) => length === groups) &&
    replicas.every((own, group) => own.length > 0 && own.length === seats[group].length && own.every(isMember)) &&
    moves.every(({ group, from, to }) => group < groups && isMember(from) && isMember(to))
  );
}

export const greetingShape: Shape = fields<Greeting>({
  cluster: label,
  from: member,
  epoch: count,
  tag: optional(finite),
  map: optional((map) => mapFields(map) && isConsistent(map as ClusterMap)),
  incarnations: listOf(count, MOST_MEMBERS),
  life: finite,
  startMark: stamp,
  mark: stamp,
  hasForgotten: flag,
  sighting: nullable(fields<Sighting>({ life: finite, mark: stamp })),
  release: optional(fields<Release>({ name: label, protocols: listOf(count, 1024), format: optional(count) })),
  url: optional(label),
  to: optional(member),
  wallMs: optional(finite),
  stalledMs: optional(finite),
  formatReached: optional(count),
});
