/**
 * What a host does without being asked: checkpoints, repairs, merges, compaction and scrubs. One round of chores rebuilds a
 * damaged hot index, repairs the suspect groups, and then starts the merges and the compaction of each disk (see merger.ts). A
 * chore that fails is retried later, and the round goes on with the next one.
 */

import { measureSpace } from "../../../engine/drives/reserve.ts";
import type { Store } from "../../../engine/store.ts";
import { hasDamage } from "../../../engine/version/group.ts";
import { Scrub } from "../../../recovery/check/scrub.ts";
import { bytesToVerify, groupsOf, type VerifyOptions, verify } from "../../../recovery/check/verify.ts";
import { recover } from "../../../recovery/recover.ts";
import type { Loops } from "../../background/loops.ts";
import type { Retries } from "../../background/retries.ts";
import type { Topology } from "../../cluster/topology.ts";
import { keepDisks } from "./disk-keeper.ts";
import { logLosses, Merger, type MergerPolicy } from "./merger.ts";

const CHECKPOINT_TICK_MS = 50;
const MEASURE_EVERY_MS = 200;
export const CHORE_TICK_MS = 250;
const SCRUB_TICK_MS = 1000;
/** A member waits this long before it repairs damage that `verify` or a dry run has found, so that the operator can act first. */
const LEFT_TO_OPERATOR_MS = 60_000;
const RETRY_LOSSES_MS = 3600_000;

export interface UpkeepPolicy extends MergerPolicy {
  /** This and the other rates are in bytes per second. */
  repairRate?: number;
  scrubRate: number;
  scrubEveryMs: number;
  /** How long a multipart upload may lie idle. */
  abandonAfterMs: number;
  fallbackRate: number;
  /** How long a host or disk may be away before its shards are rebuilt. */
  rebuildAfterMs: number;
}

export class Upkeep {
  readonly #store: Store;
  readonly #topology: Topology;
  readonly #loops: Loops;
  readonly #withScratch: VerifyOptions["withScratch"];
  readonly #retries: Retries;
  readonly #scrub: Scrub;
  readonly #merger: Merger;
  /** For each damaged group, the time at which a member repairs it even if the group has not changed. */
  readonly #repairAtMs = new Map<number, number>();

  constructor(store: Store, topology: Topology, loops: Loops, withScratch: VerifyOptions["withScratch"]) {
    this.#store = store;
    this.#topology = topology;
    this.#loops = loops;
    this.#withScratch = withScratch;
    this.#retries = loops.retries(2000, 10 * 60 * 1000);
    this.#merger = new Merger(store, topology, loops, (chore, action) => this.#attempt(chore, action));
    this.#scrub = new Scrub(store, (group) => topology.suspects.add(group));
  }

  startCheckpoints(): void {
    const store = this.#store;
    this.#loops.repeat(CHECKPOINT_TICK_MS, "write the hot index", () =>
      store.drives.onEach(async (drive) => drive.needsIndexRebuild || drive.hot.tick()),
    );
    this.#loops.repeat(MEASURE_EVERY_MS, "measure the free space", () => measureSpace(store));
  }

  startChores(policy: UpkeepPolicy): void {
    const store = this.#store;
    for (const { drive, lane, groups } of store.lanesOf(groupsOf(store))) {
      const isHurt = drive.hot.volumes
        .all()
        .some(
          ({ state, wasMissing, wasCutShort, hadFault }) =>
            state.lane === lane && (wasMissing || wasCutShort || hadFault) && state.liveBytes > 0,
        );
      // With no replica to fetch from, a repair could only move the damage away from where a backup fits.
      for (const group of groups)
        if (store.stateOf(group).missingFiles?.length || (isHurt && this.#topology.hasReplicas))
          this.#topology.suspects.add(group);
    }
    keepDisks(store, this.#loops, policy.repairRate);
    this.#loops.repeat(CHORE_TICK_MS, "do the chores", () => this.#beginRound(policy));
    this.#loops.repeat(SCRUB_TICK_MS, "scrub", () => this.#attempt("scrub", () => this.runScrub(policy)));
  }

  /** Runs one round of chores, and waits for the merges that it has started. */
  async runChores(policy: UpkeepPolicy): Promise<void> {
    await this.#beginRound(policy);
    await this.#loops.settled();
  }

  async #beginRound(policy: UpkeepPolicy): Promise<void> {
    const store = this.#store;
    if (store.needsIndexRebuild)
      await this.#attempt("rebuild the hot index", () => store.upkeep.run(() => this.#rebuildIndex()));
    await this.#lookAgain();
    await this.#repairSuspects(policy);
    this.#merger.start(policy);
  }

  async runScrub({ scrubEveryMs, scrubRate }: UpkeepPolicy): Promise<void> {
    if (!(await this.#scrub.isDue(scrubEveryMs))) return;
    const job = { kind: "scrub", totalBytes: bytesToVerify(this.#store) };
    await this.#loops.jobs.run(job, { bytesPerSecond: scrubRate, signal: this.#loops.signal }, (control) =>
      this.#scrub.run(control),
    );
    this.#store.log.info({}, "Scrubbed.");
  }

  async #rebuildIndex(): Promise<void> {
    if (!this.#store.needsIndexRebuild) return;
    this.#store.log.error({}, "The hot index is damaged, and is being rebuilt from the volumes.");
    await this.#store.rebuildIndex();
  }

  /**
   * Checks a damaged group again whenever it has changed, because a write or a merge can make the damage irrelevant. A member
   * also repairs the group. A standalone host only checks it, since a repair would move the damage away from where a backup
   * fits.
   */
  async #lookAgain(): Promise<void> {
    const store = this.#store;
    if (store.needsIndexRebuild) return;
    const nowMs = store.clock.monotonicMs();
    const groups: number[] = [];
    for (const { number, state } of store.groups) {
      if (!hasDamage(state) || store.isDown(number) || state.damage) {
        if (this.#repairAtMs.delete(number)) this.#retries.note(`look at ${number}`, true);
        continue;
      }
      const repairAtMs = this.#repairAtMs.get(number) ?? nowMs + LEFT_TO_OPERATOR_MS;
      const isOverdue = this.#topology.hasReplicas && nowMs >= repairAtMs;
      const hasChanged =
        state.lookedAtDigest !== store.tallyOf(number).digest && this.#retries.isDue(`look at ${number}`);
      this.#repairAtMs.set(number, isOverdue || hasChanged ? nowMs + RETRY_LOSSES_MS : repairAtMs);
      if (isOverdue || hasChanged) groups.push(number);
    }
    for (const group of groups) this.#retries.note(`look at ${group}`, false);
    if (this.#topology.hasReplicas) for (const group of groups) this.#topology.suspects.add(group);
    else if (groups.length > 0) {
      const options = { groups, signal: this.#loops.signal, withScratch: this.#withScratch };
      await this.#attempt("check damaged groups", () => verify(store, options));
    }
  }

  async #repairSuspects({ repairRate }: UpkeepPolicy): Promise<void> {
    const store = this.#store;
    const { log } = store;
    const { suspects } = this.#topology;
    for (const { number, state } of store.groups) if (state.damage || state.needsRewrite) suspects.add(number);
    for (const group of suspects) if (store.isDown(group)) suspects.delete(group);
    const groups = [...suspects].filter((group) => this.#retries.isDue(`repair ${group}`));
    if (groups.length === 0 || store.needsIndexRebuild) return;

    await this.#attempt("repair", async () => {
      const control = { bytesPerSecond: repairRate, signal: this.#loops.signal, withScratch: this.#withScratch };
      const options = { ...control, groups, replicas: await this.#topology.replicas(), isUnattended: true };
      const job = { kind: "repair", subject: groups.length === 1 ? `group ${groups[0]}` : `${groups.length} groups` };
      const { repairs, unheard, left } = await this.#loops.jobs.run(job, options, (own) => recover(store, own));
      for (const { description, fetchedBytes, error } of repairs) {
        if (error) log.error({ repair: description, cause: error }, "A repair has failed.");
        else log.warn({ repair: description, fetched_bytes: fetchedBytes }, "Repaired.");
      }
      logLosses(log, left.lost);
      for (const group of groups) {
        const isWhole = !left.lossyGroups.has(group) && !left.files.some((damaged) => damaged.group === group);
        const mayImprove = unheard.length > 0 || repairs.some((repair) => repair.group === group && repair.error);
        this.#retries.note(`repair ${group}`, isWhole);
        if (isWhole || !mayImprove) suspects.delete(group);
      }
    });
  }

  async #attempt(chore: string, action: () => Promise<unknown>): Promise<void> {
    if (this.#loops.signal.aborted || !this.#retries.isDue(chore)) return;
    await this.#retries.attempt(chore, action).catch((error) => this.#loops.report(chore, error));
  }
}
