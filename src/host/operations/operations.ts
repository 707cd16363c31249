/**
 * Carries out the operator's commands on one host: status, inspect, merge, verify and recover. The same code runs whether the
 * request came over HTTP or a command has opened the store itself. Long commands appear on the job board and report their
 * progress to a `Watcher`.
 */

import type { JobControl } from "../../../engine/concurrency/pace.ts";
import { within } from "../../../engine/concurrency/patience.ts";
import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { Turns } from "../../../engine/concurrency/turns.ts";
import { NEWEST_FORMAT } from "../../../engine/disk/file-header.ts";
import { STALLED_MS } from "../../../engine/drives/disk-watch.ts";
import { groupBytesOf, measureSpace } from "../../../engine/drives/reserve.ts";
import {
  CoolingError,
  DiskError,
  InputError,
  ignoreDiskError,
  keepFailure,
  RefusedError,
  StoreError,
} from "../../../engine/errors.ts";
import type { BlobName } from "../../../engine/needle/address.ts";
import { reclaim } from "../../../engine/space.ts";
import type { Store } from "../../../engine/store.ts";
import type { Amount } from "../../../engine/usage/bucket-usage.ts";
import { parseCode } from "../../../engine/warm/code/reed-solomon.ts";
import { type DamageReport, MOST_LISTED } from "../../../recovery/check/report.ts";
import { bytesToVerify, groupsOf, type VerifyOptions, verify } from "../../../recovery/check/verify.ts";
import type { MergedGroup, MergeOrder } from "../../../recovery/peers/merged-group.ts";
import { REPLICAS } from "../../../recovery/peers/peer.ts";
import { verifyWarm } from "../../../recovery/warm/check-warm.ts";
import type { RuleBook } from "../../access/rules/rule-book.ts";
import type { JobBoard } from "../../background/job-board.ts";
import { deleteBrokenBlobs } from "../../blobs/large/broken-blobs.ts";
import type { BlobService } from "../../blobs/service/blob-service.ts";
import type { Topology } from "../../cluster/topology.ts";
import type { Migration } from "../../fallback/migration.ts";
import type { HostReport } from "../../health/host-report.ts";
import { warmStatusOf } from "../../health/warm-status.ts";
import type { Quotas } from "../quota/quotas.ts";
import { hasWorkToMerge } from "../standalone/standalone.ts";
import type { Sweeper } from "../upkeep/sweeper.ts";
import type { WarmUpkeep } from "../upkeep/warm-upkeep.ts";
import { answerQuota, type BucketsStatus, bucketsStatusOf, type QuotaAnswer } from "./bucket-status.ts";
import { estimateLoss, forgetDisk } from "./forget-disk.ts";
import { givenUpIn } from "./given-up.ts";
import { type BlobInspection, inspectBlob } from "./inspect.ts";
import { planMerge } from "./merge-plan.ts";
import { recoverTiers } from "./recover-tiers.ts";
import type {
  HostOperations,
  MergeAnswer,
  MergeRequest,
  RecoverAnswer,
  RecoverRequest,
  UpgradeAnswer,
  UpgradeRequest,
  VerifyAnswer,
  VerifyRequest,
  Watcher,
} from "./requests.ts";
import { type Status, statusOf } from "./status.ts";

/** If a disk takes longer than this to report its free space, `status` uses the previous figures. */
const MEASURE_MS = 1000;

/** Makes a job control that reports the job's bytes to the watcher as progress. */
function meterOf(
  request: VerifyRequest,
  { signal, onProgress }: Watcher,
  expectedBytes: number,
): JobControl & { onExpected(bytes: number): void } {
  let doneBytes = 0;
  let totalBytes = expectedBytes;
  return {
    bytesPerSecond: request.rate,
    signal,
    onBytes(bytes) {
      doneBytes += bytes;
      onProgress?.({ done_bytes: doneBytes, total_bytes: Math.max(doneBytes, totalBytes) });
    },
    onExpected(bytes) {
      totalBytes = Math.max(doneBytes, totalBytes) + bytes;
    },
  };
}

function checkBelow(what: string, value: number | undefined, count: number): void {
  if (value === undefined || value < count) return;
  throw new InputError(`There is no ${what} ${value}: this store's ${what}s are 0 to ${count - 1}.`);
}

export interface HostParts {
  store: Store;
  topology: Topology;
  blobs: BlobService;
  book: RuleBook;
  quotas(): Quotas;
  sweeper: Sweeper;
  warm: WarmUpkeep;
  jobs: JobBoard;
  migrations: readonly Migration[];
  withScratch: VerifyOptions["withScratch"];
  report(): Promise<HostReport>;
}

/** Between sites, several small groups are merged in place of one large one. */
const [SMALL_MERGES_PER_TURN, SMALL_MERGE_BYTES] = [8, 8 * 1024 * 1024];

export class Operations implements HostOperations {
  readonly #parts: HostParts;
  readonly #store: Store;
  readonly #topology: Topology;

  constructor(parts: HostParts) {
    this.#parts = parts;
    this.#store = parts.store;
    this.#topology = parts.topology;
  }

  async status(): Promise<Status> {
    const store = this.#store;
    if (store.access !== "read") await store.watch.check(STALLED_MS);
    await within(store.clock, MEASURE_MS, measureSpace(store).catch(ignoreDiskError));
    const [cluster, warm, migrations, report, usage] = await Promise.all([
      this.#topology.status(),
      warmStatusOf(store, this.#topology.hasReplicas ? REPLICAS : 1),
      Promise.all(this.#parts.migrations.map((migration) => migration.status())),
      this.#parts.report(),
      this.usage(),
    ]);
    return statusOf(store, { cluster, warm, migrations, report, usage });
  }

  /** What the buckets of these names hold, or else the largest ones. */
  usage(names?: readonly string[]): Promise<BucketsStatus> {
    return bucketsStatusOf(this.#topology, this.#parts.quotas(), names);
  }

  quota(bucket: string, quota?: Partial<Amount> | null): Promise<QuotaAnswer> {
    return answerQuota(this.#parts.book, this, bucket, quota);
  }

  async inspect(name: BlobName): Promise<BlobInspection> {
    const found = await inspectBlob(this.#store, name);
    return { ...found, replicas: this.#topology.holdersOf(found.group) };
  }

  merge(request: MergeRequest, watcher: Watcher): Promise<MergeAnswer> {
    return this.#unlessHung(this.#merge(request, watcher));
  }

  async upgrade({ dry_run: isDry = false }: UpgradeRequest): Promise<UpgradeAnswer> {
    const hosts = await this.#unlessHung(this.#topology.upgrade(isDry));
    return { ok: true, dry_run: isDry, format: NEWEST_FORMAT, hosts };
  }

  verify(request: VerifyRequest, watcher: Watcher): Promise<VerifyAnswer> {
    return this.#unlessHung(this.#verify(request, watcher));
  }

  recover(request: RecoverRequest, watcher: Watcher): Promise<RecoverAnswer> {
    return this.#unlessHung(this.#recover(request, watcher));
  }

  /** Fails the job if a disk hangs. A store that is open for reading cannot probe its disks, so its jobs are not watched. */
  #unlessHung<T>(job: Promise<T>): Promise<T> {
    return this.#store.access === "read" ? job : this.#store.watch.unlessHung(job);
  }

  async #merge(request: MergeRequest, watcher: Watcher): Promise<MergeAnswer> {
    const store = this.#store;
    const { force: isForced = false, dry_run: isDry = false } = request;
    if (!isDry) store.checkWritable();
    const { policy } = this.#parts.warm;
    const code = request.warm_code === undefined ? policy.code : parseCode(request.warm_code);
    const order = {
      isForced,
      isUnattended: false,
      cooling: { afterMs: request.warm_after_ms ?? policy.afterMs, code, isEager: true, recodes: isForced },
    };
    const groups = groupsOf(store, this.#chosenGroups(request));
    if (request.trust_clock && !isDry && store.time.source === store.ownTime) await store.ownTime.trustClock();
    if (store.needsIndexRebuild) await store.upkeep.run(() => store.rebuildIndex());
    if (isDry) return planMerge(this.#parts, groups, order, { trustsClock: request.trust_clock });
    // A failed sweep is no reason to stop: what it cannot delete now waits for a later merge.
    if (request.group === undefined) await this.#parts.sweeper.run(watcher.signal).catch(keepFailure);
    const due = groups.filter((group) => hasWorkToMerge(store, group, order));
    const answer: MergeAnswer = { ok: true, dry_run: false, merged: [], failed: [], lost_count: 0, lost: [] };
    const totalBytes = due.reduce((sum, group) => sum + groupBytesOf(store, group), 0);
    return this.#parts.jobs.run({ kind: "merge", totalBytes }, meterOf(request, watcher, totalBytes), (control) =>
      this.#mergeEach(groups, order, control, answer),
    );
  }

  async #mergeEach(
    groups: readonly number[],
    order: MergeOrder,
    control: JobControl,
    answer: MergeAnswer,
  ): Promise<MergeAnswer> {
    const store = this.#store;
    const fail = (group: number | undefined, error: unknown): undefined => {
      if (error instanceof RefusedError) throw error;
      const remedy = error instanceof DiskError && error.isFull ? " Free some space, then merge again." : "";
      answer.failed.push({ group, error: keepFailure(error).message + remedy });
    };
    const mergeOne = async (group: number): Promise<void> => {
      let hasFailed = false;
      const merge = (own: MergeOrder): Promise<MergedGroup | undefined> =>
        this.#topology.merge(group, own, control).catch((error) => {
          hasFailed = true;
          fail(group, error);
          // Merge again without cooling. A merge is what frees space, so it must not depend on the shards.
          return error instanceof CoolingError ? merge({ ...own, cooling: undefined }) : undefined;
        });
      const first = await merge(order);
      if (!first) return;
      const merged = (first.isRewriteDue && !hasFailed && (await merge({ ...order, isForced: false }))) || first;
      answer.merged.push({
        group,
        version: merged.version,
        blobs: merged.blobs,
        warm_blobs: merged.warmBlobs,
        hot_needles: first.hotNeedles,
      });
      answer.lost_count += merged.lostCount;
      answer.lost.push(...merged.lost.slice(0, MOST_LISTED - answer.lost.length));
    };
    // A rate limit holds for the whole job.
    const width = control.bytesPerSecond ? 1 : store.fullMergesAtOnce * SMALL_MERGES_PER_TURN;
    const turns = new Turns(width);
    let hasStopped = false;
    await mapBounded(groups, width, (group) => {
      const bytes = this.#topology.farBytesOf?.(group) ?? Number.POSITIVE_INFINITY;
      return turns.run(Math.min(1 + Math.floor(bytes / SMALL_MERGE_BYTES), SMALL_MERGES_PER_TURN), async () => {
        if (hasStopped) return;
        await mergeOne(group).catch((error) => {
          hasStopped = true;
          throw error;
        });
      });
    });
    answer.merged.sort((a, b) => a.group - b.group);
    answer.failed.sort((a, b) => (a.group ?? 0) - (b.group ?? 0));
    await store.upkeep.run(() => reclaim(store, true, control)).catch((error) => fail(undefined, error));
    await this.#parts.warm.tidy(groups, { signal: control.signal }).catch((error) => fail(undefined, error));
    return { ...answer, ok: answer.failed.length === 0 && answer.lost_count === 0 };
  }

  async #verify(request: VerifyRequest, watcher: Watcher): Promise<VerifyAnswer> {
    const options = this.#verifyOptions(request, watcher);
    const job = { kind: "verify", totalBytes: bytesToVerify(this.#store, options.groups) };
    return this.#parts.jobs.run(job, options, async (own) => {
      const report = await verify(this.#store, own);
      await verifyWarm(this.#store, groupsOf(this.#store, own.groups), report, own);
      return this.#answerOf(report, request);
    });
  }

  async #recover(request: RecoverRequest, watcher: Watcher): Promise<RecoverAnswer> {
    const { chunk, from, dry_run: dryRun = false, accept_loss: acceptLoss } = request;
    if (!dryRun) this.#store.checkWritable();
    checkBelow("chunk", chunk, this.#store.identity.chunks);
    const options = { ...this.#verifyOptions(request, watcher), chunk, dryRun, acceptLoss };
    const replicas = await this.#topology.replicas(from);
    const forgotten =
      request.forget_disk === undefined
        ? undefined
        : await forgetDisk(this.#store, request.forget_disk, { acceptLoss, replicas, dryRun });
    const job = { kind: "recover", totalBytes: bytesToVerify(this.#store, options.groups) };
    const recovery = await this.#parts.jobs.run(job, { ...options, replicas }, (own) => recoverTiers(this.#parts, own));
    const { found, repairs, unheard, left } = recovery;
    if (forgotten) repairs.unshift({ description: forgotten.description, fetchedBytes: 0 });
    const hasPeers = this.#topology.hasReplicas || from !== undefined;
    const givenUp = acceptLoss && {
      ...(await givenUpIn(this.#parts, recovery, { isDry: dryRun, hasPeers })),
      disk: forgotten?.loss ?? null,
    };
    const hasGivenUp = givenUp && (givenUp.disk || givenUp.lost_count + givenUp.gaps.length > 0);
    const broken = hasGivenUp && !dryRun ? await deleteBrokenBlobs(this.#parts.blobs).catch(keepFailure) : 0;
    const description = "Delete the large blobs that have lost a piece";
    if (broken instanceof StoreError)
      repairs.push({ description: `${description}.`, fetchedBytes: 0, error: broken.message });
    else if (broken > 0) repairs.push({ description: `${description}: ${broken}.`, fetchedBytes: 0 });
    // With `--from`, a host that does not answer is a failure even if nothing is damaged, because this host may be behind.
    const hasFailed = repairs.some(({ error }) => error) || (from !== undefined && unheard.length > 0);
    return {
      ...this.#answerOf(left, request),
      ok: left.isHealthy && !hasFailed,
      dry_run: dryRun,
      found: this.#answerOf(found, request),
      given_up: hasGivenUp ? givenUp : null,
      repairs: repairs.map(({ fetchedBytes, ...repair }) => ({ ...repair, fetched_bytes: fetchedBytes })),
      unheard,
      fetched_bytes: repairs.reduce((sum, { fetchedBytes }) => sum + fetchedBytes, 0),
    };
  }

  #chosenGroups({ group }: VerifyRequest): number[] | undefined {
    checkBelow("group", group, this.#store.identity.groups);
    return group === undefined ? undefined : [group];
  }

  #verifyOptions(request: VerifyRequest, watcher: Watcher): VerifyOptions {
    const groups = this.#chosenGroups(request);
    return {
      ...meterOf(request, watcher, bytesToVerify(this.#store, groups)),
      groups,
      withScratch: this.#parts.withScratch,
    };
  }

  #answerOf(report: DamageReport, { group }: VerifyRequest): VerifyAnswer {
    const { isHealthy, checkedBytes, files, lostCount, lost, gaps } = report;
    const { hasReplicas } = this.#topology;
    const lostDisks = this.#store.drives.all.filter(({ failure }) => failure !== undefined);
    return {
      ok: isHealthy,
      scope: { member: hasReplicas, group: group ?? null },
      checked_bytes: checkedBytes,
      damaged: files,
      lost_count: lostCount,
      lost,
      gaps,
      on_lost_disks: hasReplicas ? null : estimateLoss(this.#store, lostDisks),
    };
  }
}
