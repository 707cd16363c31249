import { BusyError, CancelledError, StoreError } from "../../engine/errors.ts";
import { mergeGroup } from "../../engine/merge/merge.ts";
import { type MergePolicy, mergeReason } from "../../engine/merge/policy.ts";
import { reclaim } from "../../engine/reclaim.ts";
import type { Store } from "../../engine/store.ts";
import { versionNameOf } from "../../engine/version/attributes.ts";
import { type Group, isVersionLost } from "../../engine/version/group.ts";
import { lostBlob } from "../../recovery/report.ts";

const CHECKPOINT_TICK_MS = 50;
const CHORE_TICK_MS = 250;
const FIRST_RETRY_MS = 5000;
const LONGEST_RETRY_MS = 10 * 60 * 1000;

export interface UpkeepPolicy extends MergePolicy {
  bytesPerSecond?: number;
}

/** What a host does without being asked: checkpoints, repairs of index files, merges and compaction. */
export class Upkeep {
  readonly #store: Store;
  readonly #stopping = new AbortController();
  readonly #loops: Promise<void>[] = [];
  /** Chores that have failed, by name. Each waits twice as long as the time before. */
  readonly #retries = new Map<string, { atMs: number; waitMs: number }>();

  constructor(store: Store) {
    this.#store = store;
  }

  startCheckpoints(): void {
    this.#repeat(CHECKPOINT_TICK_MS, async () => {
      if (this.#store.needsIndexRebuild) return;
      await this.#store.hot.tick().catch((error) => this.#report("write the hot index", error));
    });
  }

  startChores(policy: UpkeepPolicy): void {
    this.#repeat(CHORE_TICK_MS, () => this.runChores(policy));
  }

  /** Cancels the chore under way, and waits for it. */
  async stop(): Promise<void> {
    this.#stopping.abort();
    await Promise.all(this.#loops);
  }

  /** One round. Commands get their turn between one chore and the next. */
  async runChores(policy: UpkeepPolicy): Promise<void> {
    const store = this.#store;
    if (store.upkeep.isHeld) return;
    if (store.needsIndexRebuild) await this.#attempt("rebuild the hot index", () => this.#rebuildIndex());
    for (const group of store.groups) {
      if (this.#reasonToMerge(group, policy))
        await this.#attempt(`merge group ${group.number}`, () => this.#merge(group, policy));
    }
    if (store.needsIndexRebuild) return;
    await this.#attempt("compact volumes", () => reclaim(store, false, { ...policy, signal: this.#stopping.signal }));
  }

  #repeat(everyMs: number, round: () => Promise<void>): void {
    const loop = async (): Promise<void> => {
      while (!this.#stopping.signal.aborted) {
        await round();
        for (let ms = 0; ms < everyMs && !this.#stopping.signal.aborted; ms += CHECKPOINT_TICK_MS) {
          await this.#store.options.clock.sleep(CHECKPOINT_TICK_MS);
        }
      }
    };
    this.#loops.push(loop());
  }

  async #rebuildIndex(): Promise<void> {
    if (!this.#store.needsIndexRebuild) return;
    this.#store.options.log.error({}, "The hot index is damaged, and is being rebuilt from the volumes.");
    await this.#store.rebuildIndex();
  }

  #reasonToMerge({ number, state }: Group, policy: MergePolicy): string | undefined {
    const store = this.#store;
    if (store.needsIndexRebuild || isVersionLost(state)) return undefined;
    if (state.damage || state.needsRewrite) return "damaged index";
    return mergeReason(policy, store.hot.index.tallies[number], state.version, store.options.clock.nowMs());
  }

  async #merge(group: Group, policy: UpkeepPolicy): Promise<void> {
    const { log, clock } = this.#store.options;
    const reason = this.#reasonToMerge(group, policy);
    if (!reason) return;
    const startMs = clock.nowMs();
    const options = { ...policy, signal: this.#stopping.signal, onLoss: "refuse" } as const;
    const { facts, losses } = await mergeGroup(this.#store, group.number, options);
    const version = versionNameOf(facts);
    log.info({ group: group.number, reason, version, blobs: facts.needles, ms: clock.nowMs() - startMs }, "Merged.");
    for (const loss of losses) log.error(lostBlob(group.number, loss), "A blob is damaged, and answers 500.");
  }

  async #attempt(chore: string, action: () => Promise<unknown>): Promise<void> {
    const { clock } = this.#store.options;
    const retry = this.#retries.get(chore);
    if (this.#stopping.signal.aborted || (retry && Math.abs(clock.nowMs() - retry.atMs) < retry.waitMs)) return;
    try {
      await this.#store.upkeep.run(action);
      this.#retries.delete(chore);
    } catch (error) {
      this.#report(chore, error);
      const waitMs = retry ? Math.min(2 * retry.waitMs, LONGEST_RETRY_MS) : FIRST_RETRY_MS;
      this.#retries.set(chore, { atMs: clock.nowMs(), waitMs });
    }
  }

  /** A bug is thrown on, and stops the process. */
  #report(chore: string, error: unknown): void {
    if (!(error instanceof StoreError)) throw error;
    if (error instanceof CancelledError || error instanceof BusyError) return;
    this.#store.options.log.error({ cause: error.message }, `Could not ${chore}. It will be tried again.`);
  }
}
