/**
 * Runs the background merges of the groups that this host leads. Each disk goes through its groups in turn and then compacts its
 * volumes, side by side with the other disks. A merge that rewrites much runs beside these short ones, one for each disk. A group
 * that has to wait for such a merge gets a short one meanwhile, which adds a run, so the hot tier keeps its bound.
 */

import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { Turns } from "../../../engine/concurrency/turns.ts";
import type { Drive } from "../../../engine/drives/drive.ts";
import type { Log } from "../../../engine/log.ts";
import { type DueMerge, dueMerge, type MergePolicy } from "../../../engine/merge/policy.ts";
import { runSizesOf } from "../../../engine/merge/run-policy.ts";
import { reclaimFreeLanes } from "../../../engine/space.ts";
import type { Store } from "../../../engine/store.ts";
import { hasKnownDamage } from "../../../engine/version/group.ts";
import type { LostBlob } from "../../../recovery/check/report.ts";
import type { MergedGroup } from "../../../recovery/peers/merged-group.ts";
import type { Loops } from "../../background/loops.ts";
import type { Topology } from "../../cluster/topology.ts";
import { chooseMerge, mayStartLongMerge, mergesAtOnceOn, type Plan } from "./merge-choice.ts";

const MOST_LOGGED_LOSSES = 100;

export interface MergerPolicy extends MergePolicy {
  /** In bytes per second. It holds for the whole host, so with it only one merge runs at a time. */
  mergeRate?: number;
}

/** Runs a chore unless it has failed recently, and reports its failure. */
type Attempt = (chore: string, action: () => Promise<unknown>) => Promise<void>;

/** An operator who has set the pace of merges has accepted a larger hot tier, so writes are then never slowed for them. */
function hasDefaultPace(policy: MergerPolicy): boolean {
  return policy.needles === undefined && policy.mergeRate === undefined;
}

export function logLosses(log: Log, lost: readonly LostBlob[]): void {
  for (const blob of lost.slice(0, MOST_LOGGED_LOSSES)) log.error(blob, "A blob is damaged on this host.");
}

export class Merger {
  readonly #store: Store;
  readonly #topology: Topology;
  readonly #loops: Loops;
  readonly #attempt: Attempt;
  readonly #shortTurns: Turns;
  /** The group of each disk's long merge. */
  readonly #longMerges = new Map<Drive, number>();

  constructor(store: Store, topology: Topology, loops: Loops, attempt: Attempt) {
    this.#store = store;
    this.#topology = topology;
    this.#loops = loops;
    this.#attempt = attempt;
    this.#shortTurns = new Turns(mergesAtOnceOn(store.drives.all.length).short);
  }

  /** Starts a pass over each disk whose last pass has ended. */
  start(policy: MergerPolicy): void {
    for (const drive of this.#store.drives.live)
      this.#loops.spawn(`merge the groups on ${drive.path}`, () => this.#pass(drive, policy));
  }

  async #pass(drive: Drive, policy: MergerPolicy): Promise<void> {
    const store = this.#store;
    const inTurn = (action: () => Promise<void>): Promise<void> =>
      this.#shortTurns.run(policy.mergeRate ? mergesAtOnceOn(store.drives.all.length).short : 1, action);
    // Between sites, a short merge spends most of its time waiting for the other replicas.
    const width = this.#topology.blobs.hasSites?.() ? mergesAtOnceOn(store.drives.all.length).short : 1;
    await mapBounded(store.drives.groupsOn(drive), width, async (group) => {
      if (this.#dueOf(group, policy)) await inTurn(() => this.#mergeIfDue(drive, group, policy));
    });
    await inTurn(async () => {
      if (drive.failure === undefined && !store.needsIndexRebuild)
        await this.#attempt(`compact the volumes on ${drive.path}`, () => this.#compact(drive, policy));
    });
  }

  /** The disk's next merge waits for this, so writes make way for it as they do for a merge. */
  #compact(drive: Drive, policy: MergerPolicy): Promise<number> {
    const control = { bytesPerSecond: policy.mergeRate, signal: this.#loops.signal };
    const compact = (): Promise<number> => reclaimFreeLanes(this.#store, drive, control);
    const maySlowWrites = this.#topology.format >= 2 && hasDefaultPace(policy);
    return maySlowWrites ? this.#store.throttle.during(compact, (volumes) => volumes > 0) : compact();
  }

  async #mergeIfDue(drive: Drive, group: number, policy: MergerPolicy): Promise<void> {
    const store = this.#store;
    const due = this.#dueOf(group, policy);
    // A group that is being cooled or adopted is passed over. A claim on all groups is waited for, which keeps this merge's place.
    if (!due || this.#longMerges.get(drive) === group || (store.upkeep.isShared && !store.upkeep.isFree([group])))
      return;
    const runSizes = runSizesOf(store.stateOf(group).version?.facts);
    const plan = chooseMerge(
      { due, runSizes, hotBytes: store.tallyOf(group).bytes, mayKeepRuns: this.#mayKeepRuns(group) },
      store,
      Boolean(policy.mergeRate) || mayStartLongMerge(this.#longMerges, drive, store.drives.all.length),
    );
    if (!plan) return;
    const merge = (): Promise<void> => this.#attempt(`merge group ${group}`, () => this.#merge(group, plan, policy));
    if (!plan.isLong || policy.mergeRate) return merge();
    this.#loops.spawn(`merge group ${group}`, () => {
      this.#longMerges.set(drive, group);
      return merge().finally(() => this.#longMerges.delete(drive));
    });
  }

  #mayKeepRuns(group: number): boolean {
    return this.#topology.format >= 2 && !hasKnownDamage(this.#store.stateOf(group));
  }

  #dueOf(number: number, policy: MergePolicy): DueMerge | undefined {
    const store = this.#store;
    const { damage, version } = store.stateOf(number);
    if (store.needsIndexRebuild || damage || store.isDown(number)) return undefined;
    const group = {
      number,
      groups: store.identity.groups,
      tally: store.tallyOf(number),
      version,
      mayKeepRuns: this.#mayKeepRuns(number),
    };
    const due = dueMerge(policy, group, store.time.reachedMs());
    return due && this.#topology.leads(number) ? due : undefined;
  }

  async #merge(group: number, plan: Plan, policy: MergerPolicy): Promise<void> {
    const { log, clock, upkeep, throttle } = this.#store;
    const { reason, keepsRuns, rewrittenBytes } = plan;
    // More needles arrive before the cut, and must not turn a short merge into a long one.
    const mostRewrittenBytes = plan.mostRewrittenBytes ?? Math.max(this.#store.longMergeBytes, rewrittenBytes);
    const startMs = clock.monotonicMs();
    const control = { bytesPerSecond: policy.mergeRate, signal: this.#loops.signal };
    const job = {
      kind: "merge",
      subject: `group ${group}`,
      totalBytes: this.#store.tallyOf(group).bytes + rewrittenBytes,
    };
    const order = { isForced: false, isUnattended: true, keepsRuns, mostRewrittenBytes };
    const merge = (): Promise<MergedGroup | undefined> =>
      this.#loops.jobs.run(job, control, (own) => this.#topology.merge(group, order, own));
    const maySlowWrites = keepsRuns && hasDefaultPace(policy) && upkeep.isFree([group]);
    const merged = await (maySlowWrites ? throttle.during(merge) : merge());
    if (!merged) return;
    const ms = Math.round(clock.monotonicMs() - startMs);
    log.info({ group, reason, version: merged.version, blobs: merged.blobs, ms }, "Merged.");
    logLosses(log, merged.lost);
  }
}
