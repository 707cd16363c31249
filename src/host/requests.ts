import type { BlobName } from "../../engine/needle/address.ts";
import type { RepairStep } from "../../recovery/repair.ts";
import type { DamagedFile, LostBlob } from "../../recovery/report.ts";
import type { BlobInspection } from "./inspect.ts";
import type { Status } from "./status.ts";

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
  /** In place of the host's own. */
  warm_after_ms?: number;
  warm_code?: string;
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

export interface MergeAnswer {
  ok: boolean;
  dry_run: boolean;
  /** In a dry run, the version and the count are those of now. */
  merged: { group: number; version: string | null; blobs: number; warm_blobs: number; hot_needles: number }[];
  /** With no group, the tidying that follows the merges has failed. */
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
  repairs: (RepairStep & { fetched_bytes: number; error?: string })[];
  /** Why some replicas could not be asked. */
  unheard: string[];
  fetched_bytes: number;
}

/** What an operator can ask of a host, whether it is running or the command has opened it. */
export interface HostOperations {
  status(): Promise<Status>;
  inspect(name: BlobName): Promise<BlobInspection>;
  merge(request: MergeRequest, watcher: Watcher): Promise<MergeAnswer>;
  verify(request: VerifyRequest, watcher: Watcher): Promise<VerifyAnswer>;
  recover(request: RecoverRequest, watcher: Watcher): Promise<RecoverAnswer>;
}
