/**
 * The hot tier of one disk, which joins its lanes, its volumes and its hot index. A needle enters the index only after its
 * volume has been synced, so a reader never sees a write that a crash could undo. The index reaches the disk later. When the
 * tier is opened, it replays the volumes from the last checkpoint, or from their beginning if the index is lost or damaged.
 */
import { settleAll } from "../concurrency/settle.ts";
import type { BadSectors } from "../disk/bad-sectors.ts";
import type { Disk } from "../disk/disk.ts";
import { DamageError, DiskError, ignoreDiskError, keepDamage } from "../errors.ts";
import { type Address, type AddressId, addressOf } from "../needle/address.ts";
import { encodeNeedle } from "../needle/needle.ts";
import type { ReadNeedle, Span } from "../needle/read-needle.ts";
import { isTombstone } from "../needle/summary.ts";
import { type CheckpointContext, Checkpoints } from "./checkpoints.ts";
import type { Hole } from "./holes.ts";
import { type EntriesContext, HotEntries, type OnReplaced } from "./hot-entries.ts";
import { emptyTally, HotIndex } from "./hot-index.ts";
import type { IndexFile, IndexFileOpener } from "./index-files/index-file.ts";
import { type Checkpoint, type HotEntry, readCheckpoint } from "./index-records.ts";
import { type AddressedNeedle, Lane, type LaneOwner } from "./lane.ts";
import { type CopiedNeedle, copyHot, readHot, readHotCached } from "./read-hot.ts";
import { type FoundVolume, findVolumes, type ReplayContext, replayVolumes } from "./replay.ts";
import type { Volume, VolumeState } from "./volume.ts";
import { frameBytesOf } from "./volume-format.ts";
import type { Finding } from "./volume-scan.ts";
import { VolumeSet } from "./volume-set.ts";

const REFUSAL_SHOWN_MS = 10_000;

/** Whatever keeps a copy of the hot index's entries. */
export interface HotFollower {
  noteEntry(tier: HotTier, group: number, id: AddressId, previous?: HotEntry, next?: HotEntry): void;
  /** Is called when the group has a write that the index could not take. */
  withdraw(group: number): void;
  noteRemoved(dataDir: string, volume: number): void;
}

export interface HotContext extends ReplayContext, CheckpointContext, EntriesContext {
  indexOpener: IndexFileOpener;
  volumeBytes: number;
  usage: { noteEntry(index: HotIndex, ...change: Parameters<OnReplaced>): void };
  follower?(): HotFollower | undefined;
}

export class HotTier {
  readonly disk: Disk;
  readonly index: HotIndex;
  readonly volumes: VolumeSet;
  readonly lanes: Lane[];
  /** Why the index had to be rebuilt when the tier was opened. */
  readonly rebuiltFor?: DamageError;
  readonly #context: HotContext;
  readonly #checkpoints: Checkpoints;
  readonly #entries: HotEntries;
  #refused?: { error: DiskError; atMs: number };

  private constructor(context: HotContext, file: IndexFile, checkpoint: Checkpoint | DamageError) {
    const { identity, stamps } = context;
    const known = checkpoint instanceof DamageError ? undefined : checkpoint;
    this.#context = context;
    this.disk = context.disk;
    this.rebuiltFor = known ? undefined : (checkpoint as DamageError);
    this.index = new HotIndex(file, known?.tallies ?? Array.from({ length: identity.groups }, emptyTally));
    this.volumes = new VolumeSet(context, known?.nextVolume ?? 1);
    for (const state of known?.volumes ?? []) this.volumes.add(state);
    if (known) stamps.observe(known.highestStamp);
    // A read-only store rebuilds into a scratch file, which it may write.
    this.#checkpoints = new Checkpoints(context, this.index, this.volumes, !context.readOnly || !known);
    this.#entries = new HotEntries(
      context,
      this.index,
      this.volumes,
      this.#checkpoints,
      (group, id, previous, next, mayShadow) => {
        context.follower?.()?.noteEntry(this, group, id, previous, next);
        context.usage.noteEntry(this.index, group, id, previous, next, mayShadow);
      },
    );

    const owner: LaneOwner = {
      volumeBytes: context.volumeBytes,
      createVolume: (lane) => this.volumes.create(lane),
      prepare: (needles) => this.preload(needles.map((needle) => needle.address)),
      onSynced: (needle, volume, offsetBytes) => this.#onSynced(needle, volume, offsetBytes),
      onRefused: (error) => {
        if (error instanceof DiskError) this.#refused = { error, atMs: context.clock.monotonicMs() };
      },
      onClosed: (volume, isMarked) => {
        this.volumes.get(volume.number).isUnmarked = !isMarked;
        volume.closed = true;
        this.#checkpoints.noteChange();
      },
    };
    this.lanes = Array.from({ length: identity.lanes }, (_, lane) => new Lane(lane, owner));
  }

  /** Opens the tier. The index is rebuilt from the volumes if it is lost or broken, or if `distrust` gives a reason. */
  static async open(context: HotContext, distrust?: DamageError): Promise<HotTier> {
    const present = await findVolumes(context);
    const tier = await HotTier.#withIndex(context, present, distrust);
    try {
      await replayVolumes(context, present, tier.volumes, (volume, finding) => tier.#replay(volume, finding));
      await tier.checkpoint().catch(ignoreDiskError);
      tier.#entries.isReplaying = false;
      return tier;
    } catch (error) {
      await tier.index.close();
      throw error;
    }
  }

  static async #withIndex(
    context: HotContext,
    present: readonly FoundVolume[],
    distrust?: DamageError,
  ): Promise<HotTier> {
    let opened = distrust ?? (await context.indexOpener.open());
    if (!(opened instanceof DamageError)) {
      const checkpoint = readCheckpoint(opened);
      const mismatch = mismatchOf(checkpoint, context, present);
      if (!mismatch) return new HotTier(context, opened, checkpoint);
      await opened.close();
      opened = new DamageError(mismatch);
    }
    return new HotTier(context, await context.indexOpener.create(), opened);
  }

  /** Why the index cannot be written, or why a write has failed in the last few seconds. */
  get refusal(): DiskError | undefined {
    const isRecent = this.#refused && this.#context.clock.monotonicMs() - this.#refused.atMs < REFUSAL_SHOWN_MS;
    return this.#checkpoints.failure ?? (isRecent ? this.#refused?.error : undefined);
  }

  laneOf(group: number): Lane {
    return this.lanes[group % this.lanes.length];
  }

  /** Brings the addresses' index pages into memory, so that `find` does not block. Returns undefined if there is no need. */
  preload(addresses: readonly Address[]): Promise<void> | undefined {
    let preloading: Promise<void> | undefined;
    // All the keys of one turn share one promise.
    for (const { group, id } of addresses) preloading = this.index.preload(group, id) ?? preloading;
    return preloading;
  }

  /** The latest hot needle of the address, unless a version has taken it over. */
  find({ group, id }: Pick<Address, "id" | "group">): HotEntry | undefined {
    const entry = this.index.get(group, id);
    return entry && entry.stamp > this.#context.merged.cutOf(group) ? entry : undefined;
  }

  /** Whether the group's lane has a gap, so that needles of the group may have been lost together with their names. */
  hasGap(group: number): boolean {
    return this.volumes.hasGap(group % this.lanes.length);
  }

  /** Reads an entry's needle. It must follow `find` with no `await` between, or compaction may have removed the volume. */
  read(entry: HotEntry, span: Span): Promise<ReadNeedle> {
    return readHot(this.volumes.get(entry.volume), entry, span);
  }

  /** Reads an entry's needle if that needs no wait for the disk. The body is lent, as in `Store.readCached`. */
  readCached(entry: HotEntry): ReadNeedle | undefined {
    return readHotCached(this.volumes.get(entry.volume), entry);
  }

  /** A copy of the entry's needle that can be appended anywhere, even if it is damaged. It must follow `find` with no `await`. */
  async copyOf(entry: HotEntry, badSectors: BadSectors): Promise<CopiedNeedle> {
    const address = addressOf(entry.id, this.#context.identity.groups);
    // The entry holds everything that is in a tombstone, so there is nothing to read.
    if (isTombstone(entry)) return { address, ...encodeNeedle(entry.id, entry.stamp, undefined) };
    return copyHot(this.volumes.get(entry.volume), entry, address, badSectors);
  }

  /** Resolves once all the needles are synced and visible. If it throws, some of them may be stored all the same. */
  async append(needles: readonly AddressedNeedle[]): Promise<void> {
    if (needles.length === 0) return;
    this.#checkpoints.checkRoom();
    if (needles.length === 1) return this.laneOf(needles[0].address.group).append(needles);
    const byLane = Map.groupBy(needles, (needle) => this.laneOf(needle.address.group));
    await settleAll(Array.from(byLane, ([lane, own]) => lane.append(own)));
  }

  /** Drops the entries that the group's version has taken over. */
  sweep(group: number): Promise<void> {
    return this.#entries.sweep(group);
  }

  /** Drops every entry of a group whose home is another disk. Nothing may be writing to the group in this tier. */
  async evict(group: number): Promise<void> {
    await this.laneOf(group).drained();
    await this.#entries.evict(group);
  }

  takeHoles(volume: Volume): Hole[] {
    return this.#entries.takeHoles(volume);
  }

  async removeVolume(volume: Volume): Promise<void> {
    this.takeHoles(volume);
    await this.volumes.remove(volume);
    this.#context.follower?.()?.noteRemoved(this.#context.dataDir, volume.state.number);
    this.#checkpoints.noteChange();
  }

  /** Marks idle volumes and writes a checkpoint if one is due. Call it several times per second: the tier has no timer. */
  async tick(): Promise<void> {
    await settleAll(this.lanes.map((lane) => lane.markIfIdle()));
    if (this.#checkpoints.isDue) await this.checkpoint();
  }

  /** See `Checkpoints.catchUp`. */
  catchUp(): Promise<void> | undefined {
    return this.#checkpoints.catchUp();
  }

  /** Writes the index's pending changes now. */
  checkpoint(): Promise<void> {
    return this.#checkpoints.write();
  }

  async close(): Promise<void> {
    for (const lane of this.lanes) await lane.drained();
    await settleAll(this.lanes.map((lane) => lane.closeVolume()));
    // Without this checkpoint the next start only has more to replay.
    if (this.#checkpoints.hasChanges) await this.checkpoint().catch(keepDamage).catch(ignoreDiskError);
    await this.index.close();
    await this.volumes.close();
  }

  #onSynced(needle: AddressedNeedle, volume: VolumeState, offsetBytes: number): void {
    volume.indexedBytes = offsetBytes + needle.needleBytes + frameBytesOf(needle.address.id);
    this.#checkpoints.noteAppended(needle.needleBytes);
    try {
      this.#entries.enter(needle.address, needle, volume, offsetBytes, true);
      this.#context.merged.onEntered(needle.address);
    } catch (error) {
      // The write is safe in its volume, where the rebuild of the index will find it.
      if (error !== this.index.damage) throw error;
      this.#context.follower?.()?.withdraw(needle.address.group);
    }
  }

  #replay(volume: Volume, { needle, offsetBytes, endBytes, fault }: Finding): Promise<void> | undefined {
    if (fault === "gap") this.volumes.addGap(volume, offsetBytes, endBytes - offsetBytes);
    if (!needle) return undefined;
    const address = addressOf(needle.summary.id, this.#context.identity.groups);
    this.#entries.enter(
      address,
      needle,
      volume.state,
      offsetBytes,
      !(fault === "needle" || fault === "hollow") || needle.knownDamaged === true,
    );
    return this.#checkpoints.boundPending();
  }
}

/** Why the checkpoint cannot be that of these volumes. If it were believed, volumes that it takes for empty would be removed. */
function mismatchOf(
  checkpoint: Checkpoint,
  { identity, diskId }: HotContext,
  present: readonly FoundVolume[],
): string | undefined {
  if (checkpoint.storeId !== identity.storeId) return "The hot index belongs to another store.";
  if ((checkpoint.diskId ?? diskId) !== diskId) return "The hot index belongs to another disk.";
  const origins = new Map(checkpoint.volumes.map(({ number, origin }) => [number, origin]));
  const other = present.find(({ number, origin }) => origin && (origins.get(number) ?? origin) !== origin);
  return other && `The hot index describes another volume with the number ${other.number}.`;
}
