/**
 * Decides which shards of a warm version have to be rebuilt, moved or dropped. Each part is planned by itself: a plain version's one
 * part over all hosts, and each part of a version that spans sites over the hosts of its home.
 */

import { columnOf, partOf, partsOf, shardAt, shardsOf } from "../../engine/warm/code/parts.ts";
import { obtainableFrom } from "../../engine/warm/code/recipe.ts";
import { columnsOf } from "../../engine/warm/code/reed-solomon.ts";
import { shardBytesOf } from "../../engine/warm/files/shard-file.ts";
import { isSamePlace, Layout, mayDrop, openSpots } from "../../engine/warm/placement.ts";
import type { ShardCopy, ShardMap, Spot } from "../../engine/warm/shard-map.ts";
import { copiesOfPart, homesOf } from "../../engine/warm/sites.ts";
import type { WarmVersion } from "../../engine/warm/warm-version.ts";

export interface Target {
  shard: number;
  spot: Spot;
  isRebuilt: boolean;
}

export interface ShardPlan {
  targets: Target[];
  /** The existing copies that the planned layout does not use. */
  surplus: ShardCopy[];
  /** The surplus copies that are dropped once the targets are committed. */
  spare: ShardCopy[];
}

type KeptShard = Pick<ShardCopy, "holder" | "disk" | "shard">;

/** A missing shard is not rebuilt while it may be on a host or disk that has been away for less than `waitMs`. */
export function planShards(map: ShardMap, version: WarmVersion, waitMs: number): ShardPlan {
  const copies = map.copiesOf(version);
  const obtainable = obtainableFrom(
    version,
    copies.map(({ shard }) => shard),
  );
  const homes = version.spansSites ? homesOf(version, copies, map.sites, (site) => map.unseenShareOf(site)) : [];
  const [targets, kept]: [Target[], KeptShard[]] = [[], []];
  for (const part of partsOf(version)) {
    const own = copiesOfPart(version, copies, part);
    const mayRebuild = columnsOf(version).every((column) => obtainable.has(shardAt(version, part, column)));
    const spots = mayRebuild ? layOut(map, version, own, homes[part], waitMs) : undefined;
    if (!spots) kept.push(...own);
    for (const [column, spot] of spots?.entries() ?? []) {
      const shard = shardAt(version, part, column);
      const valid = own.filter((copy) => copy.shard === shard && !copy.isDamaged);
      if (!spot) kept.push(...valid);
      else kept.push({ ...spot, shard });
      if (spot && !valid.some((copy) => isSamePlace(copy, spot)))
        targets.push({ shard, spot, isRebuilt: valid.length === 0 });
    }
  }
  const surplus = copies.filter((copy) => !kept.some((each) => each.shard === copy.shard && isSamePlace(each, copy)));
  // A host that is leaving does not promise to keep its copy, so no drop can rely on it.
  const staysElsewhere = ({ shard }: ShardCopy): boolean =>
    kept.some((each) => each.shard === shard && each.holder.standing !== "leaving");
  const spare = surplus.filter((copy) => staysElsewhere(copy) && mayDropCopy(map, version, copy, kept));
  return { targets, surplus, spare };
}

/** The code by which shards are spread in a site. The loss of a site's only host is the loss of that site, which the other parts make up for. */
function spreadIn(map: ShardMap, version: WarmVersion, site: string | undefined): WarmVersion {
  const staying = map.holders.list().filter((holder) => holder.site === site && holder.standing !== "leaving");
  return staying.length === 1 ? { ...version, data: 0, parity: version.data + version.parity } : version;
}

/** The best spot for each column of one part. Undefined if the part needs a home and has none. */
function layOut(
  map: ShardMap,
  version: WarmVersion,
  copies: readonly ShardCopy[],
  home: string | undefined,
  waitMs: number,
): (Spot | undefined)[] | undefined {
  if (version.spansSites && home === undefined) return undefined;
  const spots = map.spots().filter(({ holder }) => home === undefined || holder.site === home);
  const open = openSpots(spots, shardBytesOf(version));
  const layout = new Layout(spreadIn(map, version, home), map.holders.domain, map.zoneCountIn(home));
  const columns = columnsOf(version);
  const ofColumns = columns.map((column) => copies.filter(({ shard }) => columnOf(version, shard) === column));
  const validSpots = ofColumns.map((own) =>
    spots.filter((spot) => own.some((copy) => !copy.isDamaged && isSamePlace(copy, spot))),
  );
  // Shards with one copy are placed first, so that a shard with two copies keeps the better placed one.
  for (const column of columns.toSorted((a, b) => validSpots[a].length - validSpots[b].length))
    layout.place(column, validSpots[column]);
  const before = [...layout.spots];

  const isWaiting = map.awaited(waitMs, home).length > 0;
  for (const column of columns)
    if (!before[column] && (ofColumns[column].length > 0 || !isWaiting)) layout.place(column, open);
  const mayMove = (column: number): boolean => !isWaiting || layout.spots[column]?.holder.standing === "leaving";
  for (let isBetter = true; isBetter; )
    isBetter = columns.filter((column) => mayMove(column) && layout.move(column, open)).length > 0;
  keepInPlace(before, layout.spots);
  return layout.spots;
}

/**
 * Shards are interchangeable, so this swaps targets in `after` to keep a shard from leaving a spot that another would move to.
 */
function keepInPlace(before: readonly (Spot | undefined)[], after: (Spot | undefined)[]): void {
  for (const [shard, spot] of before.entries()) {
    const other =
      spot && after[shard] !== spot ? after.findIndex((each, at) => each === spot && before[at] !== spot) : -1;
    if (other >= 0) [after[shard], after[other]] = [spot, after[shard]];
  }
}

/**
 * `mayDrop`, for a version of any kind. Within a site, it is enough that the copy's own part is whole there. A copy whose shard is kept
 * only in another site goes once every part is whole and has a site to itself, because a part that cannot be seen may be in that one.
 */
export function mayDropCopy(map: ShardMap, version: WarmVersion, copy: ShardCopy, kept: readonly KeptShard[]): boolean {
  const { domain } = map.holders;
  if (!version.spansSites) return mayDrop(version, domain, copy, kept, map.zoneCount);
  const inColumns = <Own extends KeptShard>(own: Own): Own => ({ ...own, shard: columnOf(version, own.shard) });
  const part = partOf(version, copy.shard);
  const ofPart = kept.filter(({ shard }) => partOf(version, shard) === part);
  const site = copy.isDamaged ? undefined : ofPart.find(({ shard }) => shard === copy.shard)?.holder.site;
  if (site !== undefined && site !== copy.holder.site) {
    const isWhole = shardsOf(version).every((number) => kept.some(({ shard }) => shard === number));
    if (!isWhole || kept.some(({ shard, holder }) => holder.site === site && partOf(version, shard) !== part))
      return false;
  }
  const there = ofPart.filter(({ holder }) => site === undefined || holder.site === site);
  const code = spreadIn(map, version, site);
  return mayDrop(code, domain, inColumns(copy), there.map(inColumns), map.zoneCountIn(site));
}
