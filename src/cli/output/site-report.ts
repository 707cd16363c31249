/** How `status` and `cluster show` print sites, and the places of members. */

import type { SiteSummary } from "../../cluster/status/site-status.ts";
import { counted } from "../settings/values.ts";

interface Placed {
  url: string;
  site?: string | null;
  zone: string | null;
}

export function siteCells({ name, state, leaving, hosts, hosts_up: up, groups }: SiteSummary): string[] {
  return [
    name,
    state === "up" ? state : state.toUpperCase(),
    leaving ? "given up" : "",
    state === "partly up" ? `${up} of ${hosts} hosts` : counted(hosts, "host"),
    counted(groups, "group"),
  ];
}

/** Such as "in north/rack1". Empty for a member with neither a site nor a zone. */
export function placeText({ url, site, zone }: Placed): string {
  const names = [site, zone !== url && zone].filter(Boolean);
  return names.length > 0 ? `in ${names.join("/")}` : "";
}

/** Puts the members of each site together, and otherwise keeps their order. */
export function bySite<Member extends Placed>(members: readonly Member[]): Member[] {
  return members.toSorted((a, b) => (a.site ?? "").localeCompare(b.site ?? ""));
}
