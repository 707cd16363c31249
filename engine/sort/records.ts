/**
 * Pairs of a key and a value, laid end to end in a buffer. A record is known by its offset, so holding, sorting and passing on
 * many of them costs the garbage collector nothing. As a string, a key holds one byte per character.
 *
 *   record   key length, u16 | value length, u32 | key | value
 *
 * In a list of changes, a record without a value removes its key.
 */

export const KEY_AT = 6;

const GROWTH = 1.5;

/** Some of a buffer's records, in the order of their keys, with no key twice. */
export interface RecordList {
  readonly bytes: Buffer;
  readonly offsets: Uint32Array;
}

export type RecordVisitor = (bytes: Buffer, record: number) => void;

export function valueAtOf(bytes: Buffer, record: number): number {
  return record + KEY_AT + (bytes[record] | (bytes[record + 1] << 8));
}

export function valueBytesOf(bytes: Buffer, record: number): number {
  return (bytes[record + 2] | (bytes[record + 3] << 8) | (bytes[record + 4] << 16) | (bytes[record + 5] << 24)) >>> 0;
}

export function endOf(bytes: Buffer, record: number): number {
  return valueAtOf(bytes, record) + valueBytesOf(bytes, record);
}

export function keyIn(bytes: Buffer, record: number): string {
  return bytes.toString("latin1", record + KEY_AT, valueAtOf(bytes, record));
}

export function valueIn(bytes: Buffer, record: number): Buffer {
  return bytes.subarray(valueAtOf(bytes, record), endOf(bytes, record));
}

/** Compares the keys of two records, which are known to agree in their first `sharedBytes`. */
export function compareKeys(aBytes: Buffer, a: number, bBytes: Buffer, b: number, sharedBytes = 0): number {
  const aLength = valueAtOf(aBytes, a) - a;
  const bLength = valueAtOf(bBytes, b) - b;
  for (let at = KEY_AT + sharedBytes, end = Math.min(aLength, bLength); at < end; at++)
    if (aBytes[a + at] !== bBytes[b + at]) return aBytes[a + at] - bBytes[b + at];
  return aLength - bLength;
}

export function compareWithKey(bytes: Buffer, record: number, key: string): number {
  const start = record + KEY_AT;
  const keyBytes = valueAtOf(bytes, record) - start;
  for (let at = 0, end = Math.min(keyBytes, key.length); at < end; at++) {
    const difference = bytes[start + at] - key.charCodeAt(at);
    if (difference !== 0) return difference;
  }
  return keyBytes - key.length;
}

/** The offsets of the records from `start` up to `end`, in the order in which they lie. */
export function offsetsIn(bytes: Buffer, start = 0, end = bytes.length): Uint32Array {
  let count = 0;
  for (let record = start; record < end; record = endOf(bytes, record)) count++;
  const offsets = new Uint32Array(count);
  for (let at = 0, record = start; at < count; at++, record = endOf(bytes, record)) offsets[at] = record;
  return offsets;
}

/** Visits, in the order of their keys, the records that `base` would have with the changes applied. */
export function visitChanged(base: RecordList, changes: RecordList, visit: RecordVisitor): void {
  let at = 0;
  for (let next = 0; next < changes.offsets.length; next++) {
    const change = changes.offsets[next];
    for (; at < base.offsets.length; at++) {
      const order = compareKeys(base.bytes, base.offsets[at], changes.bytes, change);
      if (order > 0) break;
      if (order < 0) visit(base.bytes, base.offsets[at]);
    }
    if (valueBytesOf(changes.bytes, change) > 0) visit(changes.bytes, change);
  }
  for (; at < base.offsets.length; at++) visit(base.bytes, base.offsets[at]);
}

/** Collects records in a buffer that grows. An offset stays valid when it does, but `bytes` is then another buffer. */
export class RecordBuffer {
  bytes: Buffer;
  usedBytes = 0;

  constructor(capacityBytes = 0) {
    this.bytes = Buffer.allocUnsafe(capacityBytes);
  }

  get filled(): Buffer {
    return this.bytes.subarray(0, this.usedBytes);
  }

  /** The records as a list. They must have been added in the order of their keys. */
  get list(): RecordList {
    return { bytes: this.bytes, offsets: offsetsIn(this.bytes, 0, this.usedBytes) };
  }

  /** Adds a record, and returns the offset of its value, which the caller has to fill in. */
  start(key: string, valueBytes: number): number {
    let at = this.#reserve(KEY_AT + key.length + valueBytes);
    const { bytes } = this;
    bytes[at++] = key.length;
    bytes[at++] = key.length >>> 8;
    for (let shift = 0; shift < 32; shift += 8) bytes[at++] = valueBytes >>> shift;
    for (let char = 0; char < key.length; char++) bytes[at++] = key.charCodeAt(char);
    return at;
  }

  add(key: string, value?: Uint8Array): void {
    const valueAt = this.start(key, value?.length ?? 0);
    if (value) this.bytes.set(value, valueAt);
  }

  /** Adds a copy of the record at `start`, or of all the records up to `end`. */
  copy(from: Buffer, start: number, end = endOf(from, start)): void {
    const at = this.#reserve(end - start);
    from.copy(this.bytes, at, start, end);
  }

  copyAll({ bytes, offsets }: RecordList): void {
    for (let at = 0; at < offsets.length; at++) this.copy(bytes, offsets[at]);
  }

  #reserve(lengthBytes: number): number {
    const at = this.usedBytes;
    if (at + lengthBytes > this.bytes.length) {
      const larger = Buffer.allocUnsafe(Math.ceil(GROWTH * at) + lengthBytes);
      this.bytes.copy(larger, 0, 0, at);
      this.bytes = larger;
    }
    this.usedBytes += lengthBytes;
    return at;
  }
}

/** Copies the listed records into a buffer of their own, in the list's order. */
export function packed({ bytes, offsets }: RecordList): Buffer {
  let lengthBytes = 0;
  for (let at = 0; at < offsets.length; at++) lengthBytes += endOf(bytes, offsets[at]) - offsets[at];
  const records = new RecordBuffer(lengthBytes);
  records.copyAll({ bytes, offsets });
  return records.bytes;
}
