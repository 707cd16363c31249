/**
 * Decides when a group is due for a merge, and whether that merge may keep older runs. A group is due when it has enough hot
 * needles, or when the oldest of them is old enough. Such a merge only has to write what is new. It is also due when about 30% of
 * its version is dead, or when some of it has been dead for long enough. Only a rewrite of the whole group frees that space.
 */
import { hotSinceMsOf, type Tally } from "../hot/index-records.ts";
import type { Version } from "../version/version.ts";

/** What the groups' limits on hot needles add up to, if merges may keep runs. About half as many are hot at a typical moment. */
const HOT_NEEDLES = 400_000;
const MOST_PER_RUN = 10_000;
/** A merge that rewrites the whole group waits for this share of the version's needles, so a byte is written about five times. */
const GROWTH_SHARE = 0.25;
const DEAD_SHARE = 0.3;
/** A merge that frees less than this waits a little, or a small version would be rewritten for every few deletes. */
const URGENT_DEAD_BYTES = 16 * 1024 * 1024;
const SETTLE_MS = 10_000;

export interface MergePolicy {
  /** The number of hot needles at which a group is merged. If it is undefined, `hotLimitOf` chooses. */
  needles?: number;
  ageMs: number;
}

export interface GroupToJudge {
  number: number;
  /** How many groups the store has. */
  groups: number;
  tally: Tally;
  version: Version | undefined;
  /** False in format 1, and for a group with damage. */
  mayKeepRuns: boolean;
}

export interface DueMerge {
  reason: "count" | "age" | "dead share";
  keepsRuns: boolean;
}

/** Whether a merge of the whole group would change anything. */
export function hasAnythingToMerge(tally: Tally, version: Version | undefined, nowMs: number): boolean {
  const firstExpiryMs = version?.facts.firstExpiryMs ?? 0;
  return tally.entries > 0 || version?.facts.runs !== undefined || (firstExpiryMs !== 0 && firstExpiryMs <= nowMs);
}

/** Whether the version has no counts of its buckets, although `format` allows them. A full merge would add them. */
export function lacksUsage(version: Version | undefined, format: number): boolean {
  return format >= 2 && version !== undefined && !version.usage;
}

/** The default number of hot needles at which a merge adds a run to the group. */
export function hotLimitOf(number: number, groups: number): number {
  // Hashed names fill all groups at one rate. Limits that differ by up to a quarter keep them from being due all at once.
  const spread = 0.875 + ((number * 0.618034) % 1) / 4;
  return Math.round(spread * Math.min(MOST_PER_RUN, HOT_NEEDLES / groups));
}

export function dueMerge(policy: MergePolicy, group: GroupToJudge, nowMs: number): DueMerge | undefined {
  const { tally, version, mayKeepRuns } = group;
  if (!hasAnythingToMerge(tally, version, nowMs)) return undefined;
  const { needles = 0, firstExpiryMs = 0, expiries = [], dead } = version?.facts ?? {};
  const hotForMs = tally.entries > 0 ? nowMs - hotSinceMsOf(tally) : -1;
  const deadForMs = Math.max(firstExpiryMs ? nowMs - firstExpiryMs : -1, dead ? nowMs - dead.sinceMs : -1);
  let deadBytes = tally.shadowedBytes + (dead?.bytes ?? 0);
  for (const [timeMs, bytes] of expiries) if (timeMs <= nowMs) deadBytes += bytes;
  const isMuchDead = version !== undefined && deadBytes > 0 && deadBytes >= version.dataBytes * DEAD_SHARE;
  const keepsRuns = mayKeepRuns && !isMuchDead && deadForMs < policy.ageMs;

  const limit = mayKeepRuns ? hotLimitOf(group.number, group.groups) : Math.max(MOST_PER_RUN, needles * GROWTH_SHARE);
  if (tally.entries >= (policy.needles ?? limit)) return { reason: "count", keepsRuns };
  const ageMs = Math.max(hotForMs, deadForMs);
  if (ageMs >= policy.ageMs) return { reason: "age", keepsRuns: keepsRuns && tally.shadowedBytes === 0 };
  const isUrgent = deadBytes >= URGENT_DEAD_BYTES || ageMs >= SETTLE_MS;
  return isMuchDead && isUrgent ? { reason: "dead share", keepsRuns: false } : undefined;
}
