import type { Clock } from "../clock.ts";
import { settleAll } from "../concurrency/settle.ts";
import type { BadSectors } from "../disk/bad-sectors.ts";
import { BusyError, DamageError, DiskError, ignoreDiskError, keepDamage } from "../errors.ts";
import { type Address, addressOf } from "../needle/address.ts";
import { carryNeedle } from "../needle/carry.ts";
import { decodeHead, encodeNeedle, type NeedleHead } from "../needle/needle.ts";
import { firstReadBytes, type ReadNeedle, readBody, type Span, wholeNeedle } from "../needle/read-needle.ts";
import { higher, type Stamp, type StampSource, stampAfter } from "../needle/stamp.ts";
import { isTombstone, summaryOf } from "../needle/summary.ts";
import { type Hole, holeIn } from "./holes.ts";
import { emptyTally, HotIndex } from "./hot-index.ts";
import type { IndexFile, IndexFileOpener } from "./index-file.ts";
import { type Checkpoint, type HotEntry, hotEntry, readCheckpoint } from "./index-records.ts";
import { type AddressedNeedle, Lane, type LaneOwner } from "./lane.ts";
import { type ReplayContext, replayVolumes } from "./replay.ts";
import type { Volume, VolumeState } from "./volume.ts";
import { type FramedNeedle, frameBytesOf } from "./volume-format.ts";
import type { Finding } from "./volume-scan.ts";
import { VolumeSet } from "./volume-set.ts";

/** The index is written when any of these is reached. They bound the replay after a crash. */
const CHECKPOINT_AGE_MS = 5000;
const CHECKPOINT_BYTES = 256 * 1024 * 1024;
/** While the index cannot be written, its changes stay in memory, up to this many. */
const MOST_PENDING_ENTRIES = 250_000;
const REFUSAL_SHOWN_MS = 10_000;
const MOST_WAITING_HOLES = 250_000;

/** What the hot tier needs to know of the versions. */
export interface MergedView {
  cutOf(group: number): Stamp;
  /** The bytes that the address seems to take in its group's version. */
  bytesOf(address: Address): number;
  /** Is told of each new needle as it becomes visible. */
  onEntered(address: Address): void;
}

export interface HotContext extends ReplayContext {
  clock: Clock;
  stamps: StampSource;
  merged: MergedView;
  indexOpener: IndexFileOpener;
  volumeBytes: number;
  checkpointEntries: number;
}

function headOf({ id, stamp }: HotEntry, bytes: Buffer): NeedleHead {
  const head = decodeHead(bytes, 0, id);
  if (head.summary.id === id && head.summary.stamp === stamp) return head;
  throw new DamageError("Another needle lies in the needle's place.");
}

function asHot(found: ReadNeedle): ReadNeedle {
  found.isHot = true;
  return found;
}

/** Haystack: needles appended to volumes, and an index of them that is written behind the data. */
export class HotTier {
  readonly index: HotIndex;
  readonly volumes: VolumeSet;
  readonly lanes: Lane[];
  /** Why the index had to be rebuilt when the tier was opened. */
  readonly rebuiltFor?: DamageError;
  readonly #context: HotContext;
  readonly #mayCheckpoint: boolean;
  #changedAtMs?: number;
  #unindexedBytes = 0;
  #waitingHoles = 0;
  #isOpen = false;
  #failure?: { error: DiskError; atMs: number };
  #refused?: { error: DiskError; atMs: number };

  private constructor(context: HotContext, file: IndexFile, checkpoint: Checkpoint | DamageError) {
    const { identity, stamps } = context;
    const known = checkpoint instanceof DamageError ? undefined : checkpoint;
    this.#context = context;
    this.rebuiltFor = known ? undefined : (checkpoint as DamageError);
    // A read-only store rebuilds into a scratch file, which it may write.
    this.#mayCheckpoint = !context.readOnly || !known;
    this.index = new HotIndex(
      file,
      known?.tallies ?? Array.from({ length: identity.groups }, emptyTally),
      context.clock,
    );
    this.volumes = new VolumeSet(context, known?.nextVolume ?? 1);
    for (const state of known?.volumes ?? []) this.volumes.add(state);
    if (known) stamps.observe(known.highestStamp);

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
        this.#noteChange();
      },
    };
    this.lanes = Array.from({ length: identity.lanes }, (_, lane) => new Lane(lane, owner));
  }

  /** Rebuilds the index from the volumes if it is lost or broken, or if `distrust` says that it is. */
  static async open(context: HotContext, distrust?: DamageError): Promise<HotTier> {
    const tier = await HotTier.#withIndex(context, distrust);
    try {
      await replayVolumes(context, tier.volumes, (volume, finding) => tier.#replay(volume, finding));
      await tier.checkpoint().catch(ignoreDiskError);
      tier.#isOpen = true;
      return tier;
    } catch (error) {
      await tier.index.close();
      throw error;
    }
  }

  static async #withIndex(context: HotContext, distrust?: DamageError): Promise<HotTier> {
    let opened = distrust ?? (await context.indexOpener.open());
    if (!(opened instanceof DamageError)) {
      const checkpoint = readCheckpoint(opened);
      if (checkpoint.storeId === context.identity.storeId) return new HotTier(context, opened, checkpoint);
      await opened.close();
      opened = new DamageError("The hot index belongs to another store.");
    }
    return new HotTier(context, await context.indexOpener.create(), opened);
  }

  /** Why the index cannot be written, or why a write has failed in the last few seconds. */
  get refusal(): DiskError | undefined {
    const isRecent = this.#refused && this.#context.clock.monotonicMs() - this.#refused.atMs < REFUSAL_SHOWN_MS;
    return this.#failure?.error ?? (isRecent ? this.#refused?.error : undefined);
  }

  laneOf(group: number): Lane {
    return this.lanes[group % this.lanes.length];
  }

  /** Returns a promise if `find` could block the event loop on a slow disk until it has resolved. */
  preload(addresses: readonly Address[]): Promise<void> | undefined {
    let preloading: Promise<void> | undefined;
    // All the keys of one turn share one promise.
    for (const { group, id } of addresses) preloading = this.index.preload(group, id) ?? preloading;
    return preloading;
  }

  /** The latest hot needle of the address, unless a version has taken it over. */
  find({ group, id }: Address): HotEntry | undefined {
    const entry = this.index.get(group, id);
    return entry && entry.stamp > this.#context.merged.cutOf(group) ? entry : undefined;
  }

  /** Whether needles of the group may have been lost without a name. */
  hasGap(group: number): boolean {
    return this.volumes.hasGap(group % this.lanes.length);
  }

  /** Must follow `find` with no `await` between, or compaction may have taken the volume. */
  async read(entry: HotEntry, span: Span): Promise<ReadNeedle> {
    const { file, holds } = this.volumes.get(entry.volume);
    holds.take();
    try {
      const first = await file.read(entry.offsetBytes, firstReadBytes(entry.needleBytes, span));
      return asHot(await readBody(file, entry.offsetBytes, first, headOf(entry, first), span));
    } finally {
      holds.release();
    }
  }

  /** Like `Store.readCached`. */
  readCached(entry: HotEntry): ReadNeedle | undefined {
    const bytes = this.volumes.get(entry.volume).file.readCached(entry.offsetBytes, entry.needleBytes);
    return bytes && asHot(wholeNeedle(bytes, 0, headOf(entry, bytes)));
  }

  /** The entry's needle, fit to be appended anywhere, damaged or not. Like `read`, it must follow `find` at once. */
  async copyOf(entry: HotEntry, badSectors: BadSectors): Promise<AddressedNeedle & { isAbsent?: boolean }> {
    const { id, stamp, offsetBytes, needleBytes } = entry;
    const address = addressOf(id, this.#context.identity.groups);
    // The entry says all that a tombstone does.
    if (isTombstone(entry)) return { address, ...encodeNeedle(id, stamp, undefined) };
    const { file, path, holds } = this.volumes.get(entry.volume);
    holds.take();
    try {
      const read = await badSectors.tolerate(file, path).read(offsetBytes, needleBytes);
      const { bytes, intact, isAbsent } = carryNeedle(read, { key: address.key, stamp, needleBytes });
      return { address, summary: summaryOf(entry), needleBytes, parts: [bytes], knownDamaged: !intact, isAbsent };
    } finally {
      holds.release();
    }
  }

  /** Resolves once all the needles are synced and visible. If it throws, some of them may be stored all the same. */
  async append(needles: readonly AddressedNeedle[]): Promise<void> {
    if (needles.length === 0) return;
    if (this.index.pendingCount >= MOST_PENDING_ENTRIES) {
      throw this.#failure?.error ?? new BusyError("Writes arrive faster than the index takes them.");
    }
    if (needles.length === 1) return this.laneOf(needles[0].address.group).append(needles);
    const byLane = Map.groupBy(needles, (needle) => this.laneOf(needle.address.group));
    await settleAll(Array.from(byLane, ([lane, own]) => lane.append(own)));
  }

  /** Drops the entries that the group's version has taken over, which frees their bytes for `reclaim`. */
  async sweep(group: number): Promise<void> {
    const { merged, identity, clock, stamps } = this.#context;
    const tally = this.index.tallies[group];
    const cut = merged.cutOf(group);
    tally.sweptCut = higher(tally.sweptCut, cut);
    if (tally.oldest === "" || tally.oldest > cut) return;

    tally.shadowedBytes = 0;
    let oldest = stamps.highest;
    for await (const entries of this.index.walk(group)) {
      // The walk reads a page and hands it over a turn later, by when a write may have replaced an entry.
      for (const walked of entries) {
        const { id } = walked;
        const entry = this.index.latestOf(group, walked);
        if (!entry) continue;
        if (entry.stamp <= cut) {
          this.#replace(group, id, entry, undefined);
        } else {
          if (entry.stamp < oldest) oldest = entry.stamp;
          tally.shadowedBytes += merged.bytesOf(addressOf(id, identity.groups));
        }
      }
      await (this.#boundPending() ?? clock.sleep(0));
    }
    // Only now, so that a sweep that a crash cuts short is taken up again.
    tally.oldest = tally.entries === 0 ? "" : higher(oldest, stampAfter(cut));
  }

  /** Drops all of a group that has gone elsewhere. Nothing may be writing to it. */
  async evict(group: number): Promise<void> {
    await this.laneOf(group).drained();
    for await (const entries of this.index.walk(group)) {
      for (const walked of entries) this.#replace(group, walked.id, this.index.latestOf(group, walked), undefined);
      await (this.#boundPending() ?? this.#context.clock.sleep(0));
    }
    Object.assign(this.index.tallies[group], emptyTally());
    this.#noteChange();
  }

  takeHoles(volume: Volume): Hole[] {
    this.#waitingHoles -= volume.holes.length;
    volume.holesSinceMs = undefined;
    return volume.holes.splice(0);
  }

  async removeVolume(volume: Volume): Promise<void> {
    this.takeHoles(volume);
    await this.volumes.remove(volume);
    this.#noteChange();
  }

  /** To be called several times a second: the tier has no timer of its own. */
  async tick(): Promise<void> {
    await settleAll(this.lanes.map((lane) => lane.markIfIdle()));
    const nowMs = this.#context.clock.monotonicMs();
    const hasPassed = (sinceMs: number): boolean => nowMs - sinceMs >= CHECKPOINT_AGE_MS;
    if (this.#changedAtMs === undefined || (this.#failure && !hasPassed(this.#failure.atMs))) return;
    const isLarge =
      this.index.pendingCount >= this.#context.checkpointEntries || this.#unindexedBytes >= CHECKPOINT_BYTES;
    if (isLarge || hasPassed(this.#changedAtMs)) await this.checkpoint();
  }

  async checkpoint(): Promise<void> {
    if (!this.#mayCheckpoint) return;
    try {
      await this.index.commit(() => this.#describe());
      this.#failure = undefined;
    } catch (error) {
      if (error instanceof DiskError) this.#failure = { error, atMs: this.#context.clock.monotonicMs() };
      this.#noteChange();
      throw error;
    }
  }

  async close(): Promise<void> {
    for (const lane of this.lanes) await lane.drained();
    await settleAll(this.lanes.map((lane) => lane.closeVolume()));
    // Without this checkpoint the next start only has more to replay.
    if (this.#changedAtMs !== undefined) await this.checkpoint().catch(keepDamage).catch(ignoreDiskError);
    await this.index.close();
    await this.volumes.close();
  }

  #describe(): Checkpoint {
    this.#changedAtMs = undefined;
    this.#unindexedBytes = 0;
    return {
      storeId: this.#context.identity.storeId,
      highestStamp: this.#context.stamps.highest,
      nextVolume: this.volumes.nextNumber,
      volumes: this.volumes.all().map((volume) => volume.state),
      tallies: this.index.tallies,
    };
  }

  #onSynced(needle: AddressedNeedle, volume: VolumeState, offsetBytes: number): void {
    volume.indexedBytes = offsetBytes + needle.needleBytes + frameBytesOf(needle.address.id);
    this.#unindexedBytes += needle.needleBytes;
    try {
      this.#enter(needle.address, needle, volume, offsetBytes, true);
      this.#context.merged.onEntered(needle.address);
    } catch (error) {
      // The write is safe in its volume, where the rebuild of the index will find it.
      if (error !== this.index.damage) throw error;
    }
  }

  #replay(volume: Volume, { needle, offsetBytes, endBytes, fault }: Finding): Promise<void> | undefined {
    if (fault === "gap") this.volumes.addGap(volume, offsetBytes, endBytes - offsetBytes);
    if (!needle) return undefined;
    const address = addressOf(needle.summary.id, this.#context.identity.groups);
    this.#enter(
      address,
      needle,
      volume.state,
      offsetBytes,
      !(fault === "needle" || fault === "hollow") || needle.knownDamaged === true,
    );
    return this.#boundPending();
  }

  /** The latest needle wins. Of two copies with one stamp, the new one does if `winsTie`. */
  #enter(address: Address, needle: FramedNeedle, volume: VolumeState, offsetBytes: number, winsTie: boolean): void {
    const { group, id } = address;
    const { stamp } = needle.summary;
    const { merged, stamps } = this.#context;
    stamps.observe(stamp);
    this.#noteChange();
    const cut = merged.cutOf(group);
    const previous = this.index.get(group, id);
    if (stamp <= cut) {
      if (previous && previous.stamp <= cut) this.#replace(group, id, previous, undefined);
      return;
    }
    if (previous && (previous.stamp > stamp || (previous.stamp === stamp && !winsTie))) return;
    if (!previous || previous.stamp <= cut) this.index.tallies[group].shadowedBytes += merged.bytesOf(address);
    this.#replace(group, id, previous, hotEntry(needle.summary, volume.number, offsetBytes, needle.needleBytes));
  }

  #replace(group: number, id: string, previous: HotEntry | undefined, next: HotEntry | undefined): void {
    if (previous) this.#bury(previous);
    if (next) this.volumes.get(next.volume).state.liveBytes += next.needleBytes + frameBytesOf(id);
    this.index.replace(group, id, previous, next);
    this.#noteChange();
  }

  #bury({ id, volume: number, offsetBytes, needleBytes, sizeBytes }: HotEntry): void {
    const volume = this.volumes.get(number);
    volume.state.liveBytes -= needleBytes + frameBytesOf(id);
    // A replay meets needles that have been punched already.
    const hole = this.#isOpen && this.#waitingHoles < MOST_WAITING_HOLES && holeIn(offsetBytes, needleBytes, sizeBytes);
    if (hole && volume.holes.push(hole)) this.#waitingHoles++;
  }

  /** For loops that change many entries. A full disk does not stop them until memory would suffer. */
  #boundPending(): Promise<void> | undefined {
    const { pendingCount } = this.index;
    if (!this.#mayCheckpoint || pendingCount < this.#context.checkpointEntries) return undefined;
    if (pendingCount >= 2 * MOST_PENDING_ENTRIES) return this.checkpoint();
    return this.#failure ? undefined : this.checkpoint().catch(ignoreDiskError);
  }

  #noteChange(): void {
    this.#changedAtMs ??= this.#context.clock.monotonicMs();
  }
}
