/**
 * The warm tier, after Facebook's f4: old blobs, each encrypted with a key of its own, in erasure-coded shards that are never
 * edited. A read follows a blob's stub to its slot in the key file, and from there to its bytes in the shards. The cipher's
 * tags check those bytes, and if one does not match, the range is read again with checksums and rebuilt where it is damaged. A
 * blob that is overwritten or deleted is erased by destroying its key. That cannot be undone, so it is done only for a write
 * that can no longer be lost.
 */
import { Mutex } from "../concurrency/mutex.ts";
import { mapBounded, settleAll } from "../concurrency/settle.ts";
import { DamageError, DiskError, ignoreDiskError, keepDamage, WarmLossError } from "../errors.ts";
import type { Address } from "../needle/address.ts";
import { acceptNeedle, decodeHead, type EncodedNeedle, type NeedleHead } from "../needle/needle.ts";
import type { ReadNeedle, Span } from "../needle/read-needle.ts";
import type { Stamp, StampSource } from "../needle/stamp.ts";
import { isExpired, isStub } from "../needle/summary.ts";
import type { StoreTime } from "../time/store-time.ts";
import type { Group, GroupState } from "../version/group.ts";
import { decryptBody, decryptHead, recordBytesOf, recordOffsetOf } from "./cipher.ts";
import type { KeyFile } from "./files/key-file.ts";
import { KeyShelf, shred } from "./files/key-shelf.ts";
import type { KeySlot } from "./files/key-slots.ts";
import { ShardShelf, type ShelfContext } from "./files/shard-shelf.ts";
import { listWarmDirectory } from "./files/warm-directory.ts";
import { type FetchRange, HealthyReads, warmBoundsOf } from "./healthy-reads.ts";
import { Overwrites } from "./overwrites.ts";
import { ShardMap } from "./shard-map.ts";
import { ShardReader } from "./shard-reader.ts";
import { blobHeadOf, type Pointer, pointerIn } from "./stub.ts";
import { labelOf, type WarmName, type WarmVersion } from "./warm-version.ts";

const LOOKUPS_AT_ONCE = 16;
const NO_BYTES = Buffer.alloc(0);

export type FullSlot = KeySlot & { secret: Buffer };

/** A write that may replace a warm blob. */
export interface Successor {
  address: Address;
  stamp: Stamp;
}

/** What the warm tier needs to know of the store that it lies beneath. */
export interface WarmContext extends ShelfContext {
  readonly access: "create" | "write" | "read";
  readonly groups: readonly Group[];
  readonly stamps: StampSource;
  readonly time: StoreTime;
  isDown(group: number): boolean;
  stateOf(group: number): GroupState;
}

export class WarmTier {
  readonly keys: KeyShelf;
  readonly shards: ShardShelf;
  readonly map: ShardMap;
  readonly reader: ShardReader;
  readonly healthy: HealthyReads;
  readonly overwrites = new Overwrites();
  /** The ids of the warm versions that a rewrite could not read in full. They are rewritten again only on request. */
  readonly unreadable = new Set<Stamp>();
  /** Held by whatever rebuilds or moves shards. */
  readonly repairing = new Mutex();
  /** True from the last check of a new warm version's shards until the group's version points to it. */
  isCommitting = false;
  readonly #store: WarmContext;

  constructor(store: WarmContext) {
    const { disk, clock, runTask } = store;
    this.#store = store;
    this.keys = new KeyShelf(disk, store.drives, store.files);
    this.shards = new ShardShelf(store, () => this.map.holders);
    this.map = new ShardMap(clock, {
      domain: "disk",
      self: "this host",
      site: "",
      maySpanSites: false,
      isLeaving: () => false,
      list: () => [{ id: "this host", name: "this host", site: "", zone: "", host: this.shards, standing: "open" }],
      groups: () => [...store.groups.keys()],
    });
    this.reader = new ShardReader(clock, this.shards, this.map, runTask);
    this.healthy = new HealthyReads(
      {
        keysOf: (name) => {
          const keys = this.keys.find(name);
          const copy = keys?.copies[0];
          return copy && { file: copy.file, readers: keys.readers, codec: keys.codec };
        },
        shardOf: (name) => this.shards.best(name, name.shard),
        holderOf: (name) => this.map.holderOf(name),
        nearPartOf: (version) => this.map.nearPartOf(version),
      },
      clock,
    );
  }

  async open(): Promise<void> {
    const { disk, access } = this.#store;
    await this.#store.drives.onEach(async (drive) => {
      for (const path of access === "read" ? [] : (await listWarmDirectory(disk, drive)).temporaries)
        await (path.endsWith(".keys.tmp") ? shred(disk, path) : disk.remove(path)).catch(ignoreDiskError);
    });
    await this.rescan();
    for (const { id } of this.shards.all) this.#store.stamps.observe(id);
    // A standalone host copies a key file only once a version points to it, so a second copy proves that cut was committed.
    for (const group of this.#store.identity.cluster ? [] : this.#store.groups) {
      const newest = this.keys.of(group.number).find(({ copies }) => copies.length > 1);
      if (newest && !this.#store.isDown(group.number)) await group.expectCut(newest.name.id);
    }
  }

  /** Notices files that have gone, or have been put back. */
  rescan(): Promise<void> {
    const { disk } = this.#store;
    return this.#store.drives.onEach(async (drive) => {
      await this.keys.update(drive, async () => (await listWarmDirectory(disk, drive)).keys);
      await this.shards.update(drive, async () => (await listWarmDirectory(disk, drive)).shards);
    });
  }

  /**
   * The warm versions that the group's version points to. If damage may hide some stubs, all those with a committed key file on
   * this host are included.
   */
  versionsOf(group: number): WarmVersion[] {
    const used = this.#store.stateOf(group).version?.facts.warm.map(({ version }) => version) ?? [];
    if (this.isAccountedFor(group)) return used;
    return [
      ...used,
      ...this.#committedKeys(group).flatMap(({ version }) =>
        version && !used.some(({ id }) => id === version.id) ? [version] : [],
      ),
    ];
  }

  /** Whether the group's version is free of recorded damage and available, so that its facts count every stub. */
  isAccountedFor(group: number): boolean {
    const { version, damage } = this.#store.stateOf(group);
    return !this.#store.isDown(group) && !damage && !version?.facts.damagedNeedles && !version?.facts.gaps.length;
  }

  lacksKeys(name: WarmName): boolean {
    const keys = this.keys.find(name);
    return !keys?.copies.length || keys.isDamaged || keys.wronglyDestroyed.size > 0;
  }

  /** Whether this host is known to be unable to decrypt some live blob of the warm version. */
  hasLostKeys(name: WarmName): boolean {
    const keys = this.keys.find(name);
    return !keys?.copies.length || keys.lostSlots + keys.wronglyDestroyed.size > 0;
  }

  /** Reads the blob that a stub stands for. With `fetch`, it first tries a healthy read that gets other hosts' ranges that way. */
  async read(stub: ReadNeedle, span: Span, fetch?: FetchRange): Promise<ReadNeedle> {
    const healthy = fetch && (await this.healthy.read(stub, span, fetch));
    if (healthy) return healthy;
    const head = blobHeadOf(stub.head);
    if (span === "none") return { head, body: NO_BYTES, bodyStartBytes: 0 };
    const { version, slot: number } = pointerIn(stub.body);
    const slot = await this.keys.find(version)?.slot(number);
    if (!slot?.secret)
      throw new WarmLossError(`The blob's key in ${labelOf(version)} is ${slot ? "destroyed" : "missing or damaged"}.`);
    return this.#readBody(version, slot as FullSlot, head, span);
  }

  /**
   * Finds a blob with no stub, by the key files alone. That is right only on a standalone host, where a write is not
   * acknowledged before the key of the blob that it replaces is destroyed in every copy.
   */
  async readWithoutStub(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const { keys, slot: number = 0 } = (await this.newestSlotOf(address)) ?? {};
    const [slot] = (await keys?.block(number, 1))?.slots ?? [];
    if (!keys?.version || !slot?.secret || isExpired(slot, this.#store.time.nowMs())) return undefined;
    const head = decodeHead(await this.#readHead(keys.version, slot as FullSlot));
    return head.summary.id === address.id ? this.#readBody(keys.version, slot as FullSlot, head, span) : undefined;
  }

  /** Finds the address's slot in the newest warm version that has one. Its slots in older warm versions are dead. */
  async newestSlotOf({ group, key }: Address): Promise<{ keys: KeyFile; slot: number } | undefined> {
    for (const keys of this.#committedKeys(group)) {
      const slot = await keys.search(key);
      if (slot !== undefined) return { keys, slot };
    }
    return undefined;
  }

  /** Reads and decrypts a slot's needle, as it was before it was cooled. */
  thaw(version: WarmVersion, slot: FullSlot): Promise<EncodedNeedle> {
    const bodyAt = recordOffsetOf(slot, 0);
    return this.#decrypt(version, slot.offsetBytes, recordBytesOf(slot), (bytes) =>
      acceptNeedle(
        decryptHead(slot.secret, bytes.subarray(0, bodyAt)),
        decryptBody(slot.secret, bytes.subarray(bodyAt), 0),
      ),
    );
  }

  /** Whether the address may have a warm blob, judged from RAM alone. If not, a write to it has no key to destroy. */
  mayHold({ group, key }: Address): boolean {
    const { version } = this.#store.stateOf(group);
    if (version?.facts.warm.length) return version.mayHoldStub(key) || !this.isAccountedFor(group);
    return !this.isAccountedFor(group) && this.keys.of(group).length > 0;
  }

  /** The slots whose secrets the write makes useless. */
  async slotsBeneath({ address, stamp }: Successor): Promise<{ keys: KeyFile; slot: number }[]> {
    const pointer = await this.#pointerOf(address, stamp).catch((error) =>
      error instanceof DiskError ? error : keepDamage(error),
    );
    const named = pointer instanceof Error ? undefined : pointer;
    const own = named && this.keys.find(named.version);
    // The stub rules out only the key files that the version is known to use in full. Any other may hold the blob from before or
    // after a rewrite, so it is searched.
    const isKnown = this.isAccountedFor(address.group) && !(pointer instanceof Error);
    const used = isKnown ? this.versionsOf(address.group).filter(({ id }) => !this.unreadable.has(id)) : [];
    const others = this.keys
      .of(address.group)
      .filter((keys) => keys !== own && keys.name.id < stamp && !used.some(({ id }) => id === keys.name.id));
    const found = await settleAll(others.map((keys) => keys.search(address.key)));
    return [
      ...(own ? [{ keys: own, slot: named.slot }] : []),
      ...found.flatMap((slot, at) => (slot === undefined ? [] : [{ keys: others[at], slot }])),
    ];
  }

  /** Destroys the keys of the warm blobs that the writes replace. Pass only writes that can no longer be lost. */
  async destroyKeysBeneath(writes: readonly Successor[]): Promise<void> {
    const found = await mapBounded(
      writes.filter(({ address }) => this.mayHold(address)),
      LOOKUPS_AT_ONCE,
      (write) => this.slotsBeneath(write),
    );
    await settleAll(
      Array.from(
        Map.groupBy(found.flat(), ({ keys }) => keys),
        ([keys, own]) => keys.destroy(own.map(({ slot }) => slot)),
      ),
    );
  }

  async #pointerOf(address: Address, stamp: Stamp): Promise<Pointer | undefined> {
    const { version, damage } = this.#store.stateOf(address.group);
    if (damage) throw damage;
    const found = await version?.read(address, "none");
    return found && isStub(found.head.summary) && found.head.summary.stamp < stamp ? pointerIn(found.body) : undefined;
  }

  /** The group's key files, newest first, without those past the cut, which belong to merges that have not committed. */
  #committedKeys(group: number): KeyFile[] {
    return this.keys
      .of(group)
      .filter(({ name }) => this.#store.isDown(group) || name.id <= this.#store.stateOf(group).cut);
  }

  #readHead(version: WarmVersion, slot: FullSlot): Promise<Buffer> {
    return this.#decrypt(version, slot.offsetBytes, recordOffsetOf(slot, 0), (bytes) =>
      decryptHead(slot.secret, bytes),
    );
  }

  async #readBody(version: WarmVersion, slot: FullSlot, head: NeedleHead, span: Span): Promise<ReadNeedle> {
    const { bodyBytes } = slot;
    if (bodyBytes !== head.summary.sizeBytes) throw new DamageError("Another blob's key lies in the blob's slot.");
    const [bodyStartBytes, endBytes] = warmBoundsOf(head, span);
    if (bodyStartBytes === endBytes) return { head, body: NO_BYTES, bodyStartBytes: 0 };
    const from = recordOffsetOf(slot, bodyStartBytes);
    const to = recordOffsetOf(slot, endBytes);
    const body = await this.#decrypt(version, slot.offsetBytes + from, to - from, (bytes) =>
      decryptBody(slot.secret, bytes, bodyStartBytes),
    );
    return { head, body, bodyStartBytes };
  }

  /** Reads a range and decrypts it with `open`. If a tag does not match, it reads again with checksums to find the bad shard. */
  async #decrypt<T>(
    version: WarmVersion,
    offsetBytes: number,
    lengthBytes: number,
    open: (bytes: Buffer) => T,
  ): Promise<T> {
    const bytes = await this.reader.read(version, offsetBytes, lengthBytes, false);
    try {
      return open(bytes);
    } catch (error) {
      keepDamage(error);
      return open(await this.reader.read(version, offsetBytes, lengthBytes, true));
    }
  }
}
