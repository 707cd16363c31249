/**
 * Sorts any number of records (see records.ts) in bounded memory. Whenever the records in memory reach `runBytes`, they are sorted
 * and written to a scratch file as one run, and `sorted` merges the runs. Each record must have a key of its own, because that
 * merge drops duplicates.
 */
import type { Disk } from "../disk/disk.ts";
import { type Batches, mergeSorted } from "./merge-sorted.ts";
import { sortRecords } from "./radix-sort.ts";
import { keyIn, offsetsIn, packed, RecordBuffer } from "./records.ts";
import { Spill } from "./spill.ts";

/** The memory that a byte of the records takes, with their offsets and the room that their buffer has to grow. */
const HELD_PER_BYTE = 2;
const BATCH_RECORDS = 256;
const BLOCKS_PER_WRITE = 16;

/** Where a job may spill, and how much each of its sorts may keep in memory. */
export interface Scratch {
  disk: Disk;
  dir: string;
  runBytes: number;
}

/** Makes an item of a record. The record's bytes never change, so the item may keep them. */
export type Decode<T> = (bytes: Buffer, record: number, key: string) => T;

export class ExternalSort {
  /** Where the caller adds records, up to its first call of `sorted`. It calls `spillIfFull` after each few hundred. */
  readonly records = new RecordBuffer();
  readonly #scratch: Scratch;
  readonly #path: string;
  readonly #runs: [startBytes: number, endBytes: number][] = [];
  #spill?: Spill;
  #sortedOffsets?: Uint32Array;

  constructor(scratch: Scratch, name: string) {
    this.#scratch = scratch;
    this.#path = `${scratch.dir}/${name}`;
  }

  async spillIfFull(): Promise<void> {
    const { bytes, usedBytes } = this.records;
    if (HELD_PER_BYTE * usedBytes < this.#scratch.runBytes) return;
    this.#spill ??= await Spill.create(this.#scratch.disk, this.#path);
    const startBytes = this.#spill.endBytes;
    const blocks: Buffer[] = [];
    for (const offsets of inBatches(this.#sortHeld()))
      if (blocks.push(packed({ bytes, offsets })) === BLOCKS_PER_WRITE) await this.#spill.append(blocks.splice(0));
    await this.#spill.append(blocks);
    this.#runs.push([startBytes, this.#spill.endBytes]);
    this.records.usedBytes = 0;
  }

  /** Streams the records in key order, as items that have their record's key. It may be called more than once. */
  sorted<T extends { key: string }>(decode: Decode<T>): Batches<T> {
    this.#sortedOffsets ??= this.#sortHeld();
    const held = decodeHeld(this.records.bytes, this.#sortedOffsets, decode);
    const spill = this.#spill;
    if (!spill) return held;
    return mergeSorted([...this.#runs.map((run) => decodeRun(spill.read(...run), decode)), held], ({ key }) => key);
  }

  async close(): Promise<void> {
    await this.#spill?.close();
    this.#spill = undefined;
  }

  #sortHeld(): Uint32Array {
    return sortRecords(this.records.bytes, offsetsIn(this.records.filled));
  }
}

function* inBatches(offsets: Uint32Array): Generator<Uint32Array> {
  for (let at = 0; at < offsets.length; at += BATCH_RECORDS) yield offsets.subarray(at, at + BATCH_RECORDS);
}

function decodeAll<T>(bytes: Buffer, offsets: Uint32Array, decode: Decode<T>): T[] {
  const items: T[] = [];
  for (let at = 0; at < offsets.length; at++) items.push(decode(bytes, offsets[at], keyIn(bytes, offsets[at])));
  return items;
}

async function* decodeHeld<T>(bytes: Buffer, sorted: Uint32Array, decode: Decode<T>): AsyncGenerator<T[]> {
  for (const offsets of inBatches(sorted)) yield decodeAll(bytes, offsets, decode);
}

async function* decodeRun<T>(blocks: AsyncIterable<Buffer>, decode: Decode<T>): AsyncGenerator<T[]> {
  for await (const bytes of blocks) yield decodeAll(bytes, offsetsIn(bytes), decode);
}
