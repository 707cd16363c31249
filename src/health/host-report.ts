/**
 * Collects what only a host itself can see of its state. `status` shows this host's report and, in a cluster, gathers one from
 * every member.
 */

import type { Store } from "../../engine/store.ts";
import type { WarmPolicy } from "../../engine/warm/cooling/policy.ts";
import type { JobStatus } from "../background/job-board.ts";
import type { Loops } from "../background/loops.ts";
import type { Trouble } from "../background/trouble.ts";
import { clockTroublesOf, readOnlyTroublesOf, troublesOf } from "./store-troubles.ts";
import { coolingTroublesOf, type WarmVersionStatus, weakVersionsOf } from "./warm-status.ts";

export interface HostReport {
  troubles: Trouble[];
  jobs: JobStatus[];
  /** The warm versions of this host's groups that are less safe than they should be. */
  weakVersions: WarmVersionStatus[];
  capacityBytes: number;
  freeBytes: number;
}

export interface Reporters {
  store: Store;
  loops: Loops;
  sweeper: { troubles: readonly Trouble[] };
  ruleKeeper: { troubles: readonly Trouble[] };
  policy: WarmPolicy;
  hasReplicas: boolean;
  isServing: boolean;
  /** The groups that the store lacks. Set only when a copy of one member is served standalone. */
  absentGroups?: ReadonlySet<number>;
}

export async function hostReportOf({
  store,
  loops,
  sweeper,
  ruleKeeper,
  policy,
  hasReplicas,
  isServing,
  absentGroups,
}: Reporters): Promise<HostReport> {
  const weakVersions = await weakVersionsOf(store);
  const { live } = store.drives;
  return {
    troubles: [
      ...troublesOf(store, hasReplicas),
      ...readOnlyTroublesOf(store, absentGroups),
      ...clockTroublesOf(store, isServing),
      ...(await coolingTroublesOf(store, policy, hasReplicas)),
      ...loops.troubles(),
      ...sweeper.troubles,
      ...ruleKeeper.troubles,
    ],
    jobs: loops.jobs.running,
    weakVersions,
    capacityBytes: live.reduce((sum, drive) => sum + drive.capacityBytes, 0),
    freeBytes: live.reduce((sum, drive) => sum + drive.freeBytes, 0),
  };
}
