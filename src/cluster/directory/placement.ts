/**
 * Decides which members should hold each group, in a cluster with a directory. Each member gets a share of the groups in
 * proportion to its capacity, and a group's replicas are spread over the sites, and then the zones, as far as possible. The planner
 * starts from the current placement, so that few groups move. It only proposes moves, and `advance-moves.ts` carries them out.
 */

import { REPLICAS } from "../../../recovery/peers/peer.ts";
import { type ClusterMap, isStaying, type Move } from "../map/cluster-map.ts";
import { Sites } from "../map/sites.ts";

/** Below this difference in surplus, a move would only swap which of two members is over. */
const WORTH_A_MOVE = 1.001;

export type PlannedMove = Pick<Move, "group" | "from" | "to">;

/** A pseudo-random number from 0 to 1 that is fixed for each pair of a group and a member. It breaks ties. */
export function lotOf(group: number, member: number): number {
  let mixed = Math.imul(group + 1, 0x9e3779b1) ^ Math.imul(member + 1, 0x85ebca6b);
  mixed = Math.imul(mixed ^ (mixed >>> 16), 0x7feb352d);
  mixed = Math.imul(mixed ^ (mixed >>> 15), 0x846ca68b);
  return ((mixed ^ (mixed >>> 16)) >>> 0) / 2 ** 32;
}

/** Divides `total` into shares by weight. What a share would get above its limit goes to the other shares. */
function divide(total: number, weights: readonly number[], limits: readonly number[]): number[] {
  const shares = weights.map(() => 0);
  let [left, leftWeight] = [total, weights.reduce((sum, weight) => sum + weight, 0)];
  for (const at of [...weights.keys()].sort((a, b) => limits[a] / weights[a] - limits[b] / weights[b])) {
    shares[at] = Math.min(limits[at], (left * weights[at]) / leftWeight);
    left -= shares[at];
    leftWeight -= weights[at];
  }
  return shares;
}

/** Plans further moves, starting from the placement that the map will have once its current moves are done. */
export class Planner {
  readonly replicas: number[][];
  /** For each member, how many groups it should hold. */
  readonly shares: number[];
  readonly #map: ClusterMap;
  readonly #staying: number[];
  readonly #held: Set<number>[];
  readonly #sites: Sites;
  readonly #zones: string[];
  readonly #mostPerSite: number;
  readonly #mostPerZone: number;

  constructor(map: ClusterMap) {
    const { members } = map;
    this.#map = map;
    this.#staying = [...members.keys()].filter((member) => isStaying(members[member]));
    this.replicas = map.replicas.map((own) => [...own]);
    this.#held = members.map(() => new Set());
    for (const [group, own] of this.replicas.entries()) for (const member of own) this.#held[member].add(group);
    for (const move of map.moves) this.#apply(move);

    this.#sites = new Sites(map);
    this.#zones = members.map((_, member) => this.#sites.zoneOf(member));
    const zones = [...Map.groupBy(this.#staying, (member) => this.#zones[member]).values()];
    this.#mostPerSite = Math.ceil(REPLICAS / Math.max(1, this.#sites.names.length));
    this.#mostPerZone = Math.ceil(REPLICAS / Math.max(1, zones.length));
    this.shares = this.#sharesOf(zones);
  }

  /** Divides all replicas among the sites, each site's among its zones, and each zone's among its members. */
  #sharesOf(zones: readonly number[][]): number[] {
    const { members, groups } = this.#map;
    const sum = (numbers: number[]): number => numbers.reduce((total, number) => total + number, 0);
    const weightOf = (member: number): number => members[member].capacityBytes || 1;
    const zoneWeightOf = (zone: number[]): number => sum(zone.map(weightOf));
    const zoneLimitOf = (zone: number[]): number => groups * Math.min(zone.length, this.#mostPerZone);
    const sites = [...Map.groupBy(zones, ([member]) => this.#sites.ofMembers[member]).values()];
    const ofSites =
      sites.length === 1
        ? [REPLICAS * groups]
        : divide(
            REPLICAS * groups,
            sites.map((site) => sum(site.map(zoneWeightOf))),
            sites.map((site) => Math.min(groups * this.#mostPerSite, sum(site.map(zoneLimitOf)))),
          );
    const shares = members.map(() => 0);
    for (const [siteAt, site] of sites.entries()) {
      const ofZones = divide(ofSites[siteAt], site.map(zoneWeightOf), site.map(zoneLimitOf));
      for (const [zoneAt, zone] of site.entries()) {
        const limits = zone.map(() => groups);
        for (const [at, share] of divide(ofZones[zoneAt], zone.map(weightOf), limits).entries())
          shares[zone[at]] = share;
      }
    }
    return shares;
  }

  /** Returns the replicas of each group for a new cluster, which must have at least three members. */
  static found(map: ClusterMap): number[][] {
    const planner = new Planner(map);
    for (let group = 0; group < map.groups; group++) {
      planner.replicas.push([]);
      for (let seat = 0; seat < REPLICAS; seat++) {
        const to = (seat === 0 ? map.origin : null) ?? planner.#bestFor(group, -1, () => true);
        planner.#apply({ group, from: -1, to: to as number });
      }
    }
    if (map.origin === null) planner.finish();
    return planner.replicas;
  }

  /** Plans all the moves that are still needed to reach the final placement. */
  finish(balances = true, mayTake = (_member: number): boolean => true): PlannedMove[] {
    const all: PlannedMove[] = [];
    for (let before = -1; before < all.length; ) {
      before = all.length;
      for (const move of this.moves(new Set(), mayTake, balances)) all.push(move);
    }
    return all;
  }

  /**
   * Yields at most one move for each group that is not `busy`, and only to members for which `mayTake` is true. A move counts
   * as done once it is yielded. Rebalancing waits for a member that cannot take a group now, unless `isWilling` is false for
   * it.
   */
  *moves(
    busy: Set<number>,
    mayTake: (member: number) => boolean,
    balances: boolean,
    isWilling = mayTake,
  ): Generator<PlannedMove> {
    for (const [group, own] of this.replicas.entries())
      for (const from of busy.has(group) ? [] : this.#misplacedIn(own, balances)) {
        const to = this.#bestFor(group, from, mayTake);
        if (to === undefined) continue;
        yield this.#apply({ group, from, to }, busy);
        break;
      }
    const takers = new Set(balances ? this.#staying.filter(isWilling) : []);
    while (takers.size > 0) {
      const ranked = this.#staying.toSorted((a, b) => this.#surplusOf(b) - this.#surplusOf(a));
      const to = ranked.findLast((member) => takers.has(member)) as number;
      const move = this.#evening(ranked, to, busy);
      // Wait for the member that is furthest below its share, or groups would move twice.
      if (move && !mayTake(to)) return;
      if (move) yield this.#apply(move, busy);
      else takers.delete(to);
    }
  }

  #evening(fullestFirst: readonly number[], to: number, busy: Set<number>): PlannedMove | undefined {
    for (const from of fullestFirst) {
      if (this.#surplusOf(from) - this.#surplusOf(to) < WORTH_A_MOVE) break;
      let best: number | undefined;
      for (const group of this.#held[from])
        if (
          !busy.has(group) &&
          this.#fits(group, from, to) &&
          (best === undefined || lotOf(group, to) < lotOf(best, to))
        )
          best = group;
      if (best !== undefined) return { group: best, from, to };
    }
    return undefined;
  }

  /** The replicas that should move, the most urgent first. */
  #misplacedIn(own: readonly number[], mindsSpread: boolean): number[] {
    const { members } = this.#map;
    const leaving = own.filter((member) => !isStaying(members[member]));
    // A member that has failed is replaced first.
    if (leaving.length > 0) return leaving.sort((a, b) => Number(!members[a].fault) - Number(!members[b].fault));
    if (!mindsSpread) return [];
    const crowdedIn = (places: readonly string[], most: number): number[] =>
      own
        .filter((member) => own.filter((other) => places[other] === places[member]).length > most)
        .sort((a, b) => this.#surplusOf(b) - this.#surplusOf(a));
    return [...crowdedIn(this.#zones, this.#mostPerZone), ...crowdedIn(this.#sites.ofMembers, this.#mostPerSite)];
  }

  /** Picks the least full member that can take the group. `lotOf` breaks near ties, so that no two members share most groups. */
  #bestFor(group: number, from: number, mayTake: (member: number) => boolean): number | undefined {
    let [best, bestFill]: [number | undefined, number] = [undefined, Number.POSITIVE_INFINITY];
    for (const member of this.#staying) {
      const fill = (this.#held[member].size + lotOf(group, member)) / this.shares[member];
      if (fill < bestFill && this.#fits(group, from, member) && mayTake(member)) [best, bestFill] = [member, fill];
    }
    return best;
  }

  #fits(group: number, from: number, to: number): boolean {
    const { members } = this.#map;
    const own = this.replicas[group];
    const neighboursIn = (places: readonly string[]): number =>
      own.filter((member) => member !== from && places[member] === places[to] && isStaying(members[member])).length;
    return (
      !own.includes(to) &&
      neighboursIn(this.#zones) < this.#mostPerZone &&
      neighboursIn(this.#sites.ofMembers) < this.#mostPerSite &&
      this.#sites.keepsSpread(own, { from, to })
    );
  }

  #surplusOf(member: number): number {
    return this.#held[member].size - this.shares[member];
  }

  #apply(move: PlannedMove, busy?: Set<number>): PlannedMove {
    const { group, from, to } = move;
    this.replicas[group] = [...this.replicas[group].filter((member) => member !== from), to];
    this.#held[from]?.delete(group);
    this.#held[to].add(group);
    busy?.add(group);
    return move;
  }
}
