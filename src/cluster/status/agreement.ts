/** How the replicas of one group compare, by the summaries that they have just given. */
import type { GroupSummary } from "../../../recovery/peers/peer.ts";
import type { Summaries } from "../catch-up/anti-entropy.ts";
import type { Membership } from "../membership/membership.ts";

/**
 * A "lagging" replica has lost nothing and catches up by itself. A "refilling" or "damaged" one has lost some or all of its
 * copy.
 */
export type ReplicaState = "ok" | "lagging" | "refilling" | "damaged" | "unreachable";

export interface ReplicaStatus {
  url: string;
  state: ReplicaState;
  version: string | null;
  hot_needles: number | null;
}

export interface GroupAgreement {
  /** All three replicas hold the same needles. */
  agree: boolean;
  /** The state of the group's worst replica. */
  state: ReplicaState | "no majority";
  replicas: ReplicaStatus[];
  moving?: { from: string; to: string };
}

const WORST_FIRST: ReplicaState[] = ["damaged", "refilling", "unreachable", "lagging", "ok"];

/** The summary of the replica that is furthest ahead, among those that count. */
export function bestOf({ replicas }: Membership, group: number, summaries: Summaries): GroupSummary | undefined {
  const rankOf = ({ cut, highest, hotNeedles }: GroupSummary): string =>
    `${cut}${highest}${String(hotNeedles).padStart(12, "0")}`;
  return replicas[group]
    .flatMap((member) => summaries[member]?.get(group) ?? [])
    .filter(({ isFilled }) => isFilled)
    .sort((a, b) => (rankOf(a) < rankOf(b) ? 1 : -1))[0];
}

/** Compares the group's replicas. The result lists them in the order of the group's voters. */
export function agreementOf(membership: Membership, group: number, summaries: Summaries): GroupAgreement {
  const { map, replicaSets } = membership;
  const best = bestOf(membership, group, summaries);
  const move = replicaSets.moves.get(group);
  const replicas = replicaSets.voters[group].map((member): ReplicaStatus => {
    const summary = summaries[member]?.get(group);
    const stateOf = (): ReplicaState => {
      if (!summary) return "unreachable";
      // The host that a group is moving to has lost nothing, and the three old replicas are still there.
      if (!summary.isFilled) return move?.to === member ? "lagging" : "refilling";
      if (summary.isDamaged) return "damaged";
      return summary.cut === best?.cut && summary.hotDigest === best.hotDigest ? "ok" : "lagging";
    };
    const { url } = map.members[member];
    return { url, state: stateOf(), version: summary?.version ?? null, hot_needles: summary?.hotNeedles ?? null };
  });
  const worst = WORST_FIRST.find((state) => replicas.some((replica) => replica.state === state)) as ReplicaState;
  const hasMajority = replicaSets.isQuorum(group, (member) => summaries[member]?.get(group)?.isFilled === true);
  const moving = move && { from: map.members[move.from].url, to: map.members[move.to].url };
  return { agree: worst === "ok" && !move, state: hasMajority ? worst : "no majority", replicas, moving };
}
