/**
 * The map lists a cluster's members and says which of them hold each group. It is saved in each member's `cluster` file and in
 * the directory, and is sent between hosts, so its field names are part of those formats. With `--peers`, only the addresses
 * in it ever change. With a directory, each change makes a new epoch. `ReplicaSets` says which members make a quorum under one
 * map.
 */

import { REPLICAS } from "../../../recovery/peers/peer.ts";

export const MAJORITY = 2;

export interface Fault {
  reason: string;
  isEvacuating: boolean;
  /** The member has failed together with its whole site. It is not evacuated until most of that site is back. */
  isSiteWide?: boolean;
}

export interface MemberEntry {
  url: string;
  /** The URL that the member joined with, if its address has changed since. */
  firstUrl?: string;
  /** Absent if the member has none. Go by `sitesOf`, which says whether sites are in effect. */
  site?: string;
  zone: string;
  /** 0 until the host has registered with a directory. */
  capacityBytes: number;
  /** What the operator has asked for. A "leaving" member is drained like a "draining" one, and then becomes "removed". */
  role: "active" | "read-only" | "draining" | "leaving" | "removed";
  /** Set while Pitchfork considers the member to be failing. */
  fault: Fault | null;
  /** Whether the member may hold shards that a warm version still needs. */
  hasShards: boolean;
}

/**
 * The move of one replica of a group between two members. First `to` copies the group, without a vote. Then the move is joint:
 * a quorum needs a majority of the replica set with `from`, and also of the replica set with `to`.
 */
export interface Move {
  group: number;
  from: number;
  to: number;
  isJoint: boolean;
  /** The epoch in which this phase began. */
  epoch: number;
}

export interface ClusterMap {
  id: string;
  epoch: number;
  /**
   * A checksum ("tag") of the map in each recent epoch, ending with this one. It tells two maps with the same epoch apart,
   * which can arise when the directory is restored.
   */
  lineage: number[];
  groups: number;
  chunks: number;
  /** A member is identified by its index in this list, called its place, which never changes. */
  members: MemberEntry[];
  /** The member whose existing data the cluster was founded with, or null. It began as a replica of every group. */
  origin: number | null;
  /**
   * The origin's `Hello.holdings` at the founding. A store with other holdings has changed on its own since, and may not join.
   */
  originHoldings: string | null;
  /**
   * The tags of the stores that founded an empty cluster, and so lacked nothing. Any other store must refill before it counts.
   */
  founders: string[];
  /** For each group, the members that hold it, with the leader first. Empty until the cluster is founded. */
  replicas: number[][];
  /** For each entry of `replicas`, the epoch in which that member got its vote in the group. */
  seats: number[][];
  /** For each group, the epoch in which its voters or its leader last changed. */
  since: number[];
  moves: Move[];
  /** Set when members or capacities have changed, until the groups are even again. */
  isBalancing: boolean;
  /** How many hosts the cluster's plain warm versions need in order to survive the loss of one. */
  shardHosts: number;
  /** How many the warm versions that span sites need in each site. Absent if there is no such version. */
  siteHosts?: number;
}

export function emptyMap(id: string, groups: number, chunks: number): ClusterMap {
  const nobody = { members: [], origin: null, originHoldings: null, founders: [] };
  return {
    id,
    epoch: 0,
    lineage: [],
    groups,
    chunks,
    ...nobody,
    replicas: [],
    seats: [],
    since: [],
    moves: [],
    isBalancing: false,
    shardHosts: 0,
  };
}

export function newEntry(
  { url, zone, site }: Pick<MemberEntry, "url" | "zone" | "site">,
  capacityBytes = 0,
): MemberEntry {
  return { url, zone, capacityBytes, role: "active", fault: null, hasShards: false, ...(site && { site }) };
}

/**
 * The site of each member, by its place. Sites are in effect only once every member that is meant to stay has one, so a cluster that
 * gains them host by host moves nothing until the last has restarted. Until then, every site is empty.
 */
export function sitesOf({ members }: ClusterMap): string[] {
  const isInEffect = members.every((entry) => entry.site !== undefined || !isKept(entry));
  return members.map(({ site = "" }) => (isInEffect ? site : ""));
}

/** A name for the member that stays the same when its address changes. */
export function idOf({ url, firstUrl }: MemberEntry): string {
  return firstUrl ?? url;
}

/** The place of the member with that URL, or -1. A removed member's URL may have passed to another. */
export function memberAt({ members }: ClusterMap, url: string): number {
  const inUse = members.findIndex((entry) => entry.url === url && entry.role !== "removed");
  return inUse >= 0 ? inUse : members.findIndex((entry) => entry.url === url);
}

/** Returns the entry with a new URL. A member without a zone uses its URL as its zone, so that changes too. */
export function withUrl(entry: MemberEntry, url: string): MemberEntry {
  return { ...entry, url, firstUrl: idOf(entry), zone: entry.zone === entry.url ? url : entry.zone };
}

export function placeFounders(map: ClusterMap, replicas: number[][]): void {
  Object.assign(map, {
    replicas,
    seats: replicas.map((members) => members.map(() => 0)),
    since: replicas.map(() => 0),
  });
}

/** The tag that the map had in that epoch, if its lineage reaches that far. */
export function tagAt({ epoch: now, lineage }: ClusterMap, epoch: number): number | undefined {
  return epoch <= now ? lineage[lineage.length - 1 - (now - epoch)] : undefined;
}

/** False if the map is known not to have had that tag in that epoch. */
export function hasHad(map: ClusterMap, epoch: number, tag: number | undefined): boolean {
  const own = tagAt(map, epoch);
  return own === undefined || own === tag;
}

export function descendsFrom(later: ClusterMap, earlier: ClusterMap): boolean {
  return (
    hasHad(later, earlier.epoch, earlier.lineage.at(-1)) &&
    earlier.members.every(
      (entry, member) => member < later.members.length && idOf(later.members[member]) === idOf(entry),
    ) &&
    earlier.since.every((epoch, group) => later.since[group] >= epoch)
  );
}

/** Whether `later` is the same map as `earlier`, or descends from it. */
export function follows(later: ClusterMap, earlier: ClusterMap): boolean {
  return later.epoch >= earlier.epoch && descendsFrom(later, earlier);
}

/** How many places, from the first, hold the same members in both maps. */
export function sharedMembersOf(a: ClusterMap, b: ClusterMap): number {
  const differing = a.members.findIndex((entry, at) => at >= b.members.length || idOf(b.members[at]) !== idOf(entry));
  return differing < 0 ? a.members.length : differing;
}

/** Whether new groups and shards may be placed on the member. */
export function isOpen({ role, fault }: MemberEntry): boolean {
  return role === "active" && fault === null;
}

export function takesWrites({ role, fault }: MemberEntry): boolean {
  return role !== "read-only" && fault === null;
}

export type Mode = MemberEntry["role"] | "failing" | "evacuating";

/** The member's state in one word, for display. A "failing" member is also read-only. */
export function modeOf({ role, fault }: MemberEntry): Mode {
  if (!fault || (role !== "active" && role !== "read-only")) return role;
  return fault.isEvacuating ? "evacuating" : "failing";
}

export function urlsOf({ members }: ClusterMap): string[] {
  return members
    .filter(({ role }) => role !== "removed")
    .map(({ url }) => url)
    .sort();
}

/** The members that vote in each group under one map, and the rule for a quorum. */
export class ReplicaSets {
  readonly map: ClusterMap;
  /** For each group, the members that vote, with the leader first. The new host of a joint move is a fourth voter. */
  readonly voters: number[][];
  readonly moves: Map<number, Move>;

  constructor(map: ClusterMap) {
    this.map = map;
    this.moves = new Map(map.moves.map((move) => [move.group, move]));
    this.voters = [...map.replicas];
    for (const { group, to, isJoint } of map.moves) if (isJoint) this.voters[group] = [...map.replicas[group], to];
  }

  /** Whether the members that pass `counts` are a majority. A joint group needs one in both its old and its new replica set. */
  isQuorum(group: number, counts: (member: number) => boolean, needed = MAJORITY): boolean {
    let count = 0;
    for (const member of this.map.replicas[group]) if (counts(member)) count++;
    const move = this.voters[group].length > REPLICAS ? this.moves.get(group) : undefined;
    return count >= needed && (!move || count - Number(counts(move.from)) + Number(counts(move.to)) >= needed);
  }

  /** The epoch in which the member got its vote in the group, if it has one. When this changes, the member has to refill. */
  voterSinceOf(group: number, member: number): number | undefined {
    const move = this.moves.get(group);
    return move?.isJoint && move.to === member
      ? move.epoch
      : this.map.seats[group][this.map.replicas[group].indexOf(member)];
  }
}

/**
 * Places a group in a cluster that uses `--peers`, by rendezvous hashing. The group ranks the members by a hash, and takes the
 * best ones, in different sites and then in different zones as far as possible.
 */
export function replicasOf(map: ClusterMap, group: number): number[] {
  const [{ members, origin }, sites] = [map, sitesOf(map)];
  const scores = members.map(({ url }) => Bun.SHA256.hash(`${group} ${url}`, "hex"));
  const ranked = members.map((_, index) => index).sort((a, b) => (scores[a] < scores[b] ? -1 : 1));
  const chosen = new Set(origin === null ? [] : [origin]);
  const isNewSite = (index: number): boolean => [...chosen].every((other) => sites[other] !== sites[index]);
  const isNewZone = (index: number): boolean =>
    [...chosen].every((other) => sites[other] !== sites[index] || members[other].zone !== members[index].zone);
  for (const index of ranked) if (sites[index] !== "" && chosen.size < REPLICAS && isNewSite(index)) chosen.add(index);
  for (const index of ranked) if (chosen.size < REPLICAS && isNewZone(index)) chosen.add(index);
  for (const index of ranked) if (chosen.size < REPLICAS) chosen.add(index);
  return ranked.filter((index) => chosen.has(index));
}

/** Whether the operator means to keep the member: it is not being drained or removed. */
export function isKept({ role }: MemberEntry): boolean {
  return role === "active" || role === "read-only";
}

/** Whether the member is meant to keep holding groups: it is not being drained, removed or evacuated. */
export function isStaying(entry: MemberEntry): boolean {
  return isKept(entry) && !entry.fault?.isEvacuating;
}
