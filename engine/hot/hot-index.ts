/**
 * The hot index maps a group and an address to the latest hot needle. A change is visible at once from memory, and reaches the
 * index file later, in a batch with a checkpoint. Each group has a running digest of its entries, so a full walk notices if the
 * file has lost any. Once damage is found, lookups throw until the index has been rebuilt from the volumes.
 */
import type { Clock } from "../clock.ts";
import { noteSpent } from "../concurrency/garbage.ts";
import { Mutex } from "../concurrency/mutex.ts";
import { DamageError } from "../errors.ts";
import { type AddressId, ID_END, type IdRange, isInner } from "../needle/address.ts";
import { ZERO_STAMP } from "../needle/stamp.ts";
import { isTombstone } from "../needle/summary.ts";
import { byKey } from "../sort/merge-sorted.ts";
import type { IndexChange, IndexFile } from "./index-files/index-file.ts";
import {
  CHECKPOINT_KEY,
  type Checkpoint,
  decodeEntry,
  digestOf,
  encodeCheckpoint,
  encodeEntry,
  entryKey,
  type HotEntry,
  noteWriteTime,
  type Tally,
} from "./index-records.ts";

const WALK_PAGE_ENTRIES = 256;
const PRELOADED_PAGES = 32;
const ENCODED_PER_TURN = 512;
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
  readonly #clock: Clock;
  /** For each group, the changes that the file lacks. Null is a removal. */
  readonly #pending: Map<AddressId, HotEntry | null>[];
  readonly #walks = new Set<Walk>();
  readonly #writing = new Mutex();
  #pendingCount = 0;
  #damage?: DamageError;

  constructor(file: IndexFile, tallies: Tally[], clock: Clock) {
    this.#clock = clock;
    this.#file = file;
    this.tallies = tallies;
    this.#pending = tallies.map(() => new Map());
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
    const pending = this.#pending[group].get(id);
    if (pending !== undefined) return pending ?? undefined;
    try {
      const key = entryKey(group, id);
      const bytes = this.#file.get(key);
      return bytes && decodeEntry(key, bytes, id);
    } catch (error) {
      throw this.#noted(error);
    }
  }

  /** What `get` would give for an entry that a walk has yielded in this turn of the event loop, without a lookup. */
  latestOf(group: number, walked: HotEntry): HotEntry | undefined {
    const pending = this.#pending[group].get(walked.id);
    return pending === null ? undefined : (pending ?? walked);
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

    const pending = this.#pending[group];
    this.#pendingCount -= pending.size;
    pending.set(id, next ?? null);
    this.#pendingCount += pending.size;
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
    const walk: Walk = { group, nextId: "", digest: 0n };
    this.#walks.add(walk);
    try {
      for (let pages = 0; walk.nextId !== ID_END; pages++) {
        if (pages % PRELOADED_PAGES === 0)
          await this.preloadRange(group, walk.nextId, ID_END, PRELOADED_PAGES * WALK_PAGE_ENTRIES);
        const { entries, nextId } = this.page(group, walk.nextId, ID_END, WALK_PAGE_ENTRIES);
        for (const entry of entries) walk.digest ^= digestOf(entry);
        walk.nextId = nextId ?? ID_END;
        if (entries.length > 0) yield entries;
      }
      if (walk.digest !== this.tallies[group].digest) {
        throw this.#noted(new DamageError(`The hot index has lost entries of group ${group}.`));
      }
    } finally {
      this.#walks.delete(walk);
    }
  }

  /** Writes the pending changes together with the checkpoint that `describe` gives for that same moment. */
  commit(describe: () => Checkpoint): Promise<void> {
    return this.#writing.run(async () => {
      if (this.#damage) throw this.#damage;
      const taken = this.#pending.map((pending) => ({ ids: [...pending.keys()], entries: [...pending.values()] }));
      const checkpoint = encodeCheckpoint(describe());
      const changes: IndexChange[] = [];
      for (const [group, { ids, entries }] of taken.entries()) {
        for (let at = 0; at < ids.length; at++) {
          const [key, entry] = [entryKey(group, ids[at]), entries[at]];
          if (changes.push([key, entry ? encodeEntry(key, entry) : undefined]) % ENCODED_PER_TURN === 0)
            await this.#clock.sleep(0);
        }
      }
      changes.push([CHECKPOINT_KEY, checkpoint]);
      await this.#file.commit(changes).catch((error) => {
        throw this.#noted(error);
      });
      for (const [group, { ids, entries }] of taken.entries()) {
        const pending = this.#pending[group];
        for (let at = 0; at < ids.length; at++)
          if (pending.get(ids[at]) === entries[at] && pending.delete(ids[at])) this.#pendingCount--;
      }
      noteSpent(changes.length * GARBAGE_BYTES_PER_CHANGE);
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
    if (this.#damage) throw this.#damage;
    if (this.tallies[group].entries === 0) return { entries: [] };
    let stored: HotEntry[];
    try {
      const records = this.#file.range(entryKey(group, startId), entryKey(group, endId), limit);
      stored = records.map(([key, value]) => decodeEntry(key, value));
    } catch (error) {
      throw this.#noted(error);
    }
    const nextId = stored.length === limit ? `${stored[limit - 1].id}\0` : undefined;
    const pending = this.#pending[group];
    if (pending.size === 0) return { entries: stored, nextId };

    const entries = stored.filter((entry) => !pending.has(entry.id));
    for (const [id, entry] of pending) if (entry && id >= startId && id < (nextId ?? endId)) entries.push(entry);
    return { entries: entries.sort(byKey((entry) => entry.id)), nextId };
  }

  #noted(error: unknown): unknown {
    if (error instanceof DamageError) this.#damage ??= error;
    return error;
  }
}

function count(tally: Tally, entry: HotEntry, sign: 1 | -1): bigint {
  tally.entries += sign;
  tally.bytes += sign * entry.needleBytes;
  if (!isInner(entry.id)) tally[isTombstone(entry) ? "deletes" : "blobs"] += sign;
  return digestOf(entry);
}
