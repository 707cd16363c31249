/**
 * The part of a host's membership on which a quick read relies, as plain data that any thread can hold.
 *
 * A quick read's messages carry no greeting. They carry an *accord* instead: a digest of all that two members' greetings have to
 * settle before one's answer counts for the other. It covers the map, every incarnation, and both hosts' addresses and lives. If
 * two hosts compute the same accord, each has processed a greeting from the other's present process, and a further one would
 * change nothing about who counts.
 */
import type { Membership } from "./membership.ts";

export interface Standing {
  self: number;
  readQuorum: number;
  /** For each group, its replicas in ascending order, or null while it has a fourth voter. */
  replicas: (readonly number[] | null)[];
  /** For each group, whether this host counts toward its majority, provided that its store has no gap. */
  counts: boolean[];
  /** For each member, how to ask it, or null if it cannot be asked quickly. */
  peers: ({ url: string; accord: string; distanceMs: number } | null)[];
  /** Whether some member is in another site. */
  hasSites: boolean;
}

/** Undefined while a change of the map is settling. */
export function standingOf(
  membership: Membership,
  readQuorum: number,
  distanceMsOf: (member: number) => number,
): Standing | undefined {
  const { map, self, releases, replicas: voters } = membership;
  if (membership.settling !== undefined) return undefined;
  const common = [map.id, map.epoch, map.lineage.at(-1), map.members.map((_, at) => membership.incarnationOf(at))];
  const ownSide = [self, membership.url, membership.lifeOf(self)];
  return {
    self,
    readQuorum,
    replicas: map.replicas.map((own, group) =>
      voters[group].length === own.length ? own.toSorted((a, b) => a - b) : null,
    ),
    counts: map.replicas.map((_, group) => membership.isFilledUnlessGap(group)),
    peers: map.members.map(({ url }, member) => {
      if (member === self || !membership.hasHeard(member) || !releases.speaks(member, 3)) return null;
      const side = [member, url, membership.lifeOf(member)];
      const sides = member < self ? [side, ownSide] : [ownSide, side];
      return {
        url,
        accord: Bun.SHA256.hash(JSON.stringify([common, sides]), "base64").slice(0, 22),
        distanceMs: distanceMsOf(member),
      };
    }),
    hasSites: membership.inUse.some((member) => distanceMsOf(member) > 0),
  };
}
