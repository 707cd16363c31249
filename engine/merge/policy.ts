/**
 * Decides when a group is due for a merge. It is due when it has enough hot needles, when its oldest hot needle or its earliest
 * expiry is old enough, or when about 30% of its version is dead. A merge rewrites the whole version, so by default the number
 * of hot needles that it waits for grows with the version.
 */
import type { Tally } from "../hot/index-records.ts";
import { timeMsOf } from "../needle/stamp.ts";
import type { Version } from "../version/version.ts";

/**
 * By default a merge is due when the hot needles number a quarter of the version's, so a byte is written about five times in
 * all.
 */
const GROWTH_SHARE = 0.25;
const FEWEST_NEEDLES = 10_000;
const DEAD_SHARE = 0.3;
/** A merge that frees less than this waits a little, or a small version would be rewritten for every few deletes. */
const URGENT_DEAD_BYTES = 16 * 1024 * 1024;
const SETTLE_MS = 10_000;

export interface MergePolicy {
  /** The number of hot needles at which a group is merged. If it is undefined, the number grows with the version. */
  needles?: number;
  ageMs: number;
}

export type MergeReason = "count" | "age" | "dead share";

export function hasAnythingToMerge(tally: Tally, version: Version | undefined, nowMs: number): boolean {
  const firstExpiryMs = version?.facts.firstExpiryMs ?? 0;
  return tally.entries > 0 || (firstExpiryMs !== 0 && firstExpiryMs <= nowMs);
}

export function mergeReason(
  policy: MergePolicy,
  tally: Tally,
  version: Version | undefined,
  nowMs: number,
): MergeReason | undefined {
  if (!hasAnythingToMerge(tally, version, nowMs)) return undefined;
  const needles = policy.needles ?? Math.max(FEWEST_NEEDLES, (version?.facts.needles ?? 0) * GROWTH_SHARE);
  if (tally.entries >= needles) return "count";

  const firstExpiryMs = version?.facts.firstExpiryMs || Number.POSITIVE_INFINITY;
  const ageMs = nowMs - Math.min(tally.entries > 0 ? timeMsOf(tally.oldest) : nowMs, firstExpiryMs);
  if (ageMs >= policy.ageMs) return "age";
  if (!version) return undefined;

  let deadBytes = tally.shadowedBytes;
  for (const [timeMs, bytes] of version.facts.expiries) if (timeMs <= nowMs) deadBytes += bytes;
  const isMuch = deadBytes > 0 && deadBytes >= version.dataBytes * DEAD_SHARE;
  return isMuch && (deadBytes >= URGENT_DEAD_BYTES || ageMs >= SETTLE_MS) ? "dead share" : undefined;
}
