/**
 * When etcd loses its data or is restored, an outdated map can be changed a second time, so that the map forks into two
 * branches. Hosts on different branches refuse each other's messages, and this file picks the branch that all of them take.
 *
 * A group's replicas change only with a majority of the old ones, so at most one branch has moved any group, and every
 * acknowledged write is on a majority of that branch's replicas. That branch prevails. If no group's replicas differ, either
 * branch would do.
 *
 * A store at a new address may be an old copy, and cannot prove otherwise while the map is forked. It therefore counts only if
 * the other branch's replicas have yielded, by leaving that branch or by losing the group. A majority of them is enough if that
 * branch has not changed the group since the fork. Otherwise it may be the one that has moved the group, and all must yield.
 */

import { type ClusterMap, follows, isStaying, MAJORITY, sharedMembersOf, tagAt } from "../map/cluster-map.ts";
import { type Hello, placeOf } from "../membership/hello.ts";

/** Returns the branch that prevails, or undefined if `hellos` do not show that yet. `hellos` must include this host's own. */
export function prevailing(own: ClusterMap, stored: ClusterMap, hellos: readonly Hello[]): ClusterMap | undefined {
  const supportersOf = (branch: ClusterMap, rival: ClusterMap): Hello[] =>
    hellos.filter(({ map }) => map && (follows(map, branch) || (follows(branch, map) && !follows(rival, map))));
  const [ours, theirs] = [supportersOf(own, stored), supportersOf(stored, own)];
  const moved = [...own.replicas.keys()].filter(
    (group) => !own.replicas[group].every((member) => stored.replicas[group]?.includes(member)),
  );
  const shared = sharedMembersOf(own, stored);
  const holdsAll = (branch: ClusterMap, supporters: readonly Hello[], rival: ClusterMap): boolean =>
    moved.every((group) => {
      const isFilled = (hello: Hello): boolean => !hello.unfilled?.includes(group);
      // A host that has lost its disk takes whichever map it is given, so it speaks for no branch.
      const isIntact = (hello: Hello): boolean => isFilled(hello) || hello.moved?.includes(group) === true;
      const hasMajority = (counts: (hello: Hello) => boolean): boolean =>
        (branch.replicas[group] ?? []).filter((member) =>
          supporters.some((hello) => placeOf(hello) === member && counts(hello)),
        ).length >= MAJORITY;
      const hasYielded = (member: number): boolean => {
        const answers = hellos.filter((hello) => placeOf(hello) === member);
        return (
          member < shared &&
          answers.length > 0 &&
          answers.every((hello) => supporters.includes(hello) || !isIntact(hello))
        );
      };
      const rivals = rival.replicas[group] ?? [];
      const needed = isUnchangedSinceFork(rival, branch, group) ? MAJORITY : rivals.length;
      return hasMajority(isFilled) || (hasMajority(isIntact) && rivals.filter(hasYielded).length >= needed);
    });
  if (moved.length > 0) return holdsAll(own, ours, stored) ? own : holdsAll(stored, theirs, own) ? stored : undefined;
  if (theirs.length >= ours.length) return stored;
  return 2 * ours.length > own.members.filter(isStaying).length || 2 * hellos.length > own.members.length
    ? own
    : undefined;
}

/** Whether the map's last change of the group is known to be part of the other map's history too. */
function isUnchangedSinceFork(map: ClusterMap, other: ClusterMap, group: number): boolean {
  const epoch = map.since[group];
  const tag = tagAt(map, epoch);
  return epoch === 0 || (tag !== undefined && tag === tagAt(other, epoch));
}
