/**
 * Tells other threads where the hot needles are. It is a hash table in shared memory, which the store's own thread writes and any
 * thread reads without a lock. It holds no names, only a hash of each, so a reader compares the id of the needle that it finds.
 *
 *   header   0  sequence    1  capacity    2  seed                                      (32-bit words)
 *   slot     0  hash        1  group + 1 in the low half, and 16 more bits of hash in the high half; 0 in an empty slot
 *            2  volume      3  offset      4  needle length, with the top bit set for a tombstone      5  stamp (3 words)
 *
 * The sequence is odd during a change. A reader that sees it odd, or changed afterwards, discards what it has read.
 */
import type { HotEntry } from "../hot/index-records.ts";
import type { AddressId } from "../needle/address.ts";
import { hexBetween } from "../needle/hex.ts";
import { isTombstone } from "../needle/summary.ts";

const SLOT_WORDS = 8;
const [SEQUENCE, CAPACITY, SEED] = [0, 1, 2];
const [HASH, TAG, VOLUME, OFFSET, LENGTH, STAMP] = [0, 1, 2, 3, 4, 5];
const TOMBSTONE_BIT = 1 << 31;
const FIRST_CAPACITY = 64;
const MOST_LOAD = 0.8;
const GROWTH = 1.25;
const READ_TRIES = 64;

/** Where a hot needle is. */
export interface HotPlace extends Pick<HotEntry, "id" | "stamp" | "volume" | "offsetBytes" | "needleBytes"> {
  isTombstone: boolean;
}

const stampBytes = Buffer.alloc(12);

/** The header takes the room of one slot. */
const bytesFor = (slots: number): number => 4 * SLOT_WORDS * (slots + 1);

export class HotTable {
  readonly memory: SharedArrayBuffer;
  /** Its length follows the memory's. */
  readonly #words: Int32Array;
  readonly #mostSlots: number;
  /** The two hash words of the id that `#hash` was last given. */
  #hashWord = 0;
  #tagWord = 0;
  /** Only the writer knows these. */
  #count = 0;
  readonly #groupCounts = new Map<number, number>();

  constructor(memory: SharedArrayBuffer) {
    this.memory = memory;
    this.#words = new Int32Array(memory);
    this.#mostSlots = memory.maxByteLength / bytesFor(0) - 1;
  }

  /** Makes an empty table. It takes RAM only as it fills. The seed must be random, so that nobody can choose colliding names. */
  static create(mostEntries: number, seed: number): HotTable {
    const slots = Math.max(FIRST_CAPACITY, Math.ceil(mostEntries / MOST_LOAD));
    const table = new HotTable(new SharedArrayBuffer(bytesFor(FIRST_CAPACITY), { maxByteLength: bytesFor(slots) }));
    table.#words[CAPACITY] = FIRST_CAPACITY;
    table.#words[SEED] = seed;
    return table;
  }

  /** How many more entries fit. */
  get room(): number {
    return Math.floor(this.#mostSlots * MOST_LOAD) - this.#count;
  }

  /** The place of the id's hot needle, or very rarely that of another id in the group. It is "busy" while the table is rebuilt. */
  find(group: number, id: AddressId): HotPlace | undefined | "busy" {
    const words = this.#words;
    this.#hash(group, id);
    for (let tries = 0; tries < READ_TRIES; tries++) {
      const sequence = Atomics.load(words, SEQUENCE);
      if (sequence & 1) continue;
      const at = this.#search();
      const place = Atomics.load(words, at + TAG) === 0 ? undefined : this.#placeAt(at, id);
      if (Atomics.load(words, SEQUENCE) === sequence) return place;
    }
    return "busy";
  }

  /**
   * Follows a change of the hot index. Returns false if the table cannot, because it is full or two ids have one hash. It then
   * no longer tells the truth about the group.
   */
  replace(group: number, id: AddressId, previous: HotEntry | undefined, next: HotEntry | undefined): boolean {
    const words = this.#words;
    this.#hash(group, id);
    let at = this.#search();
    const isThere = words[at + TAG] !== 0;
    if (isThere && !(words[at + VOLUME] === previous?.volume && words[at + OFFSET] === previous.offsetBytes))
      return false;
    if (next && (next.offsetBytes >= 2 ** 31 || (!isThere && this.room === 0))) return false;
    if (!next && !isThere) return true;

    Atomics.add(words, SEQUENCE, 1);
    if (next && !isThere) {
      this.#tally(group, 1);
      if (this.#count > words[CAPACITY] * MOST_LOAD) {
        this.#grow();
        at = this.#search();
      }
    }
    if (next) this.#write(at, next);
    else this.#remove(at, group);
    Atomics.add(words, SEQUENCE, 1);
    return true;
  }

  /** Removes every entry of the group. */
  clear(group: number): void {
    const words = this.#words;
    if (!this.#groupCounts.get(group)) return;
    Atomics.add(words, SEQUENCE, 1);
    for (let at = SLOT_WORDS; this.#groupCounts.get(group); at = this.#after(at, words[CAPACITY]))
      while ((words[at + TAG] & 0xffff) === group + 1) this.#remove(at, group);
    Atomics.add(words, SEQUENCE, 1);
  }

  #hash(group: number, id: AddressId): void {
    let first = this.#words[SEED];
    let second = ~first;
    for (let at = 0; at < id.length; at++) {
      const byte = id.charCodeAt(at);
      first = Math.imul(first ^ byte, 0x9e3779b1);
      first ^= first >>> 15;
      second = Math.imul(second + byte, 0x85ebca6b);
      second ^= second >>> 13;
    }
    this.#hashWord = Math.imul(first, 0xc2b2ae35);
    this.#tagWord = (Math.imul(second, 0x27d4eb2f) & 0xffff0000) | (group + 1);
  }

  /** The first word of the slot in which a search for the hash starts. */
  #homeOf(hash: number, capacity: number): number {
    return SLOT_WORDS * (1 + Math.floor(((hash >>> 0) * capacity) / 2 ** 32));
  }

  #after(at: number, capacity: number): number {
    return at === SLOT_WORDS * capacity ? SLOT_WORDS : at + SLOT_WORDS;
  }

  /** The slot that has the last hash, or else the empty one that would take it. The bound is for a reader that a change overtakes. */
  #search(): number {
    const words = this.#words;
    const capacity = Atomics.load(words, CAPACITY);
    let at = this.#homeOf(this.#hashWord, capacity);
    for (let steps = 0; steps < capacity; steps++, at = this.#after(at, capacity)) {
      const tag = Atomics.load(words, at + TAG);
      if (tag === 0 || (tag === this.#tagWord && Atomics.load(words, at + HASH) === this.#hashWord)) break;
    }
    return at;
  }

  #placeAt(at: number, id: AddressId): HotPlace {
    const words = this.#words;
    for (let word = 0; word < 3; word++) stampBytes.writeInt32BE(Atomics.load(words, at + STAMP + word), 4 * word);
    const length = Atomics.load(words, at + LENGTH);
    return {
      id,
      stamp: stampBytes.toString("hex"),
      volume: Atomics.load(words, at + VOLUME),
      offsetBytes: Atomics.load(words, at + OFFSET),
      needleBytes: length & ~TOMBSTONE_BIT,
      isTombstone: length < 0,
    };
  }

  #write(at: number, entry: HotEntry): void {
    const words = this.#words;
    words[at + HASH] = this.#hashWord;
    words[at + TAG] = this.#tagWord;
    words[at + VOLUME] = entry.volume;
    words[at + OFFSET] = entry.offsetBytes;
    words[at + LENGTH] = entry.needleBytes | (isTombstone(entry) ? TOMBSTONE_BIT : 0);
    for (let word = 0; word < 3; word++) words[at + STAMP + word] = hexBetween(entry.stamp, 8 * word, 8 * word + 8);
  }

  /** Empties a slot, and moves back the entries after it that a search would no longer reach. */
  #remove(first: number, group: number): void {
    const words = this.#words;
    const capacity = words[CAPACITY];
    let hole = first;
    for (let at = this.#after(hole, capacity); words[at + TAG] !== 0; at = this.#after(at, capacity)) {
      const home = this.#homeOf(words[at + HASH], capacity);
      if (hole < at ? home > hole && home <= at : home > hole || home <= at) continue;
      for (let word = 0; word < SLOT_WORDS; word++) words[hole + word] = words[at + word];
      hole = at;
    }
    words[hole + TAG] = 0;
    this.#tally(group, -1);
  }

  #tally(group: number, change: number): void {
    this.#count += change;
    this.#groupCounts.set(group, (this.#groupCounts.get(group) ?? 0) + change);
  }

  #grow(): void {
    const words = this.#words;
    const old = words.slice(SLOT_WORDS, SLOT_WORDS * (words[CAPACITY] + 1));
    const capacity = Math.min(Math.ceil(words[CAPACITY] * GROWTH), this.#mostSlots);
    this.memory.grow(bytesFor(capacity));
    words.fill(0, SLOT_WORDS, SLOT_WORDS + old.length);
    words[CAPACITY] = capacity;
    for (let from = 0; from < old.length; from += SLOT_WORDS) {
      if (old[from + TAG] === 0) continue;
      let at = this.#homeOf(old[from + HASH], capacity);
      while (words[at + TAG] !== 0) at = this.#after(at, capacity);
      for (let word = 0; word < SLOT_WORDS; word++) words[at + word] = old[from + word];
    }
  }
}
