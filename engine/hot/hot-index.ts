/**
 * The hot index maps a group and an address to the latest hot needle. A change is visible at once from memory, and reaches the
 * index file later, in a batch with a checkpoint. Each group has a running digest of its entries, so a full walk notices if the
 * file has lost any. Once damage is found, lookups throw until the index has been rebuilt from the volumes.
 */
import { noteSpent } from "../concurrency/garbage.ts";
import { Mutex } from "../concurrency/mutex.ts";
import { DamageError } from "../errors.ts";
import { type AddressId, ID_END, type IdRange, isInner } from "../needle/address.ts";
import { type Stamp, ZERO_STAMP } from "../needle/stamp.ts";
import { isTombstone } from "../needle/summary.ts";
import { KEY_AT, RecordBuffer, type RecordVisitor, valueBytesOf, visitChanged } from "../sort/records.ts";
import type { IndexFile } from "./index-files/index-file.ts";
import {
  CHECKPOINT_KEY,
  type Checkpoint,
  checkEntry,
  decodeEntry,
  digestOf,
  digestOfRecord,
  encodeCheckpoint,
  entryIn,
  entryKey,
  type HotEntry,
  idIn,
  isStampedAfter,
  noteWriteTime,
  type Tally,
} from "./index-records.ts";
import { PendingChanges } from "./pending-changes.ts";

const WALK_PAGE_ENTRIES = 256;
const PRELOADED_PAGES = 32;
/** About what a change has allocated by the time that it is written. */
const GARBAGE_BYTES_PER_CHANGE = 1024;

interface Page {
  entries: HotEntry[];
  /** Where the next page starts; undefined after the last. */
  nextId?: AddressId;
}

interface Walk {
  group: number;
  nextId: AddressId;
  /** The digest of the entries before `nextId`, kept up to date as they change. */
  digest: bigint;
}

export function emptyTally(): Tally {
  return {
    entries: 0,
    blobs: 0,
    deletes: 0,
    bytes: 0,
    digest: 0n,
    oldest: "",
    newest: ZERO_STAMP,
    shadowedBytes: 0,
    sweptCut: ZERO_STAMP,
  };
}

export class HotIndex {
  readonly tallies: Tally[];
  readonly #file: IndexFile;
  /** For each group, the changes that the file lacks. */
  readonly #pending: PendingChanges[];
  readonly #walks = new Set<Walk>();
  readonly #writing = new Mutex();
  #pendingCount = 0;
  #damage?: DamageError;

  constructor(file: IndexFile, tallies: Tally[]) {
    this.#file = file;
    this.tallies = tallies;
    this.#pending = tallies.map(() => new PendingChanges());
  }

  get pendingCount(): number {
    return this.#pendingCount;
  }

  /** About how many bytes the entries take in the index file. */
  get recordBytes(): number {
    return this.#damage ? 0 : this.#file.recordBytes;
  }

  /** The damage that has been found in the index. Once it is set, lookups and commits throw it, and the index must be rebuilt. */
  get damage(): DamageError | undefined {
    return this.#damage;
  }

  mayBlock(group: number): boolean {
    return this.tallies[group].entries > 0 && !this.#damage && !this.#file.isResident;
  }

  /** Brings an entry's pages into memory, so that `get` does not block on the disk. Returns undefined if there is no need. */
  preload(group: number, id: AddressId): Promise<void> | undefined {
    return this.mayBlock(group) ? this.#file.preload(entryKey(group, id)) : undefined;
  }

  /** Brings a range's pages into memory, so that `page` does not block on the disk. */
  async preloadRange(group: number, startId: AddressId, endId: AddressId, limit: number): Promise<void> {
    if (this.mayBlock(group)) await this.#file.preloadRange(entryKey(group, startId), entryKey(group, endId), limit);
  }

  get(group: number, id: AddressId): HotEntry | undefined {
    if (this.#damage) throw this.#damage;
    if (this.tallies[group].entries === 0) return undefined;
    const key = entryKey(group, id);
    const pending = this.#pending[group];
    const change = pending.find(key);
    if (change >= 0) return entryAfter(pending, change, id);
    try {
      const bytes = this.#file.get(key);
      return bytes && decodeEntry(key, bytes, id);
    } catch (error) {
      throw this.#noted(error);
    }
  }

  /** What `get` would give for an entry that a walk has yielded in this turn of the event loop, without a lookup. */
  latestOf(group: number, walked: HotEntry): HotEntry | undefined {
    const pending = this.#pending[group];
    const change = pending.find(entryKey(group, walked.id));
    return change < 0 ? walked : entryAfter(pending, change, walked.id);
  }

  /** Replaces the entry `previous` with `next`, or removes it if `next` is undefined. `previous` must be what `get` gives now. */
  replace(group: number, id: AddressId, previous: HotEntry | undefined, next: HotEntry | undefined): void {
    const tally = this.tallies[group];
    const change = (previous ? count(tally, previous, -1) : 0n) ^ (next ? count(tally, next, 1) : 0n);
    tally.digest ^= change;
    if (next && (tally.oldest === "" || next.stamp < tally.oldest)) tally.oldest = next.stamp;
    if (next) noteWriteTime(tally, next);
    if (next && next.stamp > tally.newest) tally.newest = next.stamp;
    for (const walk of this.#walks) if (walk.group === group && id < walk.nextId) walk.digest ^= change;

    this.#pending[group].add(entryKey(group, id), next);
    this.#pendingCount++;
  }

  /** The entries of the range, in pages that start at `firstEntries` and grow. The caller may raise `range.startId` meanwhile. */
  async *range(group: number, range: IdRange, firstEntries: number): AsyncGenerator<HotEntry[]> {
    for (let [id, limit] = [range.startId, firstEntries]; id < range.endId; ) {
      await this.preloadRange(group, id, range.endId, limit);
      const { entries, nextId } = this.page(group, id, range.endId, limit);
      yield entries;
      if (nextId === undefined) return;
      [id, limit] = range.startId > nextId ? [range.startId, 1] : [nextId, Math.min(2 * limit, WALK_PAGE_ENTRIES)];
    }
  }

  /** Yields all of a group's entries, which may change meanwhile. It throws at the end if the file has lost any. */
  async *walk(group: number): AsyncGenerator<HotEntry[]> {
    const entries: HotEntry[] = [];
    for await (const _ of this.#walk(group, (bytes, record) => entries.push(entryIn(bytes, record))))
      if (entries.length > 0) yield entries.splice(0);
  }

  /** Like `walk`, for the entries that are stamped after `after` and up to `upTo`. It yields blocks of their records, undecoded. */
  async *walkRecords(group: number, after: Stamp, upTo: Stamp): AsyncGenerator<Buffer> {
    const [low, high] = [Buffer.from(after, "hex"), Buffer.from(upTo, "hex")];
    const page = new RecordBuffer();
    const take: RecordVisitor = (bytes, record) => {
      if (isStampedAfter(bytes, record, low) && !isStampedAfter(bytes, record, high)) page.copy(bytes, record);
    };
    for await (const _ of this.#walk(group, take)) {
      yield Buffer.from(page.filled);
      page.usedBytes = 0;
    }
  }

  /** Writes the pending changes together with the checkpoint that `describe` gives for that same moment. */
  commit(describe: () => Checkpoint): Promise<void> {
    return this.#writing.run(async () => {
      if (this.#damage) throw this.#damage;
      const count = this.#pendingCount;
      const takenBytes = this.#pending.map(({ usedBytes }) => usedBytes);
      const checkpoint = encodeCheckpoint(describe());
      const changes = new RecordBuffer(
        takenBytes.reduce((sum, bytes) => sum + bytes, KEY_AT + CHECKPOINT_KEY.length + checkpoint.length),
      );
      for (const pending of this.#pending) if (pending.count > 0) changes.copyAll(pending.range("", CHECKPOINT_KEY));
      changes.add(CHECKPOINT_KEY, checkpoint);
      await this.#file.commit(changes.list).catch((error) => {
        throw this.#noted(error);
      });
      for (const [group, pending] of this.#pending.entries()) pending.dropUpTo(takenBytes[group]);
      this.#pendingCount -= count;
      noteSpent(count * GARBAGE_BYTES_PER_CHANGE);
    });
  }

  shrink(): Promise<void> {
    return this.#writing.run(() => this.#file.shrink());
  }

  async checkInPlace(): Promise<void> {
    if (await this.#writing.run(() => this.#file.isInPlace())) return;
    throw this.#noted(new DamageError("The hot index is missing or broken."));
  }

  close(): Promise<void> {
    return this.#writing.run(() => {
      this.#damage ??= new DamageError("The hot index is closed.");
      return this.#file.close();
    });
  }

  /** About `limit` entries from `startId` up to `endId`, as they are at this moment. */
  page(group: number, startId: AddressId, endId: AddressId, limit: number): Page {
    const entries: HotEntry[] = [];
    const nextId = this.#visit(group, startId, endId, limit, (bytes, record) => entries.push(entryIn(bytes, record)));
    return { entries, nextId };
  }

  /** Visits the records of all the group's entries, and yields after each page. */
  async *#walk(group: number, visit: RecordVisitor): AsyncGenerator<void> {
    const walk: Walk = { group, nextId: "", digest: 0n };
    const digestAndVisit: RecordVisitor = (bytes, record) => {
      walk.digest ^= digestOfRecord(bytes, record);
      visit(bytes, record);
    };
    this.#walks.add(walk);
    try {
      for (let pages = 0; walk.nextId !== ID_END; pages++) {
        if (pages % PRELOADED_PAGES === 0)
          await this.preloadRange(group, walk.nextId, ID_END, PRELOADED_PAGES * WALK_PAGE_ENTRIES);
        walk.nextId = this.#visit(group, walk.nextId, ID_END, WALK_PAGE_ENTRIES, digestAndVisit) ?? ID_END;
        yield;
      }
      if (walk.digest !== this.tallies[group].digest) {
        throw this.#noted(new DamageError(`The hot index has lost entries of group ${group}.`));
      }
    } finally {
      this.#walks.delete(walk);
    }
  }

  /** Checks and visits the records of one page, and returns where the next page starts, unless it is the last. */
  #visit(
    group: number,
    startId: AddressId,
    endId: AddressId,
    limit: number,
    visit: RecordVisitor,
  ): AddressId | undefined {
    if (this.#damage) throw this.#damage;
    if (this.tallies[group].entries === 0) return undefined;
    try {
      const start = entryKey(group, startId);
      const stored = this.#file.range(start, entryKey(group, endId), limit);
      for (let at = 0; at < stored.offsets.length; at++) checkEntry(stored.bytes, stored.offsets[at]);
      const nextId = stored.offsets.length === limit ? `${idIn(stored.bytes, stored.offsets[limit - 1])}\0` : undefined;
      visitChanged(stored, this.#pending[group].range(start, entryKey(group, nextId ?? endId)), visit);
      return nextId;
    } catch (error) {
      throw this.#noted(error);
    }
  }

  #noted(error: unknown): unknown {
    if (error instanceof DamageError) this.#damage ??= error;
    return error;
  }
}

/** The entry that a pending change leaves, which is none after a removal. */
function entryAfter({ bytes }: PendingChanges, change: number, id: AddressId): HotEntry | undefined {
  return valueBytesOf(bytes, change) > 0 ? entryIn(bytes, change, id) : undefined;
}

function count(tally: Tally, entry: HotEntry, sign: 1 | -1): bigint {
  tally.entries += sign;
  tally.bytes += sign * entry.needleBytes;
  if (!isInner(entry.id)) tally[isTombstone(entry) ? "deletes" : "blobs"] += sign;
  return digestOf(entry);
}
