/**
 * Decides when the hot index is written to disk. A checkpoint holds the index's pending changes, together with how far each volume
 * has been indexed. No write waits for one, because a start replays the volumes from the last checkpoint on. Their only purpose is to
 * bound that replay, and the memory that pending changes take.
 */
import type { Clock } from "../clock.ts";
import { BusyError, DiskError, ignoreDiskError, keepFailure } from "../errors.ts";
import type { Identity } from "../identity.ts";
import type { StampSource } from "../needle/stamp.ts";
import type { HotIndex } from "./hot-index.ts";
import type { Checkpoint } from "./index-records.ts";
import type { VolumeSet } from "./volume-set.ts";

const CHECKPOINT_AGE_MS = 5000;
const CHECKPOINT_BYTES = 256 * 1024 * 1024;
/** While the index cannot be written, its changes stay in memory, up to this many. */
const MOST_PENDING_ENTRIES = 250_000;
/** With changes for this many checkpoints pending, clients' writes wait for the next one. */
const BACKLOG_CHECKPOINTS = 4;
const LEAST_BACKLOG_ENTRIES = 1000;

export interface CheckpointContext {
  clock: Clock;
  identity: Identity;
  diskId: number;
  stamps: StampSource;
  /** A checkpoint is due once this many entries have changed. */
  checkpointEntries: number;
}

export class Checkpoints {
  readonly #context: CheckpointContext;
  readonly #index: HotIndex;
  readonly #volumes: VolumeSet;
  readonly #mayWrite: boolean;
  #changedAtMs?: number;
  #unindexedBytes = 0;
  #catchingUp?: Promise<void>;
  #failure?: { error: DiskError; atMs: number };

  constructor(context: CheckpointContext, index: HotIndex, volumes: VolumeSet, mayWrite: boolean) {
    this.#context = context;
    this.#index = index;
    this.#volumes = volumes;
    this.#mayWrite = mayWrite;
  }

  /** The error of the last checkpoint, if it could not be written. */
  get failure(): DiskError | undefined {
    return this.#failure?.error;
  }

  get hasChanges(): boolean {
    return this.#changedAtMs !== undefined;
  }

  /** True once the pending changes are old or many. After a failure, there is a pause before the next try. */
  get isDue(): boolean {
    const nowMs = this.#context.clock.monotonicMs();
    const hasPassed = (sinceMs: number): boolean => nowMs - sinceMs >= CHECKPOINT_AGE_MS;
    if (this.#changedAtMs === undefined || (this.#failure && !hasPassed(this.#failure.atMs))) return false;
    const isLarge =
      this.#index.pendingCount >= this.#context.checkpointEntries || this.#unindexedBytes >= CHECKPOINT_BYTES;
    return isLarge || hasPassed(this.#changedAtMs);
  }

  noteChange(): void {
    this.#changedAtMs ??= this.#context.clock.monotonicMs();
  }

  noteAppended(needleBytes: number): void {
    this.#unindexedBytes += needleBytes;
  }

  /** Returns a promise if the index has fallen so far behind that new writes should wait for it. The promise never fails. */
  catchUp(): Promise<void> | undefined {
    const mostEntries = Math.max(LEAST_BACKLOG_ENTRIES, BACKLOG_CHECKPOINTS * this.#context.checkpointEntries);
    if (this.#index.pendingCount < mostEntries || this.#failure) return undefined;
    this.#catchingUp ??= this.write()
      .catch(keepFailure)
      .then(() => {
        this.#catchingUp = undefined;
      });
    return this.#catchingUp;
  }

  /** Throws if so many changes are pending that no more writes can be taken. */
  checkRoom(): void {
    if (this.#index.pendingCount >= MOST_PENDING_ENTRIES)
      throw this.failure ?? new BusyError("Writes arrive faster than the index takes them.");
  }

  /**
   * Writes a checkpoint if many changes are pending. Loops that change many entries call it as they go. A disk error, such as a
   * full disk, does not stop them until the pending changes would take too much memory.
   */
  boundPending(): Promise<void> | undefined {
    const { pendingCount } = this.#index;
    if (!this.#mayWrite || pendingCount < this.#context.checkpointEntries) return undefined;
    if (pendingCount >= 2 * MOST_PENDING_ENTRIES) return this.write();
    return this.#failure ? undefined : this.write().catch(ignoreDiskError);
  }

  async write(): Promise<void> {
    if (!this.#mayWrite) return;
    try {
      await this.#index.commit(() => this.#describe());
      this.#failure = undefined;
    } catch (error) {
      if (error instanceof DiskError) this.#failure = { error, atMs: this.#context.clock.monotonicMs() };
      this.noteChange();
      throw error;
    }
  }

  #describe(): Checkpoint {
    this.#changedAtMs = undefined;
    this.#unindexedBytes = 0;
    return {
      storeId: this.#context.identity.storeId,
      diskId: this.#context.diskId,
      highestStamp: this.#context.stamps.highest,
      nextVolume: this.#volumes.nextNumber,
      volumes: this.#volumes.all().map((volume) => volume.state),
      tallies: this.#index.tallies,
    };
  }
}
