/**
 * What follows from the sites in a map: which there are, and over how many of them a group is spread. While sites are not in effect
 * there are none, and every group is spread as far as it can be.
 */

import { REPLICAS } from "../../../recovery/peers/peer.ts";
import { type ClusterMap, isKept, isStaying, type Move, sitesOf } from "./cluster-map.ts";

export class Sites {
  /** The site of each member, by its place. It is empty for a member that has none. */
  readonly ofMembers: readonly string[];
  /** The sites that have a host which the operator means to keep, whether or not it answers. */
  readonly names: readonly string[];
  readonly #map: ClusterMap;

  constructor(map: ClusterMap) {
    this.#map = map;
    this.ofMembers = sitesOf(map);
    this.names = [...new Set(this.ofMembers.filter((site, at) => site !== "" && isKept(map.members[at])))].sort();
  }

  /** The sites that still have a member, including those that are being given up. */
  get listed(): string[] {
    const { members } = this.#map;
    return [...new Set(this.ofMembers.filter((site, at) => site !== "" && members[at].role !== "removed"))].sort();
  }

  /** Over how many sites each group should be spread. */
  get perGroup(): number {
    return Math.min(REPLICAS, this.names.length);
  }

  /** The members of a site that have not been removed. */
  membersOf(site: string): number[] {
    const { members } = this.#map;
    return [...members.keys()].filter((at) => this.ofMembers[at] === site && members[at].role !== "removed");
  }

  stayingIn(site: string): number[] {
    return this.membersOf(site).filter((member) => isStaying(this.#map.members[member]));
  }

  /** A name for the member's zone that no zone of another site has. */
  zoneOf(member: number): string {
    return `${this.ofMembers[member]}\n${this.#map.members[member].zone}`;
  }

  /** In how many sites the members are. */
  spreadOf(members: readonly number[]): number {
    return new Set(members.flatMap((member) => this.ofMembers[member] || [])).size;
  }

  /** The groups that are on fewer sites than they could be. */
  crowdedGroups(): number[] {
    const { replicas } = this.#map;
    return this.perGroup < 2 ? [] : [...replicas.keys()].filter((at) => this.spreadOf(replicas[at]) < this.perGroup);
  }

  /** Whether a move leaves these replicas on as many sites as before. Only a site that the operator gives up may be lost. */
  keepsSpread(replicas: readonly number[], { from, to }: Pick<Move, "from" | "to">): boolean {
    if (this.perGroup < 2 || this.ofMembers[from] === this.ofMembers[to]) return true;
    const after = replicas.map((member) => (member === from ? to : member));
    const isInKeptSite = (member: number): boolean => this.names.includes(this.ofMembers[member]);
    return (
      this.spreadOf(after) >= Math.min(this.perGroup, this.spreadOf(replicas)) &&
      this.spreadOf(after.filter(isInKeptSite)) >= this.spreadOf(replicas.filter(isInKeptSite))
    );
  }
}
