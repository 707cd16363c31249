/**
 * Decides which merge a group gets when it is due: a short one, a long one, or none yet. It goes by sizes alone, so the capacity
 * benchmark can run it for a store that is too large to build.
 */

import type { DueMerge } from "../../../engine/merge/policy.ts";
import { rewrittenBytesOf, runsToKeep } from "../../../engine/merge/run-policy.ts";

/** How many merges of each kind a host runs at once. Each has a Worker, with up to 100 MiB of memory. */
export function mergesAtOnceOn(disks: number): { short: number; long: number } {
  const count = Math.min(6, Math.ceil(disks / 2));
  return { short: Math.max(3, count), long: Math.max(2, count) };
}

export interface DueGroup {
  due: DueMerge;
  /** The bytes of each run, newest first. */
  runSizes: readonly number[];
  hotBytes: number;
  mayKeepRuns: boolean;
}

export interface MergeLimits {
  runFanout: number;
  /** A merge that rewrites more than this is long, unless its hot needles are more still. */
  longMergeBytes: number;
}

export interface Plan extends DueMerge {
  isLong: boolean;
  keptRuns: number;
  /** The bytes of older runs that the merge will rewrite. */
  rewrittenBytes: number;
  mostRewrittenBytes?: number;
}

/** Whether a long merge may start on the disk. `longMerges` has the disks on which one is running. */
export function mayStartLongMerge<Disk>(longMerges: ReadonlyMap<Disk, unknown>, disk: Disk, disks: number): boolean {
  return !longMerges.has(disk) && longMerges.size < mergesAtOnceOn(disks).long;
}

/** Returns undefined if the group has to wait until a long merge may start. */
export function chooseMerge(group: DueGroup, limits: MergeLimits, mayBeLong: boolean): Plan | undefined {
  const { due, runSizes, hotBytes, mayKeepRuns } = group;
  const shortBytes = Math.max(limits.longMergeBytes, hotBytes);
  const planOf = (keepsRuns: boolean, mostRewrittenBytes?: number): Plan => {
    const keptRuns = keepsRuns ? runsToKeep(runSizes, hotBytes, limits.runFanout, mostRewrittenBytes) : 0;
    const rewrittenBytes = rewrittenBytesOf(runSizes, keptRuns);
    const isLong = rewrittenBytes > shortBytes;
    return { reason: due.reason, keepsRuns, isLong, keptRuns, rewrittenBytes, mostRewrittenBytes };
  };
  const plan = planOf(due.keepsRuns);
  if (!plan.isLong || mayBeLong) return plan;
  const short = due.reason === "count" && mayKeepRuns ? planOf(true, shortBytes) : undefined;
  return short?.isLong ? undefined : short;
}
