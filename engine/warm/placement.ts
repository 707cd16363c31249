/**
 * Decides where the shards of one Reed-Solomon code belong: those of a plain warm version, or of one part within its site.
 * They are spread over zones, then over hosts, then over disks, and among equal
 * disks in proportion to capacity. The aim is that no failure domain, which is a host in a cluster and a disk otherwise, has
 * more shards than the code can lose. A code that cannot meet that aim is refused. Ties are broken by a hash of the warm
 * version and the disk, so the same disks always give the same choice.
 */
import { type Code, codeText, columnsOf, DEFAULT_CODE } from "./code/reed-solomon.ts";
import type { Holders, ShardMap, Spot } from "./shard-map.ts";
import type { WarmName } from "./warm-version.ts";

type Domain = Holders["domain"];
type Place = Pick<Spot, "holder" | "disk">;
type PlacedShard = Place & { shard: number; isDamaged?: boolean };

const SUGGESTIONS: Code[] = [DEFAULT_CODE, { data: 4, parity: 2 }, { data: 2, parity: 2 }];

/** How many zones, hosts or disks the code needs in order to survive the loss of one of them. */
export function domainsFor({ data, parity }: Code): number {
  return Math.ceil((data + parity) / parity);
}

/** Why the code cannot be used on that many zones, hosts or disks, if it cannot. */
export function refusalOf(code: Code, domain: Domain | "zone" | "site", count: number): string | undefined {
  const needed = domainsFor(code);
  if (needed <= count) return undefined;
  const other = SUGGESTIONS.find((each) => domainsFor(each) <= count);
  const remedy = other
    ? `Use --warm-code ${codeText(other)}, or add ${domain}s.`
    : `Every code needs at least 2 ${domain}s.`;
  return `The code ${codeText(code)} needs ${needed} ${domain}s to survive the loss of one, and ${count} can take shards. ${remedy}`;
}

/** Why the code cannot be used within a site in which that many hosts can take shards, if it cannot. */
export function hostRefusalOf(code: Code, site: string, count: number): string | undefined {
  return refusalOf(code, "host", count)?.replace(" can take shards", ` can take shards in the site ${site}`);
}

/**
 * Why a plain version cannot have the code on the spots that have room for a shard, if it cannot. Three copies in several zones outlive any one of
 * them, so the shards that replace them have to as well.
 */
export function plainRefusalOn(map: ShardMap, code: Code, shardBytes = 1): string | undefined {
  const spots = openSpots(map.spots(), shardBytes);
  const { domain } = map.holders;
  const zones = new Set(spots.map(({ holder }) => holder.zone)).size;
  return (
    (map.hasZones ? refusalOf(code, map.sites.length > 1 ? "site" : "zone", zones) : undefined) ??
    refusalOf(code, domain, new Set(spots.map((spot) => domainOf(domain, spot))).size)
  );
}

function domainOf(domain: Domain, { holder, disk }: Place): string {
  return domain === "host" ? holder.id : String(disk);
}

export function isSamePlace(a: Place, b: Place): boolean {
  return a.holder.id === b.holder.id && a.disk === b.disk;
}

/** How many hosts or disks can fail, the worst first, before too few shards are left. -1 if there are too few now. */
export function failuresLeft({ data }: Code, domain: Domain, copies: readonly PlacedShard[]): number {
  const distinct = [...new Map(copies.map((copy) => [copy.shard, copy])).values()];
  const counts = Array.from(Map.groupBy(distinct, (copy) => domainOf(domain, copy)).values(), (own) => own.length).sort(
    (a, b) => b - a,
  );
  let failures = -1;
  for (let left = distinct.length; left >= data; left -= counts[failures]) failures++;
  return failures;
}

/** With a shard at `place` beside the `others`, how many more its host or disk has than the code can lose. */
function excessOf({ parity }: Code, domain: Domain, place: Place, others: readonly Place[]): number {
  return Math.max(0, others.filter((other) => domainOf(domain, other) === domainOf(domain, place)).length + 1 - parity);
}

/**
 * With a shard at that place beside the `others`, how many shards too many its zone has. If there are too few zones for the
 * code to survive the loss of one, the limit is an even spread.
 */
function zoneExcessOf({ data, parity }: Code, zones: number, { holder }: Place, others: readonly Place[]): number {
  const limit = Math.max(parity, Math.ceil((data + parity) / Math.max(1, zones)));
  return Math.max(0, others.filter((other) => other.holder.zone === holder.zone).length + 1 - limit);
}

/**
 * Whether a copy of a shard may be removed. A damaged copy may go if its shard is among those `kept`. A valid copy may go only
 * if the kept copies include every shard, and have this shard in a place whose loss is no worse for the code.
 */
export function mayDrop(
  code: Code,
  domain: Domain,
  copy: PlacedShard,
  kept: readonly PlacedShard[],
  zones = 1,
): boolean {
  const has = (number: number): boolean => kept.some(({ shard }) => shard === number);
  if (copy.isDamaged) return has(copy.shard);
  const others = kept.filter(({ shard }) => shard !== copy.shard);
  const isAsSafe = (place: Place): boolean =>
    (domainOf(domain, place) === domainOf(domain, copy) || excessOf(code, domain, place, others) === 0) &&
    (place.holder.zone === copy.holder.zone || zoneExcessOf(code, zones, place, others) === 0);
  return columnsOf(code).every(has) && kept.some((other) => other.shard === copy.shard && isAsSafe(other));
}

/** One warm version's shards, as they are given their spots. */
export class Layout {
  /** The spot of each shard, by the shard's number. */
  readonly spots: (Spot | undefined)[];
  readonly #version: WarmName & Code;
  readonly #domain: Domain;
  readonly #zones: number;

  constructor(version: WarmName & Code, domain: Domain, zones = 1) {
    this.#zones = zones;
    this.#version = version;
    this.#domain = domain;
    this.spots = columnsOf(version).map(() => undefined);
  }

  /** Gives the shard the best spot among the candidates and its current one. Returns whether its spot has changed. */
  place(shard: number, candidates: readonly Spot[]): boolean {
    const before = this.spots[shard];
    const others = this.#othersOf(shard);
    let best = before && { spot: before, cost: this.#costOf(before, others) };
    for (const spot of candidates) {
      const cost = this.#costOf(spot, others);
      const differsAt = cost.findIndex((value, at) => value !== best?.cost[at]);
      if (!best || cost[differsAt] < best.cost[differsAt]) best = { spot, cost };
    }
    this.spots[shard] = best?.spot;
    return best?.spot !== before;
  }

  /** Like `place`, for a shard that can stay where it is: no zone, host or disk gets more than the code can lose. */
  move(shard: number, candidates: readonly Spot[]): boolean {
    const others = this.#othersOf(shard);
    return this.place(
      shard,
      candidates.filter(
        (spot) =>
          excessOf(this.#version, this.#domain, spot, others) === 0 &&
          (spot.holder.zone === this.spots[shard]?.holder.zone ||
            zoneExcessOf(this.#version, this.#zones, spot, others) === 0),
      ),
    );
  }

  #othersOf(shard: number): Spot[] {
    return this.spots.filter((spot, at): spot is Spot => spot !== undefined && at !== shard);
  }

  /**
   * The cost of a spot, as numbers that are compared in order. The last is a weighted hash of the warm version and the disk
   * (rendezvous hashing), so a new disk wins its share of the shards.
   */
  #costOf(spot: Spot, others: readonly Spot[]): number[] {
    const { holder, disk, capacityBytes } = spot;
    const { id, group } = this.#version;
    const count = (isAlike: (other: Spot) => boolean): number => others.filter(isAlike).length;
    const lot = (Bun.hash.xxHash32(`${id} ${group} ${holder.id} ${disk}`) + 1) / (2 ** 32 + 1);
    return [
      excessOf(this.#version, this.#domain, spot, others),
      Number(holder.standing === "leaving"),
      count((other) => other.holder.zone === holder.zone),
      count((other) => other.holder.id === holder.id),
      count((other) => isSamePlace(other, spot)),
      -Math.log(lot) / Math.max(1, capacityBytes),
    ];
  }
}

export function openSpots(spots: readonly Spot[], neededBytes: number): Spot[] {
  return spots.filter(({ holder, roomBytes }) => holder.standing === "open" && roomBytes >= neededBytes);
}
