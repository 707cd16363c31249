/**
 * One partition of a hot index that is kept in memory. A filter of one bit per key spares most lookups of absent keys the binary
 * search, which misses the CPU's cache at every step.
 */
import { packed, type RecordList, valueIn, visitChanged } from "../../sort/records.ts";
import { hashOfKey, hashOfRecord, SortedRecords } from "./sorted-records.ts";

/** The buffer is replaced by a smaller one when the live records fill less of it than this. */
const LEAST_LIVE_SHARE = 1 / 3;
/** The filter has one bit for this many bytes of the buffer, which is about 25 bits for an entry of the hot index. */
const BYTES_PER_BIT = 4;

export class Partition {
  readonly records = new SortedRecords();
  #filter = new Uint8Array(1);

  get(key: string): Buffer | undefined {
    const bit = hashOfKey(key) % (8 * this.#filter.length);
    if ((this.#filter[bit >> 3] & (1 << (bit & 7))) === 0) return undefined;
    const record = this.records.find(key);
    return record === undefined ? undefined : valueIn(this.records.bytes, record);
  }

  /** Takes encoded changes in any order. They have no effect until `apply` is called. */
  add(changes: Buffer): this {
    this.records.copy(changes, 0, changes.length);
    return this;
  }

  apply(): this {
    const { records } = this;
    const added = records.sort("apply");
    const isWasteful = records.liveBytes < LEAST_LIVE_SHARE * records.bytes.length;
    if (isWasteful) {
      records.reset(packed(records), records.liveBytes);
      records.sort("apply");
    }
    const filterBytes = Math.ceil((records.bytes.length + 1) / BYTES_PER_BIT / 8);
    if (!isWasteful && this.#filter.length === filterBytes) this.#mark(added, this.#filter);
    else this.#mark(records.offsets, new Uint8Array(filterBytes));
    return this;
  }

  /** A copy with the changes applied. Its buffer holds only live records, in the order of their keys. */
  changedBy(changes: RecordList): Partition {
    const next = new Partition();
    visitChanged(this.records, changes, (bytes, record) => next.records.copy(bytes, record));
    return next.apply();
  }

  #mark(offsets: Uint32Array, filter: Uint8Array<ArrayBuffer>): void {
    for (let at = 0; at < offsets.length; at++) {
      const bit = hashOfRecord(this.records.bytes, offsets[at]) % (8 * filter.length);
      filter[bit >> 3] |= 1 << (bit & 7);
    }
    this.#filter = filter;
  }
}
