/**
 * The operator's changes of role, for one host or for all hosts of a site. Each returns the map of the next epoch, or throws if the
 * cluster cannot spare those hosts. `present` lists the hosts that are running.
 */

import { InputError, RefusedError } from "../../../engine/errors.ts";
import { SITE_PARTS } from "../../../engine/warm/code/parts.ts";
import { REPLICAS } from "../../../recovery/peers/peer.ts";
import {
  type ClusterMap,
  isKept,
  isStaying,
  type MemberEntry,
  memberAt,
  ReplicaSets,
  takesWrites,
} from "../map/cluster-map.ts";
import { Sites } from "../map/sites.ts";
import { edited, groupsShortOf, movesLeftIn } from "./map-changes.ts";

export type AskedRole = Exclude<MemberEntry["role"], "removed">;

interface RoleChange {
  /** What messages call the hosts. */
  name: string;
  members: number[];
  role: AskedRole;
  isWholeSite: boolean;
  present: readonly string[];
}

export function withRole(
  map: ClusterMap,
  url: string,
  role: AskedRole,
  present: readonly string[],
): ClusterMap | undefined {
  const member = memberAt(map, url);
  if (member < 0)
    throw new InputError(
      `${url} is not a member. The members are ${map.members.map((entry) => entry.url).join(", ")}.`,
    );
  if (map.members[member].role === "removed" && role !== "active") return undefined;
  return changed(map, { name: url, members: [member], role, isWholeSite: false, present });
}

/** Changes all hosts of the site in one epoch, so that no group moves from one of them to another. */
export function withSiteRole(
  map: ClusterMap,
  site: string,
  role: AskedRole,
  present: readonly string[],
): ClusterMap | undefined {
  const known = [...new Set(map.members.flatMap((entry) => (entry.role === "removed" ? [] : (entry.site ?? []))))];
  if (!known.includes(site))
    throw new InputError(
      `No member is in the site ${site}. ${known.length > 0 ? `The sites are ${known.sort().join(", ")}.` : "The cluster has no sites."}`,
    );
  // Only "active" takes back the removal of a host.
  const isMeant = (entry: MemberEntry): boolean =>
    entry.site === site &&
    entry.role !== "removed" &&
    (entry.role !== "leaving" || role === "active" || role === "leaving");
  const members = [...map.members.keys()].filter((member) => isMeant(map.members[member]));
  return changed(map, { name: `the site ${site}`, members, role, isWholeSite: true, present });
}

function changed(map: ClusterMap, change: RoleChange): ClusterMap | undefined {
  const { members, role, present } = change;
  const holders = new Set([...map.replicas.flat(), ...map.moves.map(({ to }) => to)]);
  return edited(map, (next) => {
    for (const member of members) {
      const entry = next.members[member];
      next.isBalancing ||= role === "active" && entry.role !== "active";
      const isDrained = map.replicas.length === 0 || (!holders.has(member) && !isStaying(entry) && !entry.hasShards);
      entry.role = role === "leaving" && isDrained ? "removed" : role;
      if (isKept(entry) && entry.site === undefined && new Sites(map).names.length > 0)
        throw new RefusedError(`${entry.url} has no site, and the cluster has sites. Start it with --site first.`);
    }
    // A host that is down has taken its shards along already, so there is nothing to protect by keeping it.
    const going = members.filter(
      (at) => isStaying(map.members[at]) && !isStaying(next.members[at]) && present.includes(map.members[at].url),
    );
    if (going.length > 0) {
      checkSites(map, next, going, change);
      checkPlainVersions(map, next, change);
    }
    if (role !== "active" && members.some((member) => holders.has(member))) checkGroups(map, next, change);
  });
}

function checkSites(map: ClusterMap, next: ClusterMap, going: number[], { name, isWholeSite }: RoleChange): void {
  const [before, after, { siteHosts = 0 }] = [new Sites(map), new Sites(next), map];
  const site = before.ofMembers[going[0]];
  if (site === "") return;
  const left = after.stayingIn(site).length;
  if (left > 0 && left < siteHosts)
    throw new RefusedError(
      `Without ${name} the site ${site} would have too few hosts: the warm versions need ${siteHosts} in each site. Add a host to it, or change their code with hayloft merge --force --warm-code.`,
    );
  if (left > 0) return;
  const counts = after.names.map((other) => after.stayingIn(other).length);
  const fit = counts.filter((count) => count === 1 || count >= siteHosts).length;
  if (siteHosts > 0 && fit < SITE_PARTS)
    throw new RefusedError(
      `Without ${name} there would be ${fit} sites with enough hosts, and the warm versions need ${SITE_PARTS} sites of ${siteHosts} hosts. Start the hosts of a new site first.`,
    );
  if (!isWholeSite && after.perGroup < before.perGroup)
    throw new RefusedError(
      `${name} is the last host of the site ${site}, so every group would be on fewer sites. Add a host to it, or give it up with --site ${site}.`,
    );
}

function checkPlainVersions(map: ClusterMap, next: ClusterMap, { name }: RoleChange): void {
  const others = next.members.filter(isStaying).length;
  if (others < map.shardHosts)
    throw new RefusedError(
      `Without ${name} there would be ${others} hosts, and the warm versions need ${map.shardHosts}. Add a host, or change their code with hayloft merge --force --warm-code.`,
    );
  const [before, after] = [map, next].map(shardZonesOf);
  if (before >= map.shardHosts && after < map.shardHosts && after > 1)
    throw new RefusedError(
      `Without ${name} there would be ${after} zones, and the warm versions need ${map.shardHosts} to outlive one. Add a host to its zone, or change their code with hayloft merge --force --warm-code.`,
    );
}

/** Over how many zones a plain warm version can be spread. Of two sites, each counts as one zone. */
function shardZonesOf(map: ClusterMap): number {
  const sites = new Sites(map);
  if (sites.names.length === 2) return 2;
  return new Set(map.members.flatMap((entry, member) => (isStaying(entry) ? [sites.zoneOf(member)] : []))).size;
}

function checkGroups(map: ClusterMap, next: ClusterMap, change: RoleChange): void {
  const { name, members, role, isWholeSite, present } = change;
  const isChanged = (member: number): boolean => members.includes(member);
  const others = next.members.filter(isStaying).length;
  if (role !== "read-only" && others < REPLICAS)
    throw new RefusedError(
      `Without ${name} there would be ${others} hosts, and each group needs ${REPLICAS}. Add a host first.`,
    );
  if (role !== "read-only" && movesLeftIn(next).replicas.some((own) => own.some(isChanged))) {
    const sites = new Sites(next);
    const site = sites.ofMembers[members[0]];
    throw new RefusedError(
      sites.perGroup < 2
        ? `Some groups of ${name} have nowhere to go: the other hosts hold them already, are in the same zone, or are read-only. Add or activate a host first.`
        : `Some groups of ${name} have nowhere to go: the hosts that would keep them on ${sites.perGroup} sites are failing or read-only. Start, add or activate a host first.${isWholeSite || !site ? "" : ` To give up the whole site, use --site ${site}.`}`,
    );
  }
  // A host that is drained votes to the end. One that is removed may be stopped at once.
  const counts = (other: MemberEntry, at: number): boolean =>
    present.includes(other.url) && (role === "read-only" ? takesWrites(other) : role === "draining" || !isChanged(at));
  // Giving up a site that is down takes no vote from any group, even from one that has no majority now.
  if (isWholeSite && role !== "read-only" && !members.some((at) => present.includes(map.members[at].url))) return;
  const { voters } = new ReplicaSets(map);
  const short = groupsShortOf(next, counts).filter((group) => voters[group].some(isChanged));
  if (short.length === 0) return;
  const unfit = next.members.filter(
    (other, at) => !isChanged(at) && !counts(other, at) && short.some((group) => voters[group].includes(at)),
  );
  const cause =
    unfit.length > 0
      ? `${unfit.map(({ url }) => url).join(" and ")} cannot take part`
      : `${name} has two of their replicas`;
  throw new RefusedError(
    `That would leave ${short.length} groups without a majority, as ${cause}. Nothing was changed.`,
  );
}
