/** Decides whether a code may be used for a new warm version on the hosts as they are now, and where each of its shards goes. */
import { CoolingError } from "../../errors.ts";
import { shardsOfPart } from "../code/parts.ts";
import type { Code } from "../code/reed-solomon.ts";
import { Layout, openSpots, plainRefusalOn } from "../placement.ts";
import type { ShardMap, Spot } from "../shard-map.ts";
import { homesOf, sitesFitFor } from "../sites.ts";
import type { WarmName } from "../warm-version.ts";

/** Why the code cannot be used on the spots that have room for a shard, if it cannot. */
export function refusalOn(map: ShardMap, code: Code, shardBytes = 1): string | undefined {
  if (!code.spansSites) return plainRefusalOn(map, code, shardBytes);
  if (!map.holders.maySpanSites) return "Coding across three sites needs format 2. Run hayloft upgrade.";
  const fit = sitesFitFor(map, code, openSpots(map.spots(), shardBytes));
  return typeof fit === "string" ? fit : undefined;
}

/** Asks the hosts, and throws unless the code would survive the loss of one site, zone, host or disk on them. */
export async function checkCode(map: ShardMap, code: Code, shardBytes = 1): Promise<void> {
  await map.refresh();
  const refusal = refusalOn(map, code, shardBytes);
  if (refusal) throw new CoolingError(refusal);
}

/** The spot of each shard of a new version. Call `checkCode` first. */
export function spotsOfNew(map: ShardMap, version: WarmName & Code, shardBytes: number): Spot[] {
  const open = openSpots(map.spots(), shardBytes);
  const homes = version.spansSites ? homesOf(version, [], sitesFitFor(map, version, open) as string[]) : [undefined];
  return homes.flatMap((home, part) => {
    const layout = new Layout(version, map.holders.domain, map.zoneCountIn(home));
    const own = open.filter(({ holder }) => home === undefined || holder.site === home);
    for (const column of shardsOfPart(version, part).keys()) layout.place(column, own);
    return layout.spots as Spot[];
  });
}
