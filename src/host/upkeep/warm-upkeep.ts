/**
 * What a host does for the warm tier without being asked. Three loops cool old blobs, look after the encryption keys, and
 * rebuild, move and drop shards. Every replica looks after its own keys, while a group's leader does the cooling and the work
 * on shards.
 */

import type { JobControl } from "../../../engine/concurrency/pace.ts";
import { groupBytesOf } from "../../../engine/drives/reserve.ts";
import { keepFailure, StoreError } from "../../../engine/errors.ts";
import type { Store } from "../../../engine/store.ts";
import { planCooling, type WarmPolicy } from "../../../engine/warm/cooling/policy.ts";
import { checkCode } from "../../../engine/warm/cooling/spots.ts";
import { labelOf } from "../../../engine/warm/warm-version.ts";
import { survey } from "../../../recovery/catch-up.ts";
import type { Replicas } from "../../../recovery/peers/peer.ts";
import { startTransfer } from "../../../recovery/peers/transfer.ts";
import type { RepairOutcome } from "../../../recovery/recover.ts";
import { repairKeys } from "../../../recovery/warm/fetch-keys.ts";
import { KeyKeeper } from "../../../recovery/warm/key-keeper.ts";
import { dropUnusedShards, needsShards, repairShards } from "../../../recovery/warm/repair-shards.ts";
import type { Loops } from "../../background/loops.ts";
import type { Retries } from "../../background/retries.ts";
import type { Topology } from "../../cluster/topology.ts";
import type { UpkeepPolicy } from "./upkeep.ts";

const COOL_EVERY_MS = 1000;
const KEYS_EVERY_MS = 500;
const SHARDS_EVERY_MS = 1000;
/** Every tenth round rescans the shards on disk. The other rounds act only on what the hosts say has changed. */
const FULL_EVERY_ROUNDS = 10;
/** If keys or shards have waited this long for a merge to end, that merge has probably failed, and a new one is forced. */
const STUCK_MS = 60_000;

export class WarmUpkeep {
  readonly policy: WarmPolicy;
  readonly #store: Store;
  readonly #topology: Topology;
  readonly #loops: Loops;
  readonly #keys: KeyKeeper;
  readonly #retries: Retries;
  /** By group, the time since which keys or shards have been waiting for a merge to end. */
  readonly #waitingSinceMs = { keys: new Map<number, number>(), shards: new Map<number, number>() };

  constructor(store: Store, topology: Topology, loops: Loops, policy: WarmPolicy) {
    this.policy = policy;
    this.#store = store;
    this.#topology = topology;
    this.#loops = loops;
    this.#keys = new KeyKeeper(store);
    this.#retries = loops.retries(2000, 10 * 60_000);
  }

  start({ mergeRate, repairRate, rebuildAfterMs }: UpkeepPolicy): void {
    const loops = this.#loops;
    const [merging, repairing] = [mergeRate, repairRate].map((bytesPerSecond) => ({
      bytesPerSecond,
      signal: loops.signal,
    }));
    let [rounds, planned] = [0, ""];
    loops.repeat(COOL_EVERY_MS, "cool", () => this.#forEach("cool", (group) => this.#cool(group, merging)));
    loops.repeat(KEYS_EVERY_MS, "keep the keys", async () => {
      const groups = this.#groupsInUse();
      const replicas = groups.length > 0 && !this.#store.needsIndexRebuild && (await this.#topology.replicas());
      for (const group of replicas ? groups : [])
        await this.#keys
          .run(group, replicas as Replicas, repairing)
          .then((isDone) => this.#noteWaiting("keys", group, isDone))
          .catch((error) => loops.report(`keep the keys of group ${group}`, error));
    });
    loops.repeat(
      SHARDS_EVERY_MS,
      "keep the shards",
      async () => {
        const { warm } = this.#store;
        const isFull = rounds++ % FULL_EVERY_ROUNDS === 0;
        if (!isFull && this.#groupsInUse().length === 0) return;
        if (isFull) await warm.rescan();
        await this.#dropUnusedShards();
        if (!isFull && warm.map.fingerprint === planned) return;
        planned = warm.map.fingerprint;
        await this.#forEach("rebuild shards of", (group) => this.#keepShards(group, rebuildAfterMs, repairing));
      },
      { restsLonger: true },
    );
  }

  /** Removes the keys and shards that a requested merge has left unused, as far as this host can tell. */
  async tidy(groups: readonly number[], control: JobControl): Promise<void> {
    const inUse = this.#groupsInUse().filter((group) => groups.includes(group));
    if (inUse.length === 0) return;
    const replicas = await this.#topology.replicas();
    for (const group of inUse) await this.#keys.run(group, replicas, control);
    await this.#dropUnusedShards();
  }

  /** The warm tier's part of `recover`. It waits for no host or disk. */
  async recover(
    groups: readonly number[],
    replicas: Replicas,
    dryRun: boolean,
    control: JobControl,
  ): Promise<RepairOutcome[]> {
    const store = this.#store;
    const outcomes: RepairOutcome[] = [];
    for (const group of groups) {
      for (const version of store.warm.versionsOf(group)) {
        if (!store.warm.lacksKeys(version)) continue;
        const transfer = startTransfer(store.clock, control);
        const failure = dryRun
          ? undefined
          : await repairKeys(store, version, replicas.peersOf(group), transfer).catch(keepFailure);
        outcomes.push({
          description: `Repair the keys of ${labelOf(version)}.`,
          group,
          fetchedBytes: transfer.fetchedBytes,
          error: failure?.message,
        });
      }
      if (!dryRun) await this.#keys.run(group, replicas, control).catch(keepFailure);
      const repaired = await this.#topology.repairShards(group, { waitMs: 0, dryRun }, control).catch(keepFailure);
      if (!(repaired instanceof StoreError)) outcomes.push(...repaired);
    }
    return outcomes;
  }

  #groupsInUse(): number[] {
    const { groups, warm } = this.#store;
    return groups.flatMap(({ number, state }) =>
      state.version?.facts.warm.length || warm.keys.of(number).length > 0 ? [number] : [],
    );
  }

  /** Runs the action for each group, except those for which this chore has failed recently. */
  async #forEach(chore: string, action: (group: number) => Promise<void> | undefined): Promise<void> {
    for (const group of this.#store.groups.keys()) {
      const name = `${chore} group ${group}`;
      if (this.#loops.signal.aborted || !this.#retries.isDue(name)) continue;
      await this.#retries.attempt(name, () => action(group)).catch((error) => this.#loops.report(name, error));
    }
  }

  async #cool(group: number, control: JobControl): Promise<void> {
    const store = this.#store;
    if (store.needsIndexRebuild || store.isDown(group) || store.stateOf(group).damage) return;
    const cooling = { ...this.policy, isEager: false };
    const plan = this.#topology.leads(group) && planCooling(store, group, cooling);
    // Any replica may be the one whose keys wait.
    const waits = Object.values(this.#waitingSinceMs);
    const isStuck = waits.some((since) => store.clock.monotonicMs() - (since.get(group) ?? Number.NaN) > STUCK_MS);
    if (!plan && !isStuck) return;
    for (const since of waits) since.delete(group);
    // The merge may only be slow, and a second one would overtake it.
    if (
      isStuck &&
      (await survey((await this.#topology.replicas()).peersOf(group), group)).heard.some(
        ({ summary }) => summary.isBusy,
      )
    )
      return;
    if (plan && !isStuck) await checkCode(store.warm.map, plan.code);
    const job = { kind: isStuck ? "merge" : "cool", subject: `group ${group}`, totalBytes: groupBytesOf(store, group) };
    const order = { isForced: isStuck, isUnattended: true, cooling: isStuck ? undefined : cooling };
    const merged = await this.#loops.jobs.run(job, control, (own) => this.#topology.merge(group, order, own));
    if (merged && !isStuck) store.log.info({ group, version: merged.version, warm_blobs: merged.warmBlobs }, "Cooled.");
  }

  #noteWaiting(what: "keys" | "shards", group: number, isDone: boolean): void {
    const since = this.#waitingSinceMs[what];
    if (isDone || !this.#store.upkeep.isFree([group])) since.delete(group);
    else if (!since.has(group)) since.set(group, this.#store.clock.monotonicMs());
  }

  async #dropUnusedShards(): Promise<void> {
    const store = this.#store;
    const replicas = await this.#topology.replicas();
    await store.warm.map.refresh();
    const versions = store.warm.map.versions();
    for (const group of store.groups.keys()) {
      const names = this.#topology.leads(group) && versions.get(group);
      const isDone =
        !names ||
        (await dropUnusedShards(store, group, names, replicas).catch((error) =>
          this.#loops.report("drop unused shards", error),
        ));
      this.#noteWaiting("shards", group, isDone !== false);
    }
  }

  async #keepShards(group: number, waitMs: number, control: JobControl): Promise<void> {
    const store = this.#store;
    if (!this.#topology.leads(group) || !needsShards(store, group, waitMs)) return;
    await this.#loops.jobs.run({ kind: "rebuild", subject: `group ${group}` }, control, async (own) => {
      const outcomes = await repairShards(store, group, { waitMs }, own);
      for (const { description, fetchedBytes, error } of outcomes)
        if (!error) store.log.info({ repair: description, fetched_bytes: fetchedBytes }, "Placed shards.");
      const failed = outcomes.find(({ error }) => error);
      if (failed) throw new StoreError(`${failed.description} ${failed.error}`);
    });
  }
}
