/** `Node` is the view of a `Member` that its parts depend on, so that they need not import `Member` itself. */

import { STALLED_MS } from "../../../engine/drives/disk-watch.ts";
import { UnreachableError } from "../../../engine/errors.ts";
import type { Store } from "../../../engine/store.ts";
import type { Peer } from "../../../recovery/peers/peer.ts";
import type { Membership } from "../membership/membership.ts";
import type { Callee } from "../wire/calls.ts";
import { peerOf } from "../wire/source-calls.ts";
import type { MissedWrites } from "./missed-writes.ts";

const ABOUT_AS_FAR = 2.5;

export interface Node {
  readonly store: Store;
  readonly membership: Membership;
  /** The members, by their places in the map. This host is among them, and calls to it cross no network. */
  readonly members: readonly Callee[];
  readonly missed: MissedWrites;
  /** Groups in which damage has shown. */
  readonly suspects: Set<number>;
  /** Aborted when the host stops. */
  readonly stopping: AbortSignal;
  /** Returns once the group is not being deleted here. */
  settled(group: number): Promise<void>;
  isUp(member: number): boolean;
  /** How long a sync has been under way on the member, as far as is known. */
  stalledMsOf(member: number): number;
  /** Gives members that have seemed to be down a moment to show that they are not. */
  refresh(): Promise<void>;
  /**
   * Must be called before a new stamp is taken. Returns a promise if this host still has to compare its clock with the
   * others'. The promise fails if no member answers.
   */
  learnTime(): Promise<void> | undefined;
  /** Returns an id that is unique in the cluster. */
  newRequestId(): string;
}

/** See `wire/distance.ts`. */
export function distanceMsOf({ members }: Node, member: number): number {
  return members[member]?.distanceMs ?? 0;
}

export function hasFarMembers(node: Node): boolean {
  return node.membership.inUse.some((member) => distanceMsOf(node, member) > 0);
}

/** The nearest come first. Among sites that are about as far the order varies by group, so that a refill uses the links to both. */
export function otherReplicas(node: Node, group: number): number[] {
  const { replicas, self } = node.membership;
  const others = replicas[group].filter((member) => member !== self);
  if (!others.some((member) => distanceMsOf(node, member) > 0)) return others;
  const nearestSiteMs = Math.min(...others.map((member) => distanceMsOf(node, member) || Number.POSITIVE_INFINITY));
  const rankOf = (member: number): number => Math.ceil(distanceMsOf(node, member) / (ABOUT_AS_FAR * nearestSiteMs));
  // The parity of the bits alternates among a host's groups too, whichever stride they have.
  const turn = group.toString(2).replaceAll("0", "").length % 2 === 0 ? 1 : -1;
  return others.sort((a, b) => rankOf(a) - rankOf(b) || turn * (a - b));
}

export function peersOf(node: Node, group: number): Peer[] {
  return otherReplicas(node, group).map((member) => peerOf(node.members[member]));
}

/** Whether the member answers, but has a disk that does not. */
export function isStalled(node: Node, member: number): boolean {
  return node.stalledMsOf(member) >= STALLED_MS;
}

/** The reason to stop waiting for a member whose disk has been stalled for `patienceMs`, if it has. */
export function stallOf(node: Node, member: number, patienceMs: number): UnreachableError | undefined {
  const stalledMs = node.stalledMsOf(member);
  if (stalledMs < patienceMs) return undefined;
  return new UnreachableError(
    `${node.members[member].url} has not finished a sync in ${Math.floor(stalledMs / 1000)} s.`,
  );
}
