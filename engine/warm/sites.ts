/**
 * Which site holds which part of a warm version that spans sites, and what the version can still lose. As with shards, nothing records
 * the answer: a part's *home* is the site where its shards are. Only a part that has no shards in any site that is staying is given a
 * home by a hash of its group, so the site that holds the XOR varies by group.
 */
import { partOf, partsOf, SITE_PARTS } from "./code/parts.ts";
import { isRecoverable } from "./code/recipe.ts";
import { type Code, codeText } from "./code/reed-solomon.ts";
import { failuresLeft, hostRefusalOf } from "./placement.ts";
import type { ShardCopy, ShardMap, Spot } from "./shard-map.ts";
import type { WarmName } from "./warm-version.ts";

/** The sites that can be homes: those with a host that is not leaving, whether or not it answers. */
type Candidates = readonly string[];

const distinctShards = (copies: readonly ShardCopy[]): number => new Set(copies.map(({ shard }) => shard)).size;

export function copiesOfPart(code: Code, copies: readonly ShardCopy[], part: number): ShardCopy[] {
  return copies.filter(({ shard }) => partOf(code, shard) === part);
}

/**
 * The home of each part. No site is home to two, so with fewer than three sites some part has none. A site with a host that does not
 * answer may hold a part that cannot be seen. The site of which the least can be seen is taken for that part's home, so nothing is
 * copied to replace a site that is down.
 */
export function homesOf(
  version: WarmName & Code,
  copies: readonly ShardCopy[],
  candidates: Candidates,
  unseenShareOf = (_site: string): number => 0,
): (string | undefined)[] {
  const lotOf = (site: string): number => Bun.hash.xxHash32(`${version.group} ${site}`);
  const free = candidates.toSorted((a, b) => unseenShareOf(b) - unseenShareOf(a) || lotOf(a) - lotOf(b));
  const ofParts = partsOf(version).map((part) => copiesOfPart(version, copies, part));
  const claims = ofParts.flatMap((own, part) =>
    free.map((site) => ({ part, site, count: distinctShards(own.filter(({ holder }) => holder.site === site)) })),
  );
  // A part that has no shards to be seen chooses before one whose shards are all in a site that is leaving.
  claims.sort((a, b) => b.count - a.count || Math.sign(ofParts[a.part].length) - Math.sign(ofParts[b.part].length));
  const homes = ofParts.map((): string | undefined => undefined);
  for (const { part, site } of claims) if (homes[part] === undefined && !homes.includes(site)) homes[part] = site;
  return homes;
}

/**
 * The sites whose open spots could take a part of a new version. A lost host has to be rebuilt within its site, so the code must survive
 * the loss of one there, unless the site has only that host. Returns the refusal instead if there are too few such sites.
 */
export function sitesFitFor(map: ShardMap, code: Code, open: readonly Spot[]): string[] | string {
  const hosts = map.holders.list().filter(({ standing }) => standing !== "leaving");
  const refusals = new Map<string, string | undefined>();
  for (const site of map.sites) {
    const count = new Set(open.flatMap(({ holder }) => (holder.site === site ? [holder.id] : []))).size;
    const isSingle = hosts.filter((host) => host.site === site).length === 1;
    if (count === 0)
      refusals.set(
        site,
        `The code ${codeText(code)} needs ${SITE_PARTS} sites, and no host of the site ${site} can take shards.`,
      );
    else refusals.set(site, isSingle ? undefined : hostRefusalOf(code, site, count));
  }
  const fit = map.sites.filter((site) => refusals.get(site) === undefined);
  return fit.length >= SITE_PARTS ? fit : (refusals.values().find(Boolean) ?? `The code needs ${SITE_PARTS} sites.`);
}

/** Whether the valid copies that are left would be enough, whichever site or zone is lost. */
export function outlives(code: Code, valid: readonly ShardCopy[], domain: "site" | "zone"): boolean {
  const names = new Set(valid.map(({ holder }) => holder[domain]));
  return (
    names.size > 0 &&
    names.values().every((name) =>
      isRecoverable(
        code,
        valid.filter(({ holder }) => holder[domain] !== name),
      ),
    )
  );
}

export interface Margins {
  /** How many more shards, and how many more hosts, can surely be lost. Each is -1 if too few shards are left now. */
  shards: number;
  hosts: number;
  /** How many hosts each part can lose and still be rebuilt within its site. It is -1 if a part cannot be now. */
  hostsPerSite: number;
}

/** The stream is lost only when two parts are, so the two weakest decide. Shards outside their part's home are not counted on. */
export function marginsOf(version: WarmName & Code, valid: readonly ShardCopy[]): Margins {
  const homes = homesOf(version, valid, [...new Set(valid.map(({ holder }) => holder.site))]);
  const parts = homes.map((home, part) =>
    copiesOfPart(version, valid, part).filter(({ holder }) => holder.site === home),
  );
  const ofTwoWeakest = (margins: number[]): number => {
    const [weakest, next] = margins.toSorted((a, b) => a - b);
    return isRecoverable(version, valid) ? Math.max(0, weakest + next + 1) : -1;
  };
  const hosts = parts.map((own) => failuresLeft(version, "host", own));
  return {
    shards: ofTwoWeakest(parts.map((own) => Math.max(-1, distinctShards(own) - version.data))),
    hosts: ofTwoWeakest(hosts),
    hostsPerSite: Math.min(...hosts),
  };
}
