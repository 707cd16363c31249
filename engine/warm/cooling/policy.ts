/**
 * Decides when a group has blobs to cool, or warm versions to rewrite. Blobs are cooled once they are older than `afterMs`. In
 * the background the oldest blob waits an eighth longer, so that one merge cools many. Shards are never edited, so the space of
 * dead blobs comes back by rewriting a warm version that is more than half dead. A group's small warm versions are rewritten
 * into one when there are too many.
 */

import { hotSinceMsOf } from "../../hot/index-records.ts";
import type { Stamp } from "../../needle/stamp.ts";
import type { Store } from "../../store.ts";
import { type Code, codeText, DEFAULT_CODE } from "../code/reed-solomon.ts";
import type { ShardMap } from "../shard-map.ts";
import type { WarmUse } from "../stub.ts";
import type { WarmVersion } from "../warm-version.ts";

type StoreParts = Pick<Store, "stateOf" | "tallyOf" | "time" | "warm">;

/** In the background, the oldest blob waits longer by this share of `afterMs`. */
const PATIENCE_SHARE = 1 / 8;
const LEAST_PATIENCE_MS = 2000;
const LEAST_LIVE_SHARE = 0.5;
/** When a group has more small warm versions than this, they are rewritten into one. */
const MOST_SMALL_VERSIONS = 8;
const SMALL_BYTES = 64 * 1024 * 1024;

export interface WarmPolicy {
  /** The age at which blobs are cooled. If it is undefined, no blob is cooled for its age. */
  afterMs?: number;
  code?: Code;
}

export interface CoolingOrder extends WarmPolicy {
  /** True if an operator has asked for the merge. It then adds no wait, and retries warm versions that were unreadable. */
  isEager: boolean;
  /** Whether to rewrite the warm versions whose code differs from `code`, or whose layout does not fit the sites. */
  recodes?: boolean;
  /** The ids of warm versions to rewrite in any case. */
  rewrites?: Stamp[];
}

export interface CoolingPlan {
  /** Needles from before this time are cooled. */
  beforeMs: number;
  /** The warm versions whose live needles are to join the new one. */
  rewrites: WarmVersion[];
  code: Code;
}

export function rewritesAmong(uses: readonly WarmUse[]): WarmVersion[] {
  const small = uses.filter(({ liveBytes }) => liveBytes < SMALL_BYTES);
  return uses
    .filter(
      (use) =>
        use.liveBytes < use.version.sizeBytes * LEAST_LIVE_SHARE ||
        (small.length > MOST_SMALL_VERSIONS && small.includes(use)),
    )
    .map(({ version }) => version);
}

/** Whether the version has another code than the one asked for, or another layout than the cluster's sites call for. */
export function needsRecoding(map: ShardMap, version: WarmVersion, code: Code = version): boolean {
  return codeText(code) !== codeText(version) || map.layoutOf(code).spansSites !== version.spansSites;
}

/** What a merge of the group should cool and rewrite, or undefined if nothing is due. */
export function planCooling(store: StoreParts, group: number, order: CoolingOrder): CoolingPlan | undefined {
  const { afterMs, code, isEager, recodes } = order;
  const facts = store.stateOf(group).version?.facts;
  const tally = store.tallyOf(group);
  const oldestMs = Math.min(
    facts?.oldestCoolableMs ?? Number.POSITIVE_INFINITY,
    tally.entries > 0 ? hotSinceMsOf(tally) : Number.POSITIVE_INFINITY,
  );
  const beforeMs = store.time.nowMs() - (afterMs ?? Number.POSITIVE_INFINITY);
  const isDue = oldestMs < beforeMs - (isEager ? 0 : Math.max(LEAST_PATIENCE_MS, (afterMs ?? 0) * PATIENCE_SHARE));
  const wasteful = rewritesAmong(facts?.warm ?? []).filter(({ id }) => isEager || !store.warm.unreadable.has(id));
  const isAskedFor = (version: WarmVersion): boolean | undefined =>
    order.rewrites?.includes(version.id) || (recodes && needsRecoding(store.warm.map, version, code));
  const rewrites = (facts?.warm ?? [])
    .map(({ version }) => version)
    .filter((version) => wasteful.includes(version) || isAskedFor(version));
  if (!isDue && rewrites.length === 0) return undefined;
  const chosen = code ?? (afterMs === undefined ? rewrites[0] : DEFAULT_CODE);
  return { beforeMs: Math.max(0, beforeMs), rewrites, code: store.warm.map.layoutOf(chosen) };
}
