/** What is asked of the merge of one group, and what it reports, whichever host carries it out. */

import type { BuildResult } from "../../engine/merge/build-version.ts";
import { blobCountOf, versionNameOf, warmBlobCountOf } from "../../engine/version/attributes.ts";
import { type CoolingOrder, rewritesAmong } from "../../engine/warm/cooling/policy.ts";
import { type LostBlob, lostBlob } from "../check/report.ts";

export interface MergeOrder {
  /** Merges even what has nothing new. */
  isForced: boolean;
  /** Nobody waits for it. */
  isUnattended: boolean;
  /** Without it, nothing is cooled. */
  cooling?: CoolingOrder;
}

export interface MergedGroup {
  group: number;
  version: string;
  blobs: number;
  /** Of those. */
  warmBlobs: number;
  /** The merge has shown that a warm version is worth rewriting. */
  isRewriteDue: boolean;
  hotNeedles: number;
  lostCount: number;
  lost: LostBlob[];
}

export function mergedGroupOf({ facts, losses }: BuildResult, hotNeedles: number): MergedGroup {
  const { group, damagedNeedles: lostCount } = facts;
  const lost = lostCount > 0 ? losses.map((loss) => lostBlob(group, loss)) : [];
  const warm = { warmBlobs: warmBlobCountOf(facts), isRewriteDue: rewritesAmong(facts.warm).length > 0 };
  return { group, version: versionNameOf(facts), blobs: blobCountOf(facts), ...warm, hotNeedles, lostCount, lost };
}
