/**
 * One host's storage: a hot tier on each disk, a version for each group, and the warm tier beneath them. A write goes to the
 * hot tier of its group's disk, and resolves once it is synced and visible. A read looks in the hot index first and then in the
 * group's version, and follows a stub into the warm tier. A blob that may have been lost is reported as a `DamageError`, and
 * never as absent.
 */

import type { Clock } from "./clock.ts";
import { GroupLock } from "./concurrency/group-lock.ts";
import { mapBounded, settleAll } from "./concurrency/settle.ts";
import type { TaskRunner } from "./concurrency/task.ts";
import { DEAD_RANGE_LIMITS, DeadRanges } from "./dead-ranges/dead-ranges.ts";
import { BadSectors } from "./disk/bad-sectors.ts";
import type { Disk } from "./disk/disk.ts";
import { FileCache } from "./disk/file-cache.ts";
import { NEWEST_FORMAT } from "./disk/file-header.ts";
import { DiskWatch, STALLED_MS } from "./drives/disk-watch.ts";
import type { Drive } from "./drives/drive.ts";
import { DriveSet } from "./drives/drive-set.ts";
import { findDrives } from "./drives/find-drives.ts";
import { measureSpace } from "./drives/reserve.ts";
import {
  assert,
  BusyError,
  DamageError,
  DiskError,
  ignoreDiskError,
  ReadOnlyError,
  StoreError,
  WarmLossError,
} from "./errors.ts";
import { SHORT_VOLUME_BYTES } from "./hot/compaction.ts";
import { emptyTally } from "./hot/hot-index.ts";
import { type HotContext, HotTier } from "./hot/hot-tier.ts";
import type { IndexFileOpener } from "./hot/index-files/index-file.ts";
import { switchingOpener } from "./hot/index-files/switching-index-file.ts";
import type { Tally } from "./hot/index-records.ts";
import type { AddressedNeedle } from "./hot/lane.ts";
import { Throttle } from "./hot/throttle.ts";
import { type Identity, nodeIdOf, type Shape } from "./identity.ts";
import type { Log } from "./log.ts";
import { RUN_FANOUT } from "./merge/run-policy.ts";
import { type Address, type AddressId, addressOf } from "./needle/address.ts";
import { encodeNeedle } from "./needle/needle.ts";
import type { ReadNeedle, Span } from "./needle/read-needle.ts";
import { higher, type Stamp, StampSource, timeMsOf, ZERO_STAMP } from "./needle/stamp.ts";
import { FORMAT_2_FLAGS, isExpired, isLive, isPartOfDelete, isStub } from "./needle/summary.ts";
import { OwnTime } from "./time/own-time.ts";
import { StoreTime } from "./time/store-time.ts";
import { StoreUsage } from "./usage/store-usage.ts";
import { formatOf } from "./version/attributes.ts";
import { Group, type GroupState } from "./version/group.ts";
import type { Version } from "./version/version.ts";
import type { Publisher } from "./views/publisher.ts";
import type { FetchRange } from "./warm/healthy-reads.ts";
import { pointerIn } from "./warm/stub.ts";
import { WarmTier } from "./warm/warm-tier.ts";

const GROUPS_LOADED_AT_ONCE = 8;
const VOLUMES_PER_DISK = 64;

/** Sizes that tests shrink, to reach every path with little data. */
export const DEFAULT_TUNING = {
  openFiles: 16_384,
  volumeBytes: 256 * 1024 * 1024,
  checkpointEntries: 16_384,
  /** A disk's hot index moves to LMDB if it outgrows this. It holds over a million entries with names of 32 bytes. */
  indexMemoryBytes: 128 * 1024 * 1024,
  sortRunBytes: 12 * 1024 * 1024,
  warmUnitBytes: 1024 * 1024,
  runFanout: RUN_FANOUT,
  /** A background merge that rewrites more than this counts as long, and runs beside the short ones. */
  longMergeBytes: 64 * 1024 * 1024,
  /** How many groups the `merge` command works on at a time. */
  fullMergesAtOnce: 2,
  deadRangeLimits: DEAD_RANGE_LIMITS,
};

export interface StoreOptions extends Readonly<typeof DEFAULT_TUNING> {
  disk: Disk;
  clock: Clock;
  log: Log;
  runTask: TaskRunner;
  /** Opens a disk's hot index in LMDB. */
  databaseOf(dataDir: string): IndexFileOpener;
  /** One data directory per disk. They must exist, and no other process may use them. */
  dataDirs: readonly string[];
  /** Overrides the default base of each disk's reserve. */
  reserveBytes?: number;
  /** "create" makes a store if there is none, and adds empty directories as disks. "read" changes nothing on disk. */
  access: "create" | "write" | "read";
  /** True if every disk is on a read-only mount. `access` is then "read", and writes are refused. */
  isMountReadOnly?: boolean;
  /** The shape that a new store gets. An existing store must match its numbers of groups and chunks. */
  shape: Shape;
}

export class Store {
  readonly disk: Disk;
  readonly clock: Clock;
  readonly log: Log;
  readonly runTask: TaskRunner;
  readonly access: StoreOptions["access"];
  readonly isMountReadOnly: boolean;
  readonly reserveBytes?: number;
  readonly sortRunBytes: number;
  readonly warmUnitBytes: number;
  readonly runFanout: number;
  readonly longMergeBytes: number;
  readonly fullMergesAtOnce: number;
  readonly identity: Identity;
  readonly time: StoreTime;
  /** The source of `time`, unless the store is a member of a cluster. */
  readonly ownTime: OwnTime;
  readonly stamps: StampSource;
  readonly drives: DriveSet;
  readonly watch: DiskWatch;
  readonly throttle: Throttle;
  readonly groups: Group[];
  /** For each group that is moving to another disk: that disk, which gets its new needles too. */
  readonly mirrors = new Map<number, { drive: Drive; hasFailed: boolean }>();
  /** Merges and compactions claim their groups, and whatever moves, verifies or repairs claims all. No request waits for it. */
  readonly upkeep = new GroupLock();
  /** Files that were missing or damaged, and that opening the store has rebuilt, or would have. */
  readonly rebuiltAtStart: DamageError[] = [];
  readonly files: FileCache;
  readonly warm: WarmTier;
  readonly deadRanges: DeadRanges;
  readonly usage: StoreUsage = new StoreUsage(this);
  /** Set while other threads read the store. */
  publisher?: Publisher;
  readonly #options: StoreOptions;
  readonly #fences: Stamp[];
  /** It follows `identity.format` only once every disk has that, so that an older release is sure to refuse the store. */
  #format: number;

  private constructor(options: StoreOptions, identity: Identity, drives: DriveSet) {
    this.#options = options;
    this.disk = options.disk;
    this.clock = options.clock;
    this.log = options.log;
    this.runTask = options.runTask;
    this.access = options.access;
    this.isMountReadOnly = options.isMountReadOnly ?? false;
    this.reserveBytes = options.reserveBytes;
    this.longMergeBytes = options.longMergeBytes;
    this.fullMergesAtOnce = options.fullMergesAtOnce;
    this.runFanout = options.runFanout;
    this.sortRunBytes = options.sortRunBytes;
    this.warmUnitBytes = options.warmUnitBytes;
    this.identity = identity;
    this.#format = identity.format ?? 1;
    this.drives = drives;
    this.watch = new DiskWatch(options.clock, options.disk, drives);
    this.throttle = new Throttle(options.clock, () => this.#countHot());
    this.ownTime = new OwnTime(options.clock, options.disk, drives);
    this.time = new StoreTime(this.ownTime);
    this.stamps = new StampSource(this.time, nodeIdOf(identity));
    this.files = new FileCache(options.disk, options.openFiles);
    this.warm = new WarmTier(this);
    this.deadRanges = new DeadRanges(options.deadRangeLimits);
    this.#fences = new Array<Stamp>(identity.groups).fill(ZERO_STAMP);
    const onServed = (group: number): void => this.publisher?.noteVersion(group);
    const context = { ...options, identity, files: this.files, readOnly: options.access === "read", onServed };
    this.groups = Array.from(
      { length: identity.groups },
      (_, number) => new Group({ ...context, dataDir: drives.homeOf(number).path }, number),
    );
  }

  static async open(options: StoreOptions): Promise<Store> {
    const { disk, dataDirs, access, shape, log } = options;
    const found = await findDrives(disk, dataDirs, access === "create", shape);
    const drives = new DriveSet(disk, log, found);
    if (access !== "read") await drives.prepare(found.isNew, access === "create");
    const store = new Store(options, found.identity, drives);
    try {
      await drives.onEach(async (drive) => {
        await mapBounded(drives.groupsOn(drive), GROUPS_LOADED_AT_ONCE, (group) => store.groups[group].load());
      });
      // A `store` file that was lost has been rebuilt without its format.
      if (access !== "read" && store.groups.some(({ state }) => formatOf(state.version?.facts) > 1))
        await store.upgrade().catch(ignoreDiskError);
      await drives.onEach((drive) => store.#openHot(drive));
      await store.warm.open();
      await store.ownTime.load(timeMsOf(store.stamps.highest));
      await measureSpace(store);
    } catch (error) {
      await store.close();
      throw error;
    }
    const rebuilt = drives.live
      .filter(({ id }) => !found.isNew && found.present.has(id))
      .map(({ hot }) => hot.rebuiltFor);
    for (const damage of [...found.damage, ...rebuilt]) if (damage) store.rebuiltAtStart.push(damage);
    for (const { message } of access === "read" ? [] : store.rebuiltAtStart)
      log.warn({}, `${message} It has been rebuilt.`);
    return store;
  }

  /** The newest format in which this store's files may be written. */
  get format(): number {
    return this.#format;
  }

  /** Moves the store to the newest format, for good. Only the `store` files change: the rest follows as merges come to it. */
  async upgrade(): Promise<void> {
    if (this.#format === NEWEST_FORMAT) return;
    this.checkWritable();
    this.identity.format = NEWEST_FORMAT;
    await this.drives.save();
    this.#format = NEWEST_FORMAT;
  }

  /** The group's current version, its cut, and any damage to it. A merge replaces it, so ask again after an `await`. */
  stateOf(group: number): GroupState {
    return this.groups[group].state;
  }

  /** The hot tier of the group's disk. Throws if that disk is out of use, or its index is being rebuilt. */
  hotOf(group: number): HotTier {
    return this.drives.homeOf(group).hot;
  }

  /** Whether the group's disk is out of use. */
  isDown(group: number): boolean {
    return this.drives.homeOf(group).failure !== undefined;
  }

  /** Whether the group's disk is full, refuses writes or is stalled. */
  refusesWrites(group: number): boolean {
    const drive = this.drives.homeOf(group);
    return drive.isFull || this.watch.refusalOf(drive) !== undefined || this.watch.waitedMsOf(drive) >= STALLED_MS;
  }

  tallyOf(group: number): Tally {
    return this.isDown(group) ? emptyTally() : this.hotOf(group).index.tallies[group];
  }

  /** Whether hot needles of the group may have been lost together with their names. */
  hasGap(group: number): boolean {
    return this.isDown(group) || this.hotOf(group).hasGap(group);
  }

  /** Divides the groups by the disk and the lane that they write to. Groups on disks that are out of use are left out. */
  lanesOf(groups: readonly number[]): { drive: Drive; lane: number; groups: number[] }[] {
    return this.drives.live.flatMap((drive) => {
      const own = groups.filter((group) => this.drives.homeOf(group) === drive);
      return Array.from(
        Map.groupBy(own, (group) => group % this.identity.lanes),
        ([lane, ofLane]) => ({ drive, lane, groups: ofLane }),
      );
    });
  }

  /** True from when damage shows in a hot index until `rebuildIndex` has succeeded. */
  get needsIndexRebuild(): boolean {
    return this.drives.all.some((drive) => drive.needsIndexRebuild);
  }

  locate(id: AddressId): Address {
    return addressOf(id, this.identity.groups);
  }

  /** Brings the addresses' index pages into memory, so that a lookup does not block. Returns undefined if there is no need. */
  preload(addresses: readonly Address[]): Promise<unknown> | undefined {
    let preloadings: Set<Promise<void>> | undefined;
    for (const { group, id } of addresses) {
      const preloading = this.isDown(group) ? undefined : this.hotOf(group).index.preload(group, id);
      if (preloading !== undefined) preloadings = (preloadings ?? new Set()).add(preloading);
    }
    return preloadings && Promise.all(preloadings);
  }

  /**
   * Reads a small live blob if that needs no wait for the disk. Undefined does not mean that the blob is absent, only that
   * `read` must be asked. The body is lent: it is valid only until the next read.
   */
  readCached(address: Address): ReadNeedle | undefined {
    if (this.isDown(address.group)) return undefined;
    const hot = this.hotOf(address.group);
    if (hot.index.mayBlock(address.group)) return undefined;
    const nowMs = this.time.nowMs();
    const entry = hot.find(address);
    if (entry && !isLive(entry, nowMs)) return undefined;
    const found = entry ? hot.readCached(entry) : this.stateOf(address.group).version?.readCached(address);
    if (!found || isExpired(found.head.summary, nowMs)) return undefined;
    return isStub(found.head.summary) ? this.warm.healthy.readCached(found) : found;
  }

  /**
   * Reads a blob. Returns undefined only if the blob is known to be absent, or has expired by `nowMs`. A blob that is damaged
   * or may have been lost throws a `DamageError`. For `fetch`, see `WarmTier.read`.
   */
  async read(
    address: Address,
    span: Span,
    nowMs = this.time.nowMs(),
    fetch?: FetchRange,
  ): Promise<ReadNeedle | undefined> {
    const preloading = this.hotOf(address.group).index.preload(address.group, address.id);
    if (preloading !== undefined) await preloading;
    const hot = this.hotOf(address.group);
    const entry = hot.find(address);
    if (entry) return isLive(entry, nowMs) ? hot.read(entry, span) : undefined;

    const { version, damage } = this.stateOf(address.group);
    if (damage) throw damage;
    const found = version && (await version.read(address, span));
    if (found && isExpired(found.head.summary, nowMs)) return undefined;
    if (found) return isStub(found.head.summary) ? this.#readWarm(address, version, found, span, nowMs, fetch) : found;
    if (hot.hasGap(address.group)) throw new DamageError("Blobs were lost from a volume, and this may be one of them.");
    return undefined;
  }

  /** The stamp up to which this store knows the address: its hot needle's, or else the cut. It reads no needle. */
  knownUpTo(address: Pick<Address, "id" | "group">): Stamp {
    return this.hotOf(address.group).find(address)?.stamp ?? this.stateOf(address.group).cut;
  }

  /** The highest stamp that the group holds on disk, or has held. */
  highestOf(group: number): Stamp {
    return higher(this.tallyOf(group).newest, this.stateOf(group).cut);
  }

  /** The group's fence. No client's write to the group may be stamped at or before it. */
  fenceOf(group: number): Stamp {
    return higher(this.#fences[group], this.stateOf(group).cut);
  }

  /** A copy of the address's latest needle for another store, even if it is expired, a tombstone, or hot and damaged. */
  async copyOf(address: Address): Promise<AddressedNeedle | undefined> {
    await this.preload([address]);
    const hot = this.hotOf(address.group);
    const entry = hot.find(address);
    if (entry) return hot.copyOf(entry, new BadSectors(this.disk));
    const found = await this.stateOf(address.group).version?.read(address, "all");
    if (!found) return undefined;
    const { summary } = found.head;
    return { address, ...encodeNeedle(address.id, summary.stamp, { ...found.head, ...summary, body: found.body }) };
  }

  checkWritable(): void {
    if (this.isMountReadOnly) throw new ReadOnlyError();
  }

  /** Returns a promise if clients' writes should wait, because they arrive faster than merges or a hot index take them. */
  slowDown(writes: readonly { address: Address }[], mostWaitMs: number): Promise<unknown> | undefined {
    const throttled = this.throttle.admit(writes.length, mostWaitMs);
    let waits = throttled && new Set([throttled]);
    for (const { address } of writes) {
      const drive = this.drives.homeOf(address.group);
      const wait = drive.failure === undefined ? drive.tier?.catchUp() : undefined;
      if (wait !== undefined) waits = (waits ?? new Set()).add(wait);
    }
    return waits && Promise.all(waits);
  }

  /** Stores clients' needles. No `await` may come between taking their stamps and this call, or a fence could pass them. */
  write(needles: readonly AddressedNeedle[]): Promise<void> {
    this.checkWritable();
    for (const { address, summary } of needles) {
      assert(summary.stamp > this.#fences[address.group], "no write is stamped at or before a cut");
      if (this.hotOf(address.group).index.damage) throw new BusyError("The hot index is about to be rebuilt.");
    }
    this.takeRoom(needles);
    return this.append(needles);
  }

  /** Counts the needles against their disks' room. Throws if they would reach into a reserve, which only deletes may use. */
  takeRoom(needles: readonly AddressedNeedle[]): void {
    for (const { address, summary, needleBytes } of needles) {
      const drive = this.drives.homeOf(address.group);
      // A refused needle counts too, so after one refusal all uploads to the disk are refused until the next measurement.
      drive.roomBytes -= needleBytes;
      if (drive.roomBytes < 0 && !isPartOfDelete(summary))
        throw new DiskError(
          "ENOSPC",
          `${drive.path} is full. The space that is left is reserved for deletes and merges.`,
        );
    }
  }

  /** Resolves once all the needles are synced and visible. If it throws, some of them may be stored all the same. */
  append(needles: readonly AddressedNeedle[]): Promise<void> {
    // The cluster has been upgraded without this store. The needles cannot wait for the upgrade, or a fence could pass them.
    if (this.#format === 1 && needles.some(({ summary }) => summary.flags & FORMAT_2_FLAGS))
      return this.upgrade().then(() => Promise.reject(new BusyError("This host was moving its store to format 2.")));
    if (this.drives.all.length === 1) return this.drives.all[0].hot.append(needles);
    const appends = Array.from(
      Map.groupBy(needles, ({ address }) => this.hotOf(address.group)),
      ([hot, own]) => hot.append(own),
    );
    for (const [group, mirror] of this.mirrors) {
      const own = needles.filter(({ address }) => address.group === group);
      const copy = async (): Promise<void> => mirror.drive.hot.append(own);
      if (own.length === 0) continue;
      appends.push(
        copy().catch((error) => {
          mirror.hasFailed = true;
          throw error;
        }),
      );
    }
    return settleAll(appends).then(() => {});
  }

  /** Once it resolves, every write to the group that is stamped at or before `cut` is visible or has failed. */
  async fence(group: number, cut: Stamp): Promise<void> {
    this.stamps.observe(cut);
    this.#fences[group] = higher(this.#fences[group], cut);
    const mirrored = this.mirrors.get(group)?.drive.tier?.laneOf(group).drained();
    if (!this.isDown(group)) await this.hotOf(group).laneOf(group).drained();
    await mirrored;
  }

  /**
   * Rebuilds the drives' hot indexes. Reads and writes of their groups get a `BusyError` meanwhile. The caller holds `upkeep`.
   */
  async rebuildIndex(drives = this.drives.all.filter((drive) => drive.needsIndexRebuild)): Promise<void> {
    for (const drive of drives) {
      const old = drive.tier;
      drive.tier = undefined;
      await old?.close();
      await this.#openHot(drive, old?.index.damage ?? new DamageError("The hot index is broken.")).catch((error) =>
        this.drives.blame(drive, error),
      );
    }
  }

  /** Closes the store. No call may be under way, except writes that are already queued. */
  async close(): Promise<void> {
    await this.upkeep.run(async () => {
      for (const { tier } of this.drives.all) await tier?.close();
      for (const group of this.groups) await group.close();
      await this.watch.settled();
      await this.warm.shards.close();
      await this.files.close();
    });
  }

  #countHot(): number {
    let entries = 0;
    for (const { tier } of this.drives.live) for (const tally of tier?.index.tallies ?? []) entries += tally.entries;
    return entries;
  }

  async #readWarm(
    address: Address,
    version: Version,
    stub: ReadNeedle,
    span: Span,
    nowMs: number,
    fetch?: FetchRange,
  ): Promise<ReadNeedle | undefined> {
    try {
      return await this.warm.read(stub, span, fetch);
    } catch (error) {
      // The blob may have been overwritten or merged since its stub was read, and its key or shards rightly removed.
      const isOutdated = this.stateOf(address.group).version !== version || this.hotOf(address.group).find(address);
      if (error instanceof StoreError && isOutdated) return this.read(address, span, nowMs);
      const keys = error instanceof WarmLossError && this.warm.keys.find(pointerIn(stub.body).version);
      if (keys) keys.mayLackLiveKeys = true;
      throw error;
    }
  }

  async #openHot(drive: Drive, distrust?: DamageError): Promise<void> {
    const options = this.#options;
    await this.drives.measure(drive);
    const readOnly = options.access === "read";
    const context: HotContext = {
      ...options,
      dataDir: drive.path,
      diskId: drive.id,
      indexOpener: switchingOpener({
        disk: this.disk,
        clock: this.clock,
        dataDir: drive.path,
        readOnly,
        database: options.databaseOf(drive.path),
        mostMemoryBytes: () => (this.#format >= 2 ? options.indexMemoryBytes : 0),
      }),
      // A small disk has small volumes, so that compacting one fits into its reserve.
      volumeBytes: Math.min(options.volumeBytes, Math.max(SHORT_VOLUME_BYTES, drive.capacityBytes / VOLUMES_PER_DISK)),
      identity: this.identity,
      files: this.files,
      stamps: this.stamps,
      readOnly,
      usage: this.usage,
      follower: () => this.publisher,
      merged: {
        cutOf: (group) => this.stateOf(group).cut,
        bytesOf: (address) => this.stateOf(address.group).version?.likelyBytesOf(address),
        onEntered: (address) => {
          this.deadRanges.noteWrite(address);
          if (this.warm.mayHold(address)) this.warm.overwrites.note(address.group, address.id);
        },
      },
    };
    const hot = await HotTier.open(context, distrust);
    try {
      for (const number of this.drives.groupsOn(drive)) {
        await this.groups[number].expectCut(hot.index.tallies[number].sweptCut);
        this.stamps.observe(this.stateOf(number).cut);
        await hot.sweep(number);
      }
    } catch (error) {
      await hot.close();
      throw error;
    }
    drive.tier = hot;
  }
}
