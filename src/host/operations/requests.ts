/** The requests and answers of the operator's commands. They are sent as JSON, which is why their fields are in snake case. */

import type { BlobName } from "../../../engine/needle/address.ts";
import type { Amount } from "../../../engine/usage/bucket-usage.ts";
import type { DamagedFile, LostBlob } from "../../../recovery/check/report.ts";
import type { RepairStep } from "../../../recovery/repair.ts";
import type { UpgradedHost } from "../../cluster/upgrade.ts";
import type { QuotaAnswer } from "./bucket-status.ts";
import type { BlobInspection } from "./inspect.ts";
import type { Status } from "./status.ts";

export interface Progress {
  done_bytes: number;
  total_bytes: number;
}

/** The caller that waits for a job. It can follow the job's progress and cancel it. */
export interface Watcher {
  signal?: AbortSignal;
  onProgress?(progress: Progress): void;
}

export interface VerifyRequest {
  group?: number;
  /** The rate limit, in bytes per second. */
  rate?: number;
}

export interface MergeRequest extends VerifyRequest {
  force?: boolean;
  dry_run?: boolean;
  /** These two override the host's own `--warm-after` and `--warm-code`. */
  warm_after_ms?: number;
  warm_code?: string;
  /** Tells a standalone host that its clock is right, although it has jumped. */
  trust_clock?: boolean;
}

export interface RecoverRequest extends VerifyRequest {
  chunk?: number;
  /** The one host to fetch from. */
  from?: string;
  dry_run?: boolean;
  accept_loss?: boolean;
  /** The absolute path of a lost disk to give up. */
  forget_disk?: string;
}

/** What a merge would cool in one group. The amounts are estimates. */
export interface PlannedCooling {
  group: number;
  code: string;
  /** The blobs that would become warm. The pieces of large blobs count only in `bytes`. */
  blobs: number;
  bytes: number;
  /** The warm versions that would be written again, and their live bytes. */
  rewrites: number;
  rewritten_bytes: number;
  /** Why the code would be refused. */
  refusal?: string;
}

export interface MergeAnswer {
  ok: boolean;
  dry_run: boolean;
  /** In a dry run, the versions and the counts are the current ones. */
  merged: { group: number; version: string | null; blobs: number; warm_blobs: number; hot_needles: number }[];
  /** What would be cooled. Set only in a dry run. */
  cooling?: PlannedCooling[];
  /** An entry without a group means that the clean-up after the merges has failed. */
  failed: { group?: number; error: string }[];
  lost_count: number;
  lost: LostBlob[];
}

/** An estimate of what a standalone host has on disks that are missing or have failed. */
export interface DiskLoss {
  disks: string[];
  groups: number;
  /** The share of all the store's blobs. */
  percent: number;
  /** Null if the other disks have no blobs to judge by. */
  blobs: number | null;
}

/** What `--accept-loss` has given up or, in a dry run, would give up. */
export interface GivenUp {
  lost_count: number;
  lost: LostBlob[];
  gaps: DamagedFile[];
  /** True if some of these blobs may have been repaired instead or, in a dry run, may yet be. */
  is_upper_bound: boolean;
  /** What is lost with `--forget-disk`. It is not part of `lost_count`. */
  disk: DiskLoss | null;
}

export interface VerifyAnswer {
  ok: boolean;
  /** What was checked: a standalone store, or only one member's copies; and the group, if only one was. */
  scope: { member: boolean; group: number | null };
  checked_bytes: number;
  damaged: DamagedFile[];
  lost_count: number;
  lost: LostBlob[];
  gaps: DamagedFile[];
  /** Null in a cluster, where replicas have those blobs too. */
  on_lost_disks: DiskLoss | null;
}

/** `damaged`, `lost` and `gaps` describe what is left after the recovery, and `found` what there was before it. */
export interface RecoverAnswer extends VerifyAnswer {
  dry_run: boolean;
  found: VerifyAnswer;
  given_up: GivenUp | null;
  repairs: (RepairStep & { fetched_bytes: number; error?: string })[];
  /** Why some replicas could not be asked. */
  unheard: string[];
  fetched_bytes: number;
}

export interface UpgradeRequest {
  dry_run?: boolean;
}

export interface UpgradeAnswer {
  ok: true;
  dry_run: boolean;
  /** The format that the stores now have, or would have. */
  format: number;
  hosts: UpgradedHost[];
}

/** What an operator can ask of a host, whether it is running or the command has opened it. */
export interface HostOperations {
  status(): Promise<Status>;
  inspect(name: BlobName): Promise<BlobInspection>;
  /** Shows a bucket, after replacing its quota if one is given. Null removes the quota. */
  quota(bucket: string, quota?: Partial<Amount> | null): Promise<QuotaAnswer>;
  merge(request: MergeRequest, watcher: Watcher): Promise<MergeAnswer>;
  verify(request: VerifyRequest, watcher: Watcher): Promise<VerifyAnswer>;
  recover(request: RecoverRequest, watcher: Watcher): Promise<RecoverAnswer>;
  upgrade(request: UpgradeRequest, watcher: Watcher): Promise<UpgradeAnswer>;
}
