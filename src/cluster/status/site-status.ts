/** The sites as `status` and `cluster show` list them, and what the cluster can still lose. */

import { parseCode } from "../../../engine/warm/code/reed-solomon.ts";
import type { WarmVersionStatus } from "../../health/warm-status.ts";
import { type ClusterMap, ReplicaSets } from "../map/cluster-map.ts";
import { Sites } from "../map/sites.ts";

export interface SiteSummary {
  name: string;
  /** A site is "down" if none of its hosts is up. */
  state: "up" | "partly up" | "down";
  /** Whether the operator has drained or removed all of its hosts. */
  leaving: boolean;
  hosts: number;
  hosts_up: number;
  /** How many groups have a replica there. */
  groups: number;
}

export interface SiteStatus extends SiteSummary {
  /** These two count only the hosts that have answered. */
  capacity_bytes: number;
  free_bytes: number;
}

export interface Tolerance {
  /** Whether every blob could still be read and written without any one more site. */
  site: boolean;
  /**
   * How many hosts the warm shards can lose in each site that is left, beyond one site that is lost or down. Null unless there are warm
   * versions, and all of them span sites.
   */
  warm_hosts_per_site: number | null;
  /** The same in words, with what it means for the groups. */
  text: string[];
}

/** What is known of all warm versions. */
export interface WarmMargins {
  /** How many would be unreadable without some site. */
  exposed: number;
  hostsPerSite: number | null;
}

/** Empty while sites are not in effect. */
export function siteSummariesOf(map: ClusterMap, isUp: (member: number) => boolean): SiteSummary[] {
  const sites = new Sites(map);
  return sites.listed.map((name) => {
    const members = sites.membersOf(name);
    const up = members.filter(isUp).length;
    return {
      name,
      state: up === 0 ? "down" : up < members.length ? "partly up" : "up",
      leaving: !sites.names.includes(name),
      hosts: members.length,
      hosts_up: up,
      groups: map.replicas.filter((own) => own.some((member) => sites.ofMembers[member] === name)).length,
    };
  });
}

/** Whether the version has two whole parts and nothing of the third, as it does while a site is down. */
export function lacksOnePart(version: WarmVersionStatus): boolean {
  const { data, parity } = parseCode(version.code);
  return version.shards === 2 * (data + parity) && (version.spare_hosts_per_site ?? 0) < 0 && version.spare_shards >= 0;
}

const plural = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? "" : "s"}`;

/**
 * `counts` says whether a member's replica of a group could be relied on. Without `warm`, the answer is about the groups alone.
 * Undefined with fewer than two sites.
 */
export function toleranceOf(
  map: ClusterMap,
  counts: (group: number, member: number) => boolean,
  warm?: WarmMargins,
): Tolerance | undefined {
  const [{ listed, ofMembers }, replicaSets] = [new Sites(map), new ReplicaSets(map)];
  if (listed.length < 2 || map.replicas.length === 0) return undefined;
  /** How many groups would have no majority without one of their voters, and the others that are lost together with it. */
  const stoppedBy = (isLostWith: (lost: number, other: number) => boolean): number =>
    replicaSets.voters.filter((voters, group) =>
      voters.some((lost) => !replicaSets.isQuorum(group, (at) => !isLostWith(lost, at) && counts(group, at))),
    ).length;
  const bySite = stoppedBy((lost, other) => ofMembers[lost] === ofMembers[other]);
  const byHost = stoppedBy((lost, other) => lost === other);
  const { exposed = 0, hostsPerSite = null } = warm ?? {};
  const site = bySite === 0 && exposed === 0;
  const harms = [
    bySite > 0 && `${plural(bySite, "group")} could stop`,
    exposed > 0 && `${plural(exposed, "warm version")} could become unreadable`,
  ];
  const hosts = plural(hostsPerSite ?? 0, "more host");
  const [beyondSite, withoutSite] = hostsPerSite
    ? [`one site, and ${hosts} in each of the others`, `${hosts} in each site that is up`]
    : ["one site, but no host beyond it", "some site has no host to spare"];
  const text = [
    site
      ? `one site, and ${warm ? "every blob is still read and written" : "every group still has a majority"}`
      : `no site: ${harms.filter(Boolean).join(", and ")}`,
    hostsPerSite !== null && `warm shards: ${site ? beyondSite : withoutSite}`,
    byHost > 0 && `groups: ${byHost} would stop if one more of their hosts failed`,
    bySite === 0 && "groups: a site and one more host stop the groups that they share, until either returns",
    bySite === 0 && "a group whose three hosts are all gone for good is lost, with its warm blobs",
  ];
  return { site, warm_hosts_per_site: hostsPerSite, text: text.filter((line) => line !== false) };
}
