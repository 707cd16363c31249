/**
 * A lane queues needles and appends them to its open volume with group commit: everything that arrives while one batch is being
 * synced goes into the next batch, under one `fdatasync`. An append resolves only when its batch is synced and visible to
 * readers. If a write or a sync fails, the whole batch is rejected and the volume is closed, so a failed sync is never retried.
 * The next batch starts a new volume.
 */
import { Mutex } from "../concurrency/mutex.ts";
import { BusyError, ignoreDiskError, StoreError } from "../errors.ts";
import type { Address } from "../needle/address.ts";
import type { VolumeState } from "./volume.ts";
import { type OutgoingNeedle, recordBytesOf, type VolumeWriter } from "./volume-writer.ts";

const BATCH_BYTES = 16 * 1024 * 1024;
const QUEUE_BYTES = 512 * 1024 * 1024;

export interface AddressedNeedle extends OutgoingNeedle {
  address: Address;
}

export interface OpenVolume {
  state: VolumeState;
  writer: VolumeWriter;
}

export interface LaneOwner {
  readonly volumeBytes: number;
  createVolume(lane: number): Promise<OpenVolume>;
  /** Preloads the index pages for the needles, so that `onSynced` does not block on the disk. It never fails. */
  prepare(needles: readonly AddressedNeedle[]): Promise<unknown> | undefined;
  /** Is called when the needle is synced, and readers may see it. */
  onSynced(needle: AddressedNeedle, volume: VolumeState, offsetBytes: number): void;
  onClosed(volume: VolumeState, isMarked: boolean): void;
  /** Is called when a batch could not be written. */
  onRefused(error: StoreError): void;
}

interface Append {
  needles: readonly AddressedNeedle[];
  bytes: number;
  done: PromiseWithResolvers<void>;
}

export class Lane {
  /** The bytes of the appends that are queued or being written. */
  unsyncedBytes = 0;
  readonly #number: number;
  readonly #owner: LaneOwner;
  readonly #turn = new Mutex();
  #queue: Append[] = [];
  #queuedBytes = 0;
  #lastAppend: Promise<void> = Promise.resolve();
  #isCommitDue = false;
  #open?: OpenVolume;

  constructor(number: number, owner: LaneOwner) {
    this.#number = number;
    this.#owner = owner;
  }

  /** Resolves once the needles are synced and visible. Appends are committed in the order of the calls. */
  append(needles: readonly AddressedNeedle[]): Promise<void> {
    let bytes = 0;
    for (const needle of needles) bytes += recordBytesOf(needle);
    if (this.#queuedBytes + bytes > QUEUE_BYTES) {
      return Promise.reject(new BusyError("Writes arrive faster than the disk takes them."));
    }
    const done = Promise.withResolvers<void>();
    this.#queue.push({ needles, bytes, done });
    this.#queuedBytes += bytes;
    this.unsyncedBytes += bytes;
    this.#lastAppend = done.promise;
    this.#scheduleCommit();
    return done.promise;
  }

  /** Waits until every append so far has succeeded or failed. */
  drained(): Promise<void> {
    return this.#lastAppend.catch(() => {});
  }

  async markIfIdle(): Promise<void> {
    if (this.#turn.isHeld || !this.#open?.writer.needsMark) return;
    await this.#turn.run(async () => this.#open?.writer.mark().catch(ignoreDiskError));
  }

  /** Marks the open volume's last batch as synced, and syncs that mark. If this fails, the volume is closed. */
  markDurably(): Promise<void> {
    return this.#turn.run(async () => {
      if (this.#open && !this.#open.writer.hasFailed) await this.#open.writer.markDurably().catch(ignoreDiskError);
      if (this.#open?.writer.hasFailed) await this.#closeVolume();
    });
  }

  /** Closes the open volume, so that the next append starts a new one. */
  closeVolume(): Promise<void> {
    return this.#turn.run(() => this.#closeVolume());
  }

  #scheduleCommit(): void {
    if (this.#isCommitDue) return;
    this.#isCommitDue = true;
    // A rejection here is a bug, and stops the process.
    void this.#turn.run(() => this.#commit()).then();
  }

  async #commit(): Promise<void> {
    const batch = this.#takeBatch();
    this.#isCommitDue = false;
    if (this.#queue.length > 0) this.#scheduleCommit();
    try {
      // A merge reads one group's needles, and needs fewer requests for them if they lie side by side.
      const needles = batch.flatMap((append) => append.needles).sort((a, b) => a.address.group - b.address.group);
      const { state, writer } = this.#usableVolume() ?? (await this.#nextVolume());
      const preparing = this.#owner.prepare(needles);
      const offsets = await writer.append(needles);
      await preparing;
      for (let at = 0; at < needles.length; at++) this.#owner.onSynced(needles[at], state, offsets[at]);
      for (const append of batch) append.done.resolve();
    } catch (error) {
      if (!(error instanceof StoreError)) throw error;
      this.#owner.onRefused(error);
      if (this.#open?.writer.hasFailed) await this.#closeVolume();
      for (const append of batch) append.done.reject(error);
    }
    for (const { bytes } of batch) this.unsyncedBytes -= bytes;
  }

  #takeBatch(): Append[] {
    let count = 0;
    let bytes = 0;
    while (count < this.#queue.length && bytes < BATCH_BYTES) bytes += this.#queue[count++].bytes;
    this.#queuedBytes -= bytes;
    return this.#queue.splice(0, count);
  }

  #usableVolume(): OpenVolume | undefined {
    const open = this.#open;
    return open && !open.writer.hasFailed && open.writer.endBytes < this.#owner.volumeBytes ? open : undefined;
  }

  async #nextVolume(): Promise<OpenVolume> {
    await this.#closeVolume();
    this.#open = await this.#owner.createVolume(this.#number);
    return this.#open;
  }

  async #closeVolume(): Promise<void> {
    const open = this.#open;
    if (!open) return;
    this.#open = undefined;
    await open.writer.close();
    this.#owner.onClosed(open.state, !open.writer.hasFailed);
  }
}
