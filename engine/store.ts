import type { Clock } from "./clock.ts";
import { Mutex } from "./concurrency/mutex.ts";
import { mapBounded } from "./concurrency/settle.ts";
import type { TaskRunner } from "./concurrency/task.ts";
import { BadSectors } from "./disk/bad-sectors.ts";
import type { Disk } from "./disk/disk.ts";
import { FileCache } from "./disk/file-cache.ts";
import { ensureDirectory } from "./disk/whole-file.ts";
import { assert, BusyError, DamageError, RefusedError } from "./errors.ts";
import { groupsDir, hashDir, isTemporary } from "./file-names.ts";
import { type HotContext, HotTier } from "./hot/hot-tier.ts";
import type { IndexFileOpener } from "./hot/index-file.ts";
import type { AddressedNeedle } from "./hot/lane.ts";
import {
  checkShape,
  findIdentity,
  type Identity,
  newIdentity,
  nodeIdOf,
  type Shape,
  writeIdentity,
} from "./identity.ts";
import type { Log } from "./log.ts";
import { type Address, type AddressId, addressOf } from "./needle/address.ts";
import { encodeNeedle } from "./needle/needle.ts";
import type { ReadNeedle, Span } from "./needle/read-needle.ts";
import { higher, type Stamp, StampSource, ZERO_STAMP } from "./needle/stamp.ts";
import { isExpired, isLive } from "./needle/summary.ts";
import { Group } from "./version/group.ts";

const GROUPS_LOADED_AT_ONCE = 8;

/** Sizes that tests shrink, to reach every path with little data. */
export const DEFAULT_TUNING = {
  openFiles: 1024,
  volumeBytes: 256 * 1024 * 1024,
  checkpointEntries: 16_384,
  sortRunBytes: 12 * 1024 * 1024,
};

export interface StoreOptions extends Readonly<typeof DEFAULT_TUNING> {
  disk: Disk;
  clock: Clock;
  log: Log;
  runTask: TaskRunner;
  indexOpener: IndexFileOpener;
  /** It exists, and no other process uses it. */
  dataDir: string;
  /** "create" makes a store if the directory has none. "read" changes nothing on disk. */
  access: "create" | "write" | "read";
  /** What a new store gets, and an existing one must match. */
  shape: Shape;
}

/** One host's storage: the hot tier, and a version for each group. */
export class Store {
  readonly options: StoreOptions;
  readonly identity: Identity;
  readonly stamps: StampSource;
  readonly groups: Group[];
  /** Held by whatever merges, compacts, verifies or repairs. Reads and writes never wait for it. */
  readonly upkeep = new Mutex();
  /** Files that were missing or damaged, and that opening the store has rebuilt, or would have. */
  readonly mendedAtStart: DamageError[] = [];
  readonly #files: FileCache;
  readonly #fences: Stamp[];
  #hot?: HotTier;

  private constructor(options: StoreOptions, identity: Identity) {
    this.options = options;
    this.identity = identity;
    this.stamps = new StampSource(options.clock, nodeIdOf(identity));
    this.#files = new FileCache(options.disk, options.openFiles);
    this.#fences = new Array<Stamp>(identity.groups).fill(ZERO_STAMP);
    const context = { ...options, identity, files: this.#files, readOnly: options.access === "read" };
    this.groups = Array.from({ length: identity.groups }, (_, number) => new Group(context, number));
  }

  static async open(options: StoreOptions): Promise<Store> {
    const { disk, dataDir, access, shape, log } = options;
    const found = await findIdentity(disk, dataDir);
    if (!found && access !== "create") throw new RefusedError(`There is no Hayloft store in ${dataDir}.`);
    const identity = found?.identity ?? newIdentity(shape);
    checkShape(dataDir, identity, shape);
    const store = new Store(options, identity);
    try {
      await mapBounded(store.groups, GROUPS_LOADED_AT_ONCE, (group) => group.load());
      if (access !== "read") await store.#prepareDirectory(!found || found.damage !== undefined);
      await store.#openHot();
    } catch (error) {
      await store.close();
      throw error;
    }
    for (const damage of found ? [found.damage, store.hot.rebuiltFor] : [])
      if (damage) store.mendedAtStart.push(damage);
    for (const { message } of access === "read" ? [] : store.mendedAtStart)
      log.warn({}, `${message} It has been rebuilt.`);
    return store;
  }

  get hot(): HotTier {
    if (!this.#hot) throw new BusyError("The hot index is being rebuilt.");
    return this.#hot;
  }

  /** True from when damage shows in the hot index until `rebuildIndex` has succeeded. */
  get needsIndexRebuild(): boolean {
    return !this.#hot || this.#hot.index.damage !== undefined;
  }

  locate(id: AddressId): Address {
    return addressOf(id, this.identity.groups);
  }

  /**
   * A small live blob that can be read without waiting, or else undefined, which says nothing of the blob. The body is lent:
   * it is valid until the next call.
   */
  readCached(address: Address): ReadNeedle | undefined {
    const { hot } = this;
    if (hot.index.mayBlock(address.group)) return undefined;
    const nowMs = this.options.clock.nowMs();
    const entry = hot.find(address);
    if (entry && !isLive(entry, nowMs)) return undefined;
    const found = entry ? hot.readCached(entry) : this.groups[address.group].state.version?.readCached(address);
    return found && !isExpired(found.head.summary, nowMs) ? found : undefined;
  }

  /** Undefined only if the blob is known to be absent. What cannot be read is a `DamageError`. */
  async read(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const warming = this.hot.index.warm(address.group, address.id);
    if (warming !== undefined) await warming;
    const { hot } = this;
    const entry = hot.find(address);
    if (entry) return isLive(entry, this.options.clock.nowMs()) ? hot.read(entry, span) : undefined;

    const { version, damage } = this.groups[address.group].state;
    if (damage) throw damage;
    const found = version && (await version.read(address, span));
    if (found) return isExpired(found.head.summary, this.options.clock.nowMs()) ? undefined : found;
    if (hot.hasGap(address.group)) throw new DamageError("Blobs were lost from a volume, and this may be one of them.");
    return undefined;
  }

  /** The stamp up to which this store knows the address: its hot needle's, or else the cut. It reads no needle. */
  knownUpTo(address: Address): Stamp {
    return this.hot.find(address)?.stamp ?? this.groups[address.group].state.cut;
  }

  /** The highest stamp that the group holds on disk, or has held. */
  highestOf(group: number): Stamp {
    return higher(this.hot.index.tallies[group].newest, this.groups[group].state.cut);
  }

  /** No write to the group may be stamped at or before it. */
  fenceOf(group: number): Stamp {
    return higher(this.#fences[group], this.groups[group].state.cut);
  }

  /** The address's latest needle for another store, even if it is expired or a tombstone, or hot and damaged. */
  async copyOf(address: Address): Promise<AddressedNeedle | undefined> {
    await this.hot.warm([address]);
    const entry = this.hot.find(address);
    if (entry) return this.hot.copyOf(entry, new BadSectors());
    const found = await this.groups[address.group].state.version?.read(address, "all");
    if (!found) return undefined;
    const { summary } = found.head;
    return { address, ...encodeNeedle(address.id, summary.stamp, { ...found.head, ...summary, body: found.body }) };
  }

  /** Resolves once the needles are synced. No `await` may come between taking their stamps and this call. */
  write(needles: readonly AddressedNeedle[]): Promise<void> {
    for (const { address, summary } of needles) {
      assert(summary.stamp > this.#fences[address.group], "no write is stamped at or before a cut");
    }
    if (this.hot.index.damage) throw new BusyError("The hot index is about to be rebuilt.");
    return this.hot.append(needles);
  }

  /** Once it resolves, every write to the group that is stamped at or before `cut` is visible or has failed. */
  async fence(group: number, cut: Stamp): Promise<void> {
    this.stamps.observe(cut);
    this.#fences[group] = higher(this.#fences[group], cut);
    await this.hot.laneOf(group).drained();
  }

  /** Reads and writes get a `BusyError` meanwhile. The caller holds `upkeep`. */
  async rebuildIndex(): Promise<void> {
    const old = this.#hot;
    this.#hot = undefined;
    await old?.close();
    await this.#openHot(old?.index.damage ?? new DamageError("The hot index is broken."));
  }

  /** No call may be under way, but for writes that are already queued. */
  async close(): Promise<void> {
    await this.upkeep.run(async () => {
      await this.#hot?.close();
      for (const group of this.groups) await group.close();
      await this.#files.close();
    });
  }

  async #prepareDirectory(needsIdentity: boolean): Promise<void> {
    const { disk, dataDir } = this.options;
    if (needsIdentity) await writeIdentity(disk, dataDir, this.identity);
    await ensureDirectory(disk, hashDir(dataDir));
    await ensureDirectory(disk, groupsDir(dataDir));
    for (const name of (await disk.list(hashDir(dataDir))).filter(isTemporary)) {
      await disk.remove(`${hashDir(dataDir)}/${name}`);
    }
  }

  async #openHot(distrust?: DamageError): Promise<void> {
    const context: HotContext = {
      ...this.options,
      identity: this.identity,
      files: this.#files,
      stamps: this.stamps,
      readOnly: this.options.access === "read",
      merged: {
        cutOf: (group) => this.groups[group].state.cut,
        bytesOf: ({ group, key }) => this.groups[group].state.version?.likelyBytesOf(key) ?? 0,
      },
    };
    const hot = await HotTier.open(context, distrust);
    try {
      for (const group of this.groups) {
        await group.expectCut(hot.index.tallies[group.number].sweptCut);
        this.stamps.observe(group.state.cut);
        await hot.sweep(group.number);
      }
    } catch (error) {
      await hot.close();
      throw error;
    }
    this.#hot = hot;
  }
}
