export const REPLICAS = 3;
export const MAJORITY = 2;

/** Who the members are. It is fixed when the cluster is founded, and the same on every host. */
export interface ClusterMap {
  id: string;
  /** Sorted by URL. A member is known by its place here. */
  members: { url: string; zone: string }[];
  /** The member that brought data along, or null. It holds every group. */
  origin: number | null;
  /** Its `holdings` at the founding. With any others, it has lived on alone, and is foreign. */
  originHoldings: string | null;
  /** The tags of the stores that founded an empty cluster, and so lacked nothing. Any other has to be filled first. */
  founders: string[];
}

/**
 * The members that hold a group, its lead first. Each group ranks the members by a hash of its own, and takes the best
 * ones in different zones, as far as there are zones.
 */
export function replicasOf({ members, origin }: ClusterMap, group: number): number[] {
  const scores = members.map(({ url }) => Bun.SHA256.hash(`${group} ${url}`, "hex"));
  const ranked = members.map((_, index) => index).sort((a, b) => (scores[a] < scores[b] ? -1 : 1));
  const chosen = new Set(origin === null ? [] : [origin]);
  const isNewZone = (index: number): boolean =>
    [...chosen].every((other) => members[other].zone !== members[index].zone);
  for (const index of ranked) if (chosen.size < REPLICAS && isNewZone(index)) chosen.add(index);
  for (const index of ranked) if (chosen.size < REPLICAS) chosen.add(index);
  return ranked.filter((index) => chosen.has(index));
}
