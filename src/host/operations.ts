import type { JobControl } from "../../engine/concurrency/pace.ts";
import { CancelledError, DiskError, InputError, StoreError } from "../../engine/errors.ts";
import { mergeGroup } from "../../engine/merge/merge.ts";
import { hasAnythingToMerge } from "../../engine/merge/policy.ts";
import { reclaim } from "../../engine/reclaim.ts";
import type { Store } from "../../engine/store.ts";
import { versionNameOf } from "../../engine/version/attributes.ts";
import { recover } from "../../recovery/recover.ts";
import { type DamagedFile, type DamageReport, type LostBlob, lostBlob, MOST_LISTED } from "../../recovery/report.ts";
import { bytesToVerify, groupsOf, type VerifyOptions, verify } from "../../recovery/verify.ts";
import { type Status, statusOf } from "./status.ts";

export interface Progress {
  done_bytes: number;
  total_bytes: number;
}

/** Who waits for a job. */
export interface Watcher {
  signal?: AbortSignal;
  onProgress?(progress: Progress): void;
}

export interface VerifyRequest {
  group?: number;
  /** Bytes a second. */
  rate?: number;
}

export interface MergeRequest extends VerifyRequest {
  force?: boolean;
  dry_run?: boolean;
}

export interface RecoverRequest extends VerifyRequest {
  chunk?: number;
  dry_run?: boolean;
  accept_loss?: boolean;
}

export interface MergeAnswer {
  ok: boolean;
  dry_run: boolean;
  /** In a dry run, the version and the count are those of now. */
  merged: { group: number; version: string | null; blobs: number; hot_needles: number }[];
  /** With no group, the compaction that follows the merges has failed. */
  failed: { group?: number; error: string }[];
  lost_count: number;
  lost: LostBlob[];
}

export interface VerifyAnswer {
  ok: boolean;
  checked_bytes: number;
  damaged: DamagedFile[];
  lost_count: number;
  lost: LostBlob[];
  gaps: DamagedFile[];
}

/** `damaged`, `lost` and `gaps` are what is left. */
export interface RecoverAnswer extends VerifyAnswer {
  dry_run: boolean;
  found: VerifyAnswer;
  repairs: string[];
  fetched_bytes: number;
}

/** What an operator can ask of a host, whether it is running or the command has opened it. */
export interface HostOperations {
  status(): Promise<Status>;
  merge(request: MergeRequest, watcher: Watcher): Promise<MergeAnswer>;
  verify(request: VerifyRequest, watcher: Watcher): Promise<VerifyAnswer>;
  recover(request: RecoverRequest, watcher: Watcher): Promise<RecoverAnswer>;
}

function answerOf(report: DamageReport): VerifyAnswer {
  const { isHealthy, checkedBytes, files, lostCount, lost, gaps } = report;
  return { ok: isHealthy, checked_bytes: checkedBytes, damaged: files, lost_count: lostCount, lost, gaps };
}

function controlOf(request: VerifyRequest, { signal, onProgress }: Watcher, totalBytes: number): JobControl {
  let doneBytes = 0;
  const onBytes = (bytes: number): void => {
    doneBytes += bytes;
    onProgress?.({ done_bytes: doneBytes, total_bytes: Math.max(doneBytes, totalBytes) });
  };
  return { bytesPerSecond: request.rate, signal, onBytes };
}

function checkBelow(what: string, value: number | undefined, count: number): void {
  if (value === undefined || value < count) return;
  throw new InputError(`There is no ${what} ${value}: this store's ${what}s are 0 to ${count - 1}.`);
}

export class Operations implements HostOperations {
  readonly #store: Store;
  readonly #withScratch: VerifyOptions["withScratch"];

  constructor(store: Store, withScratch: VerifyOptions["withScratch"]) {
    this.#store = store;
    this.#withScratch = withScratch;
  }

  status(): Promise<Status> {
    return statusOf(this.#store);
  }

  async merge(request: MergeRequest, watcher: Watcher): Promise<MergeAnswer> {
    const store = this.#store;
    const answer: MergeAnswer = {
      ok: true,
      dry_run: !!request.dry_run,
      merged: [],
      failed: [],
      lost_count: 0,
      lost: [],
    };
    const due = groupsOf(store, this.#chosenGroups(request)).filter((group) => this.#isDue(group, request));
    const bytesOf = (group: number): number =>
      store.hot.index.tallies[group].bytes + (store.groups[group].state.version?.dataBytes ?? 0);
    const control = controlOf(
      request,
      watcher,
      due.reduce((sum, group) => sum + bytesOf(group), 0),
    );

    const attempt = async (group: number | undefined, action: () => Promise<unknown>): Promise<void> => {
      try {
        await store.upkeep.run(action);
      } catch (error) {
        if (!(error instanceof StoreError) || error instanceof CancelledError) throw error;
        const remedy = error instanceof DiskError && error.isFull ? " Free some space, then merge again." : "";
        answer.failed.push({ group, error: error.message + remedy });
      }
    };
    for (const group of due) await attempt(group, () => this.#mergeOne(group, request, control, answer));
    if (!request.dry_run) await attempt(undefined, () => reclaim(store, true, control));
    return { ...answer, ok: answer.failed.length === 0 && answer.lost_count === 0 };
  }

  async verify(request: VerifyRequest, watcher: Watcher): Promise<VerifyAnswer> {
    return answerOf(await verify(this.#store, this.#verifyOptions(request, watcher)));
  }

  async recover(request: RecoverRequest, watcher: Watcher): Promise<RecoverAnswer> {
    const { chunk, dry_run: dryRun = false, accept_loss: acceptLoss } = request;
    checkBelow("chunk", chunk, this.#store.identity.chunks);
    const options = { ...this.#verifyOptions(request, watcher), chunk, dryRun, acceptLoss };
    const { found, repairs, left } = await recover(this.#store, options);
    return { ...answerOf(left), dry_run: dryRun, found: answerOf(found), repairs, fetched_bytes: 0 };
  }

  #chosenGroups({ group }: VerifyRequest): number[] | undefined {
    checkBelow("group", group, this.#store.identity.groups);
    return group === undefined ? undefined : [group];
  }

  #verifyOptions(request: VerifyRequest, watcher: Watcher): VerifyOptions {
    const groups = this.#chosenGroups(request);
    const control = controlOf(request, watcher, bytesToVerify(this.#store, groups));
    return { ...control, groups, withScratch: this.#withScratch };
  }

  #isDue(group: number, { force }: MergeRequest): boolean {
    const { hot, groups, options } = this.#store;
    const { state } = groups[group];
    if (state.damage || (force && state.version)) return true;
    return hasAnythingToMerge(hot.index.tallies[group], state.version, options.clock.nowMs());
  }

  async #mergeOne(group: number, request: MergeRequest, control: JobControl, answer: MergeAnswer): Promise<void> {
    const store = this.#store;
    if (store.needsIndexRebuild) await store.rebuildIndex();
    // A background merge may have come first.
    if (!this.#isDue(group, request)) return;
    const hotNeedles = store.hot.index.tallies[group].entries;
    const result = request.dry_run ? undefined : await mergeGroup(store, group, { ...control, onLoss: "refuse" });
    const facts = store.groups[group].state.version?.facts;
    const version = facts ? versionNameOf(facts) : null;
    answer.merged.push({ group, version, blobs: facts?.needles ?? 0, hot_needles: hotNeedles });
    answer.lost_count += result?.facts.damagedNeedles ?? 0;
    for (const loss of result?.losses ?? [])
      if (answer.lost.length < MOST_LISTED) answer.lost.push(lostBlob(group, loss));
  }
}
