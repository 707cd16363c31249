import { REPLICAS } from "../../../recovery/peers/peer.ts";

export const MAJORITY = 2;

export interface MemberEntry {
  url: string;
  /** The URL that it joined with, if it has another now. */
  firstUrl?: string;
  zone: string;
  /** 0 until the host has registered with a directory. */
  capacityBytes: number;
  /** What the operator has asked for. "leaving" is drained, and then "removed". */
  role: "active" | "read-only" | "draining" | "leaving" | "removed";
  /** What Pitchfork has found. */
  fault: { reason: string; isEvacuating: boolean } | null;
  /** Whether warm versions may still need it. */
  hasShards: boolean;
}

/** First `to` copies the group, with no vote. Then it is joint: it takes a majority both with `from` and with `to`. */
export interface Move {
  group: number;
  from: number;
  to: number;
  isJoint: boolean;
  /** The epoch in which this phase began. */
  epoch: number;
}

/** Who the members are, and what they hold. With `--peers` only the addresses change. A directory changes it, an epoch at a time. */
export interface ClusterMap {
  id: string;
  epoch: number;
  /** A tag for each of the latest epochs, this one last. After a restore of the directory, an epoch can come twice. */
  lineage: number[];
  groups: number;
  chunks: number;
  /** A member is known by its place here, which it keeps for good. */
  members: MemberEntry[];
  /** The member that brought data along, or null. It was founded with every group. */
  origin: number | null;
  /** Its `holdings` at the founding. With any others, it has lived on alone, and is foreign. */
  originHoldings: string | null;
  /** The tags of the stores that founded an empty cluster, and so lacked nothing. Any other has to be filled first. */
  founders: string[];
  /** For each group, once it is founded: its members, the leader first, and the epochs in which they got their votes. */
  replicas: number[][];
  seats: number[][];
  /** For each group, the epoch in which its voters or its leader last changed. */
  since: number[];
  moves: Move[];
  /** Set when members or capacities have changed, until the groups are even again. */
  isBalancing: boolean;
  /** The hosts that its warm versions need, to survive the loss of one. */
  shardHosts: number;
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

export function newEntry(url: string, zone: string, capacityBytes = 0): MemberEntry {
  return { url, zone, capacityBytes, role: "active", fault: null, hasShards: false };
}

/** Names a member for good, whatever its address. */
export function idOf({ url, firstUrl }: MemberEntry): string {
  return firstUrl ?? url;
}

/** The place of the member with that URL, or -1. A removed member's URL may have passed to another. */
export function memberAt({ members }: ClusterMap, url: string): number {
  const inUse = members.findIndex((entry) => entry.url === url && entry.role !== "removed");
  return inUse >= 0 ? inUse : members.findIndex((entry) => entry.url === url);
}

/** A member with no zone is a zone of its own, under its URL. */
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

/** False if the map is known not to have had that tag in that epoch. */
export function hasHad({ epoch: now, lineage }: ClusterMap, epoch: number, tag: number | undefined): boolean {
  const own = epoch <= now ? lineage[lineage.length - 1 - (now - epoch)] : undefined;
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

/** Whether `later` is `earlier`, or has grown from it. */
export function follows(later: ClusterMap, earlier: ClusterMap): boolean {
  return later.epoch >= earlier.epoch && descendsFrom(later, earlier);
}

/** How many places, from the first, hold the same members in both maps. */
export function sharedMembersOf(a: ClusterMap, b: ClusterMap): number {
  const differing = a.members.findIndex((entry, at) => at >= b.members.length || idOf(b.members[at]) !== idOf(entry));
  return differing < 0 ? a.members.length : differing;
}

/** Whether groups and shards may be put on it. */
export function isOpen({ role, fault }: MemberEntry): boolean {
  return role === "active" && fault === null;
}

export function takesWrites({ role, fault }: MemberEntry): boolean {
  return role !== "read-only" && fault === null;
}

export type Mode = MemberEntry["role"] | "failing" | "evacuating";

/** In one word, for people. A host that is failing is read-only too. */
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

/** Who has a say in each group, under one map. */
export class ReplicaSets {
  readonly map: ClusterMap;
  /** For each group, its leader first. */
  readonly voters: number[][];
  readonly moves: Map<number, Move>;

  constructor(map: ClusterMap) {
    this.map = map;
    this.moves = new Map(map.moves.map((move) => [move.group, move]));
    this.voters = [...map.replicas];
    for (const { group, to, isJoint } of map.moves) if (isJoint) this.voters[group] = [...map.replicas[group], to];
  }

  /** Whether the members that `counts` are a majority: of both the old and the new replicas, while the group is joint. */
  isQuorum(group: number, counts: (member: number) => boolean, needed = MAJORITY): boolean {
    let count = 0;
    for (const member of this.map.replicas[group]) if (counts(member)) count++;
    const move = this.voters[group].length > REPLICAS ? this.moves.get(group) : undefined;
    return count >= needed && (!move || count - Number(counts(move.from)) + Number(counts(move.to)) >= needed);
  }

  /** Undefined if the member has no vote. A new value means that what it holds of the group has to be filled again. */
  voterSinceOf(group: number, member: number): number | undefined {
    const move = this.moves.get(group);
    return move?.isJoint && move.to === member
      ? move.epoch
      : this.map.seats[group][this.map.replicas[group].indexOf(member)];
  }
}

/**
 * The placement of `--peers`. Each group ranks the members by a hash of its own, and takes the best ones in different zones, as
 * far as there are zones.
 */
export function replicasOf({ members, origin }: ClusterMap, group: number): number[] {
  const scores = members.map(({ url }) => Bun.SHA256.hash(`${group} ${url}`, "hex"));
  const ranked = members.map((_, index) => index).sort((a, b) => (scores[a] < scores[b] ? -1 : 1));
  const chosen = new Set(origin === null ? [] : [origin]);
  const isNewZone = (index: number): boolean =>
    [...chosen].every((other) => members[other].zone !== members[index].zone);
  for (const index of ranked) if (chosen.size < REPLICAS && isNewZone(index)) chosen.add(index);
  for (const index of ranked) if (chosen.size < REPLICAS) chosen.add(index);
  return ranked.filter((index) => chosen.has(index));
}

/** Whether it is to hold groups. */
export function isStaying({ role, fault }: MemberEntry): boolean {
  return (role === "active" || role === "read-only") && !fault?.isEvacuating;
}
