import { RefusedError } from "../../engine/errors.ts";
import type { GroupSummary } from "../../recovery/peer.ts";
import type { Trouble } from "../host/troubles.ts";
import type { Summaries } from "./levelling.ts";
import { type Mode, modeOf } from "./membership/cluster-map.ts";
import type { Membership } from "./membership/membership.ts";
import type { Remote } from "./wire/remote.ts";

export interface MemberStatus {
  url: string;
  /** Null until the cluster is founded. */
  zone: string | null;
  /** "unknown" is from a host that is stopped, and has asked nobody. */
  state: "self" | "up" | "down" | "refused" | "unknown";
  problem?: string;
  mode?: Mode;
  groups?: number;
  capacity_bytes?: number;
}

/** "lagging" mends itself and has lost nothing. "refilling" and "damaged" are a copy that is lost, in whole or in part. */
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
  /** That of its worst replica. */
  state: ReplicaState | "no majority";
  replicas: ReplicaStatus[];
  moving?: { from: string; to: string };
}

export interface DirectoryStatus {
  epoch: number;
  reachable: boolean;
  /** The host that runs Pitchfork. */
  pitchfork: string | null;
  problem?: string;
}

export interface ClusterStatus {
  members: MemberStatus[];
  /** By group. Empty until the cluster is founded. */
  groups: GroupAgreement[];
  troubles: Trouble[];
  directory?: DirectoryStatus;
}

export const BRING_UP = "Bring every member up.";

const WORST_FIRST: ReplicaState[] = ["damaged", "refilling", "unreachable", "lagging", "ok"];

export function memberStatusOf(
  url: string,
  zone: string | null,
  remote: Remote | undefined,
  wasAsked: boolean,
): MemberStatus {
  if (!remote) return { url, zone, state: "self" };
  const { problem } = remote;
  if (!problem) return { url, zone, state: wasAsked ? "up" : "unknown" };
  return { url, zone, state: problem instanceof RefusedError ? "refused" : "down", problem: problem.message };
}

/** What the map says of a member. */
export function standingOf({ map }: Membership, member: number): Partial<MemberStatus> {
  const entry = map.members[member];
  const groups = map.replicas.filter((own) => own.includes(member)).length;
  return {
    mode: modeOf(entry),
    groups,
    capacity_bytes: entry.capacityBytes,
    ...(entry.fault && { problem: entry.fault.reason }),
  };
}

export function agreementOf(
  { map, seating, replicas: placement }: Membership,
  group: number,
  summaries: Summaries,
): GroupAgreement {
  const heard = placement[group].map((member) => summaries[member]?.get(group));
  const filled = heard.filter((summary): summary is GroupSummary => summary?.isFilled === true);
  const rankOf = ({ cut, highest, hotNeedles }: GroupSummary): string =>
    `${cut}${highest}${String(hotNeedles).padStart(12, "0")}`;
  const best = filled.toSorted((a, b) => (rankOf(a) < rankOf(b) ? 1 : -1))[0];

  const stateOf = (summary: GroupSummary | undefined): ReplicaState => {
    if (!summary) return "unreachable";
    if (!summary.isFilled) return "refilling";
    if (summary.isDamaged) return "damaged";
    return summary.cut === best.cut && summary.hotDigest === best.hotDigest ? "ok" : "lagging";
  };
  const replicas = heard.map((summary, at) => ({
    url: map.members[placement[group][at]].url,
    state: stateOf(summary),
    version: summary?.version ?? null,
    hot_needles: summary?.hotNeedles ?? null,
  }));
  const worst = WORST_FIRST.find((state) => replicas.some((replica) => replica.state === state)) as ReplicaState;
  const hasMajority = seating.isQuorum(group, (member) => summaries[member]?.get(group)?.isFilled === true);
  const move = seating.moves.get(group);
  const moving = move && { from: map.members[move.from].url, to: map.members[move.to].url };
  return { agree: worst === "ok" && !move, state: hasMajority ? worst : "no majority", replicas, moving };
}

/** Lag, a refill and one member that is down are no problems: the cluster serves, and mends them by itself. */
export function troublesAmong(groups: readonly GroupAgreement[]): Trouble[] {
  return (["no majority", "damaged"] as const).flatMap((state) => {
    const count = groups.filter((group) => group.state === state).length;
    const [what, next] =
      state === "damaged" ? ["a damaged replica", "Run hayloft recover on that replica."] : [state, BRING_UP];
    return count > 0 ? [{ problem: `Groups with ${what}: ${count}.`, next }] : [];
  });
}
