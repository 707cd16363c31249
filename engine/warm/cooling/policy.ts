/** When a group has something to cool or to rewrite. */
import { type Stamp, timeMsOf } from "../../needle/stamp.ts";
import type { Store } from "../../store.ts";
import { type Code, codeText, DEFAULT_CODE } from "../code/reed-solomon.ts";
import type { WarmUse } from "../stub.ts";
import type { WarmVersion } from "../warm-version.ts";

type StoreParts = Pick<Store, "stateOf" | "tallyOf" | "time" | "warm">;

/** In the background, the oldest blob waits this much longer, so that one merge cools many. */
const PATIENCE_SHARE = 1 / 8;
const LEAST_PATIENCE_MS = 2000;
const LEAST_LIVE_SHARE = 0.5;
/** Past this many small warm versions, a group's are folded into one. */
const MOST_SMALL_VERSIONS = 8;
const SMALL_BYTES = 64 * 1024 * 1024;

export interface WarmPolicy {
  /** Undefined cools nothing. */
  afterMs?: number;
  code?: Code;
}

export interface CoolingOrder extends WarmPolicy {
  /** Somebody has asked for it. */
  isEager: boolean;
  /** Rewrites the warm versions that have another code. */
  recodes?: boolean;
  /** And those with these ids. */
  rewrites?: Stamp[];
}

export interface CoolingPlan {
  /** Needles from before this time are cooled. */
  beforeMs: number;
  /** Their live needles join the new warm version. */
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

/** Undefined if nothing is due. */
export function planCooling(store: StoreParts, group: number, order: CoolingOrder): CoolingPlan | undefined {
  const { afterMs, code, isEager, recodes } = order;
  const facts = store.stateOf(group).version?.facts;
  const { entries, oldest } = store.tallyOf(group);
  const oldestMs = Math.min(
    facts?.oldestCoolableMs ?? Number.POSITIVE_INFINITY,
    entries > 0 ? timeMsOf(oldest) : Number.POSITIVE_INFINITY,
  );
  const beforeMs = store.time.nowMs() - (afterMs ?? Number.POSITIVE_INFINITY);
  const isDue = oldestMs < beforeMs - (isEager ? 0 : Math.max(LEAST_PATIENCE_MS, (afterMs ?? 0) * PATIENCE_SHARE));
  const wasteful = rewritesAmong(facts?.warm ?? []).filter(({ id }) => isEager || !store.warm.unreadable.has(id));
  const isAskedFor = (version: WarmVersion): boolean | undefined =>
    order.rewrites?.includes(version.id) || (recodes && code && codeText(code) !== codeText(version));
  const rewrites = (facts?.warm ?? [])
    .map(({ version }) => version)
    .filter((version) => wasteful.includes(version) || isAskedFor(version));
  if (!isDue && rewrites.length === 0) return undefined;
  const { data, parity } = code ?? (afterMs === undefined ? rewrites[0] : DEFAULT_CODE);
  return { beforeMs: Math.max(0, beforeMs), rewrites, code: { data, parity } };
}
