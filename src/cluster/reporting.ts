/** What a host says about its cluster: whether it can serve, and its `status`, even while it is stopped or has not joined. */

import type { ClusterOptions, Joiner } from "./joiner.ts";
import type { Member } from "./member.ts";
import { BRING_UP } from "./status/causes.ts";
import { type ClusterStatus, clusterStatusOf, savedMembersOf, strangerStatusOf } from "./status/cluster-status.ts";

/**
 * Why this host cannot serve blobs, or undefined if it can. A few groups without a majority are not a reason, because they
 * affect every host alike, and a load balancer would be left with no host at all.
 */
export function whyNotServing(member: Member | undefined): string | undefined {
  if (!member) return "This host has not joined its cluster.";
  const { membership, antiEntropy } = member;
  if (!membership.inUse.includes(membership.self)) return "This host has been removed from its cluster.";
  const counts = (group: number) => (at: number) =>
    at === membership.self
      ? membership.isFilled(group)
      : member.isUp(at) && antiEntropy.summaries[at]?.get(group)?.isFilled === true;
  const isServed = ({ number }: { number: number }): boolean => membership.replicaSets.isQuorum(number, counts(number));
  return member.store.groups.some(isServed) ? undefined : "This host reaches no majority of any group's replicas.";
}

export async function statusOf(joiner: Joiner, { peers, isServing }: ClusterOptions): Promise<ClusterStatus> {
  const { member } = joiner;
  const directory = joiner.directorySync?.status(member?.membership.map.epoch ?? 0);
  if (member && isServing) return { ...(await clusterStatusOf(member)), directory };
  if (member) {
    const problem = "This member is stopped, and has not asked the others.";
    const troubles = [{ problem, next: "Start it, or ask a running member with --server." }];
    return { members: savedMembersOf(member), groups: [], directory, troubles };
  }
  const members = peers.map((url) =>
    strangerStatusOf(
      url,
      joiner.strangers.find((other) => other.url === url),
    ),
  );
  return {
    members,
    groups: [],
    directory,
    troubles: [{ problem: joiner.whyNotJoined(), next: BRING_UP, severity: "failing" }],
  };
}
