/**
 * A hello is how a host describes itself to another, before either needs to be a member. This file builds it, decides from two
 * hellos whether the hosts can be in one cluster, and makes the first map for `--peers`. At most one host may bring data into
 * a cluster, so the blobs of two unrelated stores are never mixed.
 */

import { storeTagOf } from "../../../engine/identity.ts";
import { ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import type { Store } from "../../../engine/store.ts";
import { type ClusterMap, emptyMap, memberAt, newEntry, placeFounders, replicasOf } from "../map/cluster-map.ts";
import { OWN_RELEASE, type Release } from "../map/release.ts";

type StoreParts = Pick<Store, "groups" | "hasGap" | "highestOf" | "identity">;

export interface MemberSettings {
  /** This host's URL among `peers`. */
  url: string;
  /** The URLs of all members, sorted. Empty on a host that uses a directory and has no map yet. */
  peers: string[];
  zone: string;
  site?: string;
}

/** How a host introduces itself. A standalone host has no peers. */
export interface Hello extends MemberSettings {
  groups: number;
  chunks: number;
  storeTag: string;
  hasData: boolean;
  /** A digest of the store's id and of each group's highest stamp. */
  holdings: string;
  map: ClusterMap | null;
  /** This field and those below it are absent in protocol 1. */
  release?: Release;
  /** The host's index among its map's members, once it knows it. */
  member?: number;
  /** The groups that the host holds but has yet to refill. */
  unfilled?: number[];
  /** Those of `unfilled` that have lost nothing, and are listed only because the store has a new address. */
  moved?: number[];
}

/** The host's place in its own map, if it has one. */
export function placeOf({ release, member, map, url }: Hello): number | undefined {
  return release || !map ? member : memberAt(map, url);
}

export function helloOf(store: StoreParts, settings: MemberSettings, map: ClusterMap | null): Hello {
  const { url, peers, zone, site } = settings;
  const { groups, chunks } = store.identity;
  const hasData = store.groups.some(
    ({ number, state }) => store.highestOf(number) !== ZERO_STAMP || state.damage || store.hasGap(number),
  );
  const storeTag = storeTagOf(store.identity);
  const holdings = Bun.SHA256.hash(storeTag + store.groups.map(({ number }) => store.highestOf(number)).join(), "hex");
  return {
    url,
    peers,
    zone,
    groups,
    chunks,
    storeTag,
    hasData,
    holdings,
    map,
    release: OWN_RELEASE,
    ...(site && { site }),
  };
}

export function mayJoin(newcomer: Hello, map: ClusterMap): boolean {
  return !newcomer.hasData || newcomer.holdings === map.originHoldings;
}

/** Why two hosts cannot be in one cluster, if they cannot. */
export function disagreement(mine: Hello, theirs: Hello, url: string): string | undefined {
  // Members of one cluster need no further checks. Their member lists may differ, if their maps are of different epochs.
  if (mine.map && mine.map.id === theirs.map?.id && theirs.url === url) return undefined;
  if (theirs.peers.length === 0) return `${url} is not a member: it was started without --peers.`;
  if (theirs.peers.join() !== mine.peers.join()) {
    const hint = theirs.map ? " An empty host must take the URL of the member that it replaces." : "";
    return `The member lists disagree: ${url} knows the members ${theirs.peers.join()}, and this host has ${mine.peers.join()}.${hint}`;
  }
  if (theirs.url !== url) return `${url} calls itself ${theirs.url}. Check its --advertise.`;
  for (const field of ["groups", "chunks"] as const) {
    if (theirs[field] === mine[field]) continue;
    return `${url} has ${theirs[field]} ${field}, and this host has ${mine[field]}. A new host needs the cluster's --${field}, and an empty data directory.`;
  }
  const remedy = "Only an empty data directory can join.";
  if (mine.map && theirs.map) {
    return `${url} and this host belong to different clusters. ${remedy}`;
  }
  if (mine.map && !mayJoin(theirs, mine.map))
    return `${url} holds a foreign store, with data from outside this cluster. ${remedy}`;
  if (theirs.map && !mayJoin(mine, theirs.map))
    return `This host holds a foreign store, with data from outside the cluster of ${url}. ${remedy}`;
  if (!mine.map && !theirs.map && mine.hasData && theirs.hasData) {
    return `${url} and this host both hold data, from different stores. Only empty hosts can join a store.`;
  }
  return undefined;
}

/** Makes the first map from the members' hellos, which are in the order of their URLs. Undefined if several hosts have data. */
export function foundCluster(hellos: readonly Hello[], id: string): ClusterMap | undefined {
  const withData = hellos.filter((hello) => hello.hasData);
  if (withData.length > 1) return undefined;
  const map = {
    ...emptyMap(id, hellos[0].groups, hellos[0].chunks),
    members: hellos.map((hello) => newEntry(hello)),
    origin: withData[0] ? hellos.indexOf(withData[0]) : null,
    originHoldings: withData[0]?.holdings ?? null,
    // Even the origin refills, as it could be a backup from before the founding.
    founders: withData[0] ? [] : hellos.map((hello) => hello.storeTag),
  };
  placeFounders(
    map,
    Array.from({ length: map.groups }, (_, group) => replicasOf(map, group)),
  );
  return map;
}
