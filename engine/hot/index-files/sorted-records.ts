/**
 * An ordered map of byte strings in two flat arrays, so that half a million records cost the garbage collector nothing. The
 * records lie in one buffer in the order of their arrival, and an array holds their offsets in the order of their keys. A
 * filter of one bit per key spares most lookups of absent keys the binary search, which misses the CPU's cache at every step.
 *
 *   record   key length, u16 | value length, u32 | key | value
 *
 * A record without a value removes its key.
 */
import type { IndexChange, IndexRecord } from "./index-file.ts";

const KEY_AT = 6;
const GROWTH = 1.5;
/** The buffer is replaced by a smaller one when the live records fill less of it than this. */
const LEAST_LIVE_SHARE = 1 / 3;
/** The filter has one bit for this many bytes of the buffer, which is about 25 bits for an entry of the hot index. */
const BYTES_PER_BIT = 4;
const [FNV_BASIS, FNV_PRIME] = [0x811c9dc5, 0x01000193];

export function encodeRecords(changes: readonly IndexChange[]): Buffer {
  let lengthBytes = 0;
  for (const [key, value] of changes) lengthBytes += KEY_AT + key.length + (value?.length ?? 0);
  const bytes = Buffer.allocUnsafe(lengthBytes);
  let at = 0;
  for (const [key, value] of changes) {
    bytes.writeUInt16LE(key.length, at);
    bytes.writeUInt32LE(value?.length ?? 0, at + 2);
    at += KEY_AT;
    for (let char = 0; char < key.length; char++) bytes[at++] = key.charCodeAt(char);
    if (value) bytes.set(value, at);
    at += value?.length ?? 0;
  }
  return bytes;
}

function valueAtOf(bytes: Buffer, at: number): number {
  return at + KEY_AT + (bytes[at] | (bytes[at + 1] << 8));
}

function endOf(bytes: Buffer, at: number): number {
  return valueAtOf(bytes, at) + bytes.readUInt32LE(at + 2);
}

function compareKeys(bytes: Buffer, a: number, b: number): number {
  const aBytes = valueAtOf(bytes, a) - a;
  const bBytes = valueAtOf(bytes, b) - b;
  for (let at = KEY_AT, end = Math.min(aBytes, bBytes); at < end; at++)
    if (bytes[a + at] !== bytes[b + at]) return bytes[a + at] - bytes[b + at];
  return aBytes - bBytes;
}

function compareWithKey(bytes: Buffer, record: number, key: string): number {
  const start = record + KEY_AT;
  const keyBytes = valueAtOf(bytes, record) - start;
  for (let at = 0, end = Math.min(keyBytes, key.length); at < end; at++) {
    const difference = bytes[start + at] - key.charCodeAt(at);
    if (difference !== 0) return difference;
  }
  return keyBytes - key.length;
}

function hashOfKey(key: string): number {
  let hash = FNV_BASIS;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), FNV_PRIME);
  return hash >>> 1;
}

function hashOfRecord(bytes: Buffer, record: number): number {
  let hash = FNV_BASIS;
  for (let at = record + KEY_AT, end = valueAtOf(bytes, record); at < end; at++)
    hash = Math.imul(hash ^ bytes[at], FNV_PRIME);
  return hash >>> 1;
}

export class SortedRecords {
  /** The bytes of the records that a lookup can find. */
  liveBytes = 0;
  #bytes: Buffer = Buffer.alloc(0);
  #offsets = new Uint32Array(0);
  #filter = new Uint8Array(1);
  #sortedBytes = 0;
  #usedBytes = 0;

  get count(): number {
    return this.#offsets.length;
  }

  get(key: string): Buffer | undefined {
    const bit = hashOfKey(key) % (8 * this.#filter.length);
    if ((this.#filter[bit >> 3] & (1 << (bit & 7))) === 0) return undefined;
    const record = this.#offsets[this.#firstFrom(key)];
    return record !== undefined && compareWithKey(this.#bytes, record, key) === 0 ? this.#valueOf(record) : undefined;
  }

  /** At most `limit` records, from `start` up to but not including `end`. */
  range(start: string, end: string, limit: number): IndexRecord[] {
    const first = this.#firstFrom(start);
    const records: IndexRecord[] = [];
    for (const record of this.#offsets.subarray(first, Math.min(this.#firstFrom(end), first + limit))) {
      const key = this.#bytes.toString("latin1", record + KEY_AT, valueAtOf(this.#bytes, record));
      records.push([key, this.#valueOf(record)]);
    }
    return records;
  }

  /** Takes encoded records in any order. They have no effect until `sort` is called. */
  add(records: Buffer): this {
    const neededBytes = this.#usedBytes + records.length;
    if (neededBytes > this.#bytes.length) {
      const larger = Buffer.allocUnsafe(Math.ceil(GROWTH * this.#usedBytes) + records.length);
      this.#bytes.copy(larger, 0, 0, this.#usedBytes);
      this.#bytes = larger;
    }
    this.#bytes.set(records, this.#usedBytes);
    this.#usedBytes = neededBytes;
    return this;
  }

  /** Applies the records that have been added. Of those with one key, the last one counts. */
  sort(): this {
    const [bytes, old] = [this.#bytes, this.#offsets];
    const added: number[] = [];
    for (let at = this.#sortedBytes; at < this.#usedBytes; at = endOf(bytes, at)) added.push(at);
    added.sort((a, b) => compareKeys(bytes, a, b) || a - b);

    const offsets = new Uint32Array(old.length + added.length);
    let [taken, count] = [0, 0];
    for (let at = 0; at < added.length; at++) {
      const record = added[at];
      if (at + 1 < added.length && compareKeys(bytes, record, added[at + 1]) === 0) continue;
      for (const place = this.#placeOf(record, taken); taken < place; ) offsets[count++] = old[taken++];
      if (taken < old.length && compareKeys(bytes, old[taken], record) === 0)
        this.liveBytes -= endOf(bytes, old[taken]) - old[taken++];
      if (endOf(bytes, record) === valueAtOf(bytes, record)) continue;
      offsets[count++] = record;
      this.liveBytes += endOf(bytes, record) - record;
    }
    offsets.set(old.subarray(taken), count);
    this.#offsets = offsets.subarray(0, count + old.length - taken);
    this.#sortedBytes = this.#usedBytes;
    if (this.liveBytes < LEAST_LIVE_SHARE * bytes.length) this.#dropDead();
    const filterBytes = Math.ceil((this.#bytes.length + 1) / BYTES_PER_BIT / 8);
    if (this.#bytes === bytes && this.#filter.length === filterBytes) this.#mark(added);
    else this.#mark(this.#offsets, new Uint8Array(filterBytes));
    return this;
  }

  /** An independent copy. No record may be waiting for `sort`. */
  clone(): SortedRecords {
    const copy = new SortedRecords().add(this.#bytes.subarray(0, this.#usedBytes));
    copy.#offsets = this.#offsets;
    copy.#filter = this.#filter.slice();
    copy.#sortedBytes = this.#sortedBytes;
    copy.liveBytes = this.liveBytes;
    return copy;
  }

  /** The live records, encoded, in the order of their keys. */
  encode(): Buffer {
    const [from, encoded] = [this.#bytes, Buffer.allocUnsafe(this.liveBytes)];
    let at = 0;
    for (const record of this.#offsets) at += from.copy(encoded, at, record, endOf(from, record));
    return encoded;
  }

  #mark(records: ArrayLike<number>, filter = this.#filter): void {
    for (let at = 0; at < records.length; at++) {
      const bit = hashOfRecord(this.#bytes, records[at]) % (8 * filter.length);
      filter[bit >> 3] |= 1 << (bit & 7);
    }
    this.#filter = filter;
  }

  #dropDead(): void {
    const bytes = this.encode();
    const offsets = new Uint32Array(this.count);
    for (let at = 1; at < offsets.length; at++) offsets[at] = endOf(bytes, offsets[at - 1]);
    [this.#bytes, this.#offsets, this.#sortedBytes, this.#usedBytes] = [bytes, offsets, bytes.length, bytes.length];
  }

  #valueOf(record: number): Buffer {
    return this.#bytes.subarray(valueAtOf(this.#bytes, record), endOf(this.#bytes, record));
  }

  /** The position of the first record whose key is not below `key`. */
  #firstFrom(key: string): number {
    let [low, high] = [0, this.count];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (compareWithKey(this.#bytes, this.#offsets[middle], key) < 0) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  /** Like `#firstFrom`, for the key of a record in the buffer. The position is known to be at least `least`. */
  #placeOf(record: number, least: number): number {
    let [low, high] = [least, this.count];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (compareKeys(this.#bytes, this.#offsets[middle], record) < 0) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
