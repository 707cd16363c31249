/**
 * An ordered map of byte strings in two flat arrays, so that half a million records cost the garbage collector nothing. The
 * records (see sort/records.ts) lie in one buffer in the order of their arrival, and an array holds their offsets in the order of
 * their keys. Records that are added have no effect until `sort` is called.
 */
import { sortRecords } from "../../sort/radix-sort.ts";
import {
  compareKeys,
  compareWithKey,
  endOf,
  KEY_AT,
  offsetsIn,
  RecordBuffer,
  type RecordList,
  valueAtOf,
  valueBytesOf,
} from "../../sort/records.ts";

const FNV_PRIME = 0x01000193;
/** Random, so that nobody can choose names whose hashes collide. */
const [FNV_BASIS] = crypto.getRandomValues(new Int32Array(1));

/** FNV's low bits depend only on the low bits of its input. The result has 31 bits. */
function mixed(hash: number): number {
  const product = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  return (product ^ (product >>> 15)) >>> 1;
}

export function hashOfKey(key: string): number {
  let hash = FNV_BASIS;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), FNV_PRIME);
  return mixed(hash);
}

/** Gives what `hashOfKey` gives for the record's key. */
export function hashOfRecord(bytes: Buffer, record: number): number {
  let hash = FNV_BASIS;
  for (let at = record + KEY_AT, end = valueAtOf(bytes, record); at < end; at++)
    hash = Math.imul(hash ^ bytes[at], FNV_PRIME);
  return mixed(hash);
}

export class SortedRecords extends RecordBuffer implements RecordList {
  offsets = new Uint32Array(0);
  /** The bytes of the records in `offsets`. */
  liveBytes = 0;
  #sortedBytes = 0;

  /** The offset of the key's record, if there is one. */
  find(key: string): number | undefined {
    const record = this.offsets[this.#firstFrom(key)];
    return record !== undefined && compareWithKey(this.bytes, record, key) === 0 ? record : undefined;
  }

  /** At most `limit` records, from `start` up to but not including `end`. */
  range(start: string, end: string, limit = this.offsets.length): RecordList {
    const first = this.#firstFrom(start);
    return { bytes: this.bytes, offsets: this.offsets.subarray(first, Math.min(this.#firstFrom(end), first + limit)) };
  }

  /**
   * Applies the records that have been added, and returns their offsets. Of those with one key, the last one counts. A record without
   * a value removes its key, or with "keep" stays in its place.
   */
  sort(removals: "apply" | "keep"): Uint32Array {
    const { bytes, offsets: old } = this;
    const added = sortRecords(bytes, offsetsIn(bytes, this.#sortedBytes, this.usedBytes));
    if (added.length === 0) return added;
    const offsets = new Uint32Array(old.length + added.length);
    let taken = 0;
    let count = 0;
    for (let at = 0; at < added.length; at++) {
      const record = added[at];
      if (at + 1 < added.length && compareKeys(bytes, record, bytes, added[at + 1]) === 0) continue;
      const place = this.#placeOf(record, taken, Math.ceil((old.length - taken) / (added.length - at)));
      while (taken < place) offsets[count++] = old[taken++];
      if (taken < old.length && compareKeys(bytes, old[taken], bytes, record) === 0)
        this.liveBytes -= endOf(bytes, old[taken]) - old[taken++];
      if (removals === "apply" && valueBytesOf(bytes, record) === 0) continue;
      offsets[count++] = record;
      this.liveBytes += endOf(bytes, record) - record;
    }
    offsets.set(old.subarray(taken), count);
    this.offsets = offsets.subarray(0, count + old.length - taken);
    this.#sortedBytes = this.usedBytes;
    return added;
  }

  /** Forgets all records, and takes those in the first `usedBytes` of `bytes` as newly added. */
  reset(bytes: Buffer, usedBytes: number): void {
    this.bytes = bytes;
    this.usedBytes = usedBytes;
    this.offsets = new Uint32Array(0);
    this.liveBytes = 0;
    this.#sortedBytes = 0;
  }

  /** The position of the first record whose key is not below `key`. */
  #firstFrom(key: string): number {
    let low = 0;
    for (let high = this.offsets.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (compareWithKey(this.bytes, this.offsets[middle], key) < 0) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  /** Like `#firstFrom`, for the key of a record in the buffer. The position is at least `least`, and likely about `step` further. */
  #placeOf(record: number, least: number, step: number): number {
    const { bytes, offsets } = this;
    let low = least;
    for (let high = offsets.length; low < high; step *= 2) {
      const middle = Math.min(low + step - 1, (low + high) >>> 1);
      if (compareKeys(bytes, offsets[middle], bytes, record) < 0) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
