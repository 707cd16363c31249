/** What `status` finds wrong with the sites. A site that is down is one cause, in place of one for each of its hosts. */

import { REPLICAS } from "../../../recovery/peers/peer.ts";
import type { Trouble } from "../../background/trouble.ts";
import { type ClusterMap, isKept, MAJORITY, type MemberEntry } from "../map/cluster-map.ts";
import { Sites } from "../map/sites.ts";
import type { SiteSummary } from "./site-status.ts";

const GAIN_SITES = "restart each host in turn with --etcd in place of --peers, and with its --site";

/** `halved` is how many warm versions lack exactly one part. */
export function siteCauses(map: ClusterMap, summaries: readonly SiteSummary[], halved: number): Trouble[] {
  const down = summaries.filter(({ state }) => state === "down");
  return [...down.map((site) => outageOf(map, site, halved)), ...crowding(map), ...mixture(map)];
}

function outageOf(map: ClusterMap, { name, hosts, groups, leaving }: SiteSummary, halved: number): Trouble {
  const copies = `Groups that lack their copy there: ${groups}.`;
  if (leaving)
    return {
      problem: `The site ${name} is down, and has been given up. ${copies}`,
      next: `Keep the other hosts running, and the disks of ${name} if it has any, until hayloft cluster show no longer lists it.`,
    };
  const sites = new Sites(map);
  const others = sites.names.filter((other) => other !== name).flatMap((other) => sites.stayingIn(other));
  // A group cannot move without a majority of its replicas.
  const canMove = map.replicas.every((own) => own.filter((at) => sites.ofMembers[at] !== name).length >= MAJORITY);
  const replace =
    map.epoch > 0 && others.length >= REPLICAS && canMove
      ? `start the hosts of a new site, and run hayloft cluster remove --site ${name}`
      : "start empty hosts with their URLs";
  const parts = halved > 0 ? ` Warm versions that lack a part: ${halved}.` : "";
  return {
    problem: `The site ${name} is down, with ${hosts === 1 ? "its only host" : `all ${hosts} hosts`}. ${copies}${parts}`,
    next: `Start the hosts of ${name}. Nothing is copied to replace them meanwhile. If they are gone for good: ${replace}`,
  };
}

function crowding(map: ClusterMap): Trouble[] {
  const sites = new Sites(map);
  const { length } = sites.crowdedGroups();
  const next = `They move by themselves while every member is healthy and each site has room. hayloft cluster show follows the moves.`;
  return length > 0 ? [{ problem: `Groups that are on fewer than ${sites.perGroup} sites: ${length}.`, next }] : [];
}

function mixture(map: ClusterMap): Trouble[] {
  const kept = map.members.filter(isKept);
  const without = kept.filter(({ site }) => site === undefined).map(({ url }) => url);
  if (without.length === 0 || without.length === kept.length) return [];
  return [
    {
      problem: `Sites have no effect until every member has one, and these have none: ${without.join(", ")}.`,
      next: map.epoch > 0 ? "Restart them with --site." : `To change that, ${GAIN_SITES}.`,
      severity: "notice",
    },
  ];
}

/** With `--peers`, a member keeps the site that it had at the founding, whichever it is `given` later. */
export function ignoredSiteOf({ site }: MemberEntry, given: string | undefined): Trouble | undefined {
  if (given === undefined || given === site) return undefined;
  return {
    problem: `--site ${given} has no effect, because --peers fixes the sites at the founding, when this host had ${site ? `the site ${site}` : "none"}.`,
    next: `To gain or change sites, ${GAIN_SITES}. Otherwise take --site away.`,
  };
}
