/** The request for a merge of one group, and its result. Both are the same whichever host runs the merge. */

import type { MergeResult } from "../../engine/merge/merge.ts";
import { blobCountOf, versionNameOf, warmBlobCountOf } from "../../engine/version/attributes.ts";
import { type CoolingOrder, rewritesAmong } from "../../engine/warm/cooling/policy.ts";
import { type LostBlob, lostBlob } from "../check/report.ts";

export interface MergeOrder {
  /** Merges the group even if it has nothing new. */
  isForced: boolean;
  /** True for a background merge, whose result nobody waits for. */
  isUnattended: boolean;
  /** Allows the new version to keep older runs. Only a background merge does. */
  keepsRuns?: boolean;
  /** See `MergeOptions`. */
  mostRewrittenBytes?: number;
  /** Which blobs to move to the warm tier, and how. If omitted, the merge cools no blobs. */
  cooling?: CoolingOrder;
}

export interface MergedGroup {
  group: number;
  version: string;
  blobs: number;
  /** How many of `blobs` are warm. */
  warmBlobs: number;
  /** The merge has shown that a warm version is worth rewriting. */
  isRewriteDue: boolean;
  hotNeedles: number;
  lostCount: number;
  lost: LostBlob[];
}

export function mergedGroupOf({ facts, losses }: MergeResult, hotNeedles: number): MergedGroup {
  const { group, damagedNeedles: lostCount } = facts;
  const lost = lostCount > 0 ? losses.map((loss) => lostBlob(group, loss)) : [];
  const warm = { warmBlobs: warmBlobCountOf(facts), isRewriteDue: rewritesAmong(facts.warm).length > 0 };
  return { group, version: versionNameOf(facts), blobs: blobCountOf(facts), ...warm, hotNeedles, lostCount, lost };
}
