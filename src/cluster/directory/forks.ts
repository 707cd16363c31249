/**
 * When etcd loses its data or is restored, an outdated map can be changed a second time, so that the map forks into two
 * branches. Hosts on different branches refuse each other's messages, and this file picks the branch that all of them take.
 *
 * A group's replicas change only with a majority of the old ones, so at most one branch has moved any group, and every
 * acknowledged write is on a majority of that branch's replicas. That branch prevails. If no group's replicas differ, either
 * branch would do.
 */

import { type ClusterMap, follows, isStaying, MAJORITY } from "../map/cluster-map.ts";
import { type Hello, placeOf } from "../membership/hello.ts";

/** Returns the branch that prevails, or undefined if `hellos` do not show that yet. `hellos` must include this host's own. */
export function prevailing(own: ClusterMap, stored: ClusterMap, hellos: readonly Hello[]): ClusterMap | undefined {
  const supportersOf = (branch: ClusterMap, rival: ClusterMap): Hello[] =>
    hellos.filter(({ map }) => map && (follows(map, branch) || (follows(branch, map) && !follows(rival, map))));
  const [ours, theirs] = [supportersOf(own, stored), supportersOf(stored, own)];
  const moved = [...own.replicas.keys()].filter(
    (group) => !own.replicas[group].every((member) => stored.replicas[group]?.includes(member)),
  );
  // A host that has lost its disk takes whichever map it is given, so it speaks for a group only once it is filled.
  const holdsAll = (branch: ClusterMap, supporters: readonly Hello[]): boolean =>
    moved.every((group) => {
      const isThere = (member: number): boolean =>
        supporters.some((hello) => placeOf(hello) === member && !hello.unfilled?.includes(group));
      return (branch.replicas[group] ?? []).filter(isThere).length >= MAJORITY;
    });
  if (moved.length > 0) return holdsAll(own, ours) ? own : holdsAll(stored, theirs) ? stored : undefined;
  if (theirs.length >= ours.length) return stored;
  return 2 * ours.length > own.members.filter(isStaying).length || 2 * hellos.length > own.members.length
    ? own
    : undefined;
}
