/**
 * The changes to one group's hot entries that the index file lacks. They are kept encoded, as the file will get them, because objects
 * that live until the next checkpoint would cost the garbage collector more than all the rest of a write. A hash table finds the latest
 * change of a key, and the changes are sorted only when a range is asked for.
 */
import { compareKeys, compareWithKey, endOf, type RecordList } from "../sort/records.ts";
import { hashOfKey, hashOfRecord, SortedRecords } from "./index-files/sorted-records.ts";
import { addEntry, type HotEntry } from "./index-records.ts";

const FEWEST_SLOTS = 8;
/** The buffer is kept for the next checkpoint's changes, unless the last one's have filled less of it than this. */
const LEAST_USED_SHARE = 1 / 3;

export class PendingChanges {
  /** The number of changes, with those that later ones have replaced. */
  count = 0;
  readonly #records = new SortedRecords();
  /** Open addressing, at most half full. A slot holds a record's offset plus 1, or 0 if it is empty. */
  #slots = new Uint32Array(FEWEST_SLOTS);

  get bytes(): Buffer {
    return this.#records.bytes;
  }

  get usedBytes(): number {
    return this.#records.usedBytes;
  }

  /** The offset in `bytes` of the key's latest change, or -1. */
  find(key: string): number {
    if (this.count === 0) return -1;
    const slots = this.#slots;
    let at = hashOfKey(key) & (slots.length - 1);
    while (slots[at] !== 0 && compareWithKey(this.bytes, slots[at] - 1, key) !== 0) at = (at + 1) & (slots.length - 1);
    return slots[at] - 1;
  }

  /** Without an entry, the change is a removal. */
  add(key: string, entry: HotEntry | undefined): void {
    const record = this.usedBytes;
    if (entry) addEntry(this.#records, key, entry);
    else this.#records.add(key);
    if (2 * ++this.count <= this.#slots.length) this.#enter(record);
    else this.#enterAll(4 * this.#slots.length);
  }

  /** The latest change of each key from `start` up to but not including `end`. */
  range(start: string, end: string): RecordList {
    this.#records.sort("keep");
    return this.#records.range(start, end);
  }

  /** Drops the changes that were there when `usedBytes` had that value. */
  dropUpTo(writtenBytes: number): void {
    const { bytes, usedBytes } = this;
    if (bytes.length === 0) return;
    const isKept = usedBytes >= LEAST_USED_SHARE * bytes.length;
    const next = isKept ? bytes : Buffer.allocUnsafe(usedBytes - writtenBytes);
    this.#records.reset(next, bytes.copy(next, 0, writtenBytes, usedBytes));
    let slots = FEWEST_SLOTS;
    while (slots < 2 * this.count) slots *= 2;
    this.#enterAll(slots);
  }

  #enterAll(slots: number): void {
    this.#slots = new Uint32Array(slots);
    this.count = 0;
    for (let record = 0; record < this.usedBytes; record = endOf(this.bytes, record), this.count++) this.#enter(record);
  }

  #enter(record: number): void {
    const { bytes } = this;
    const slots = this.#slots;
    let at = hashOfRecord(bytes, record) & (slots.length - 1);
    while (slots[at] !== 0 && compareKeys(bytes, slots[at] - 1, bytes, record) !== 0)
      at = (at + 1) & (slots.length - 1);
    slots[at] = record + 1;
  }
}
