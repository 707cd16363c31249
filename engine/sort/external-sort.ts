/**
 * Sorts any number of records in bounded memory. Whenever the records in memory reach `runBytes`, they are sorted and written
 * to a scratch file as one run, and `sorted` merges the runs. Each record must have a key of its own, because that merge drops
 * duplicates.
 */
import type { Disk } from "../disk/disk.ts";
import { type Batches, byKey, mergeSorted } from "./merge-sorted.ts";
import { Spill } from "./spill.ts";

const ITEM_OVERHEAD_BYTES = 400;
const BATCH_ITEMS = 256;

/** Where a job may spill, and how much each of its sorts may keep in memory. */
export interface Scratch {
  disk: Disk;
  dir: string;
  runBytes: number;
}

/** About how much memory a record takes. */
export function heldBytesOf({ id }: { id: string }): number {
  return ITEM_OVERHEAD_BYTES + id.length;
}

export class ExternalSort<T extends { id: string }> {
  readonly #scratch: Scratch;
  readonly #path: string;
  readonly #keyOf: (item: T) => string;
  readonly #runs: [startBytes: number, endBytes: number][] = [];
  #spill?: Spill<T>;
  #items: T[] = [];
  #heldBytes = 0;

  constructor(scratch: Scratch, name: string, keyOf: (item: T) => string) {
    this.#scratch = scratch;
    this.#path = `${scratch.dir}/${name}`;
    this.#keyOf = keyOf;
  }

  async add(items: readonly T[]): Promise<void> {
    for (const item of items) {
      this.#items.push(item);
      this.#heldBytes += heldBytesOf(item);
    }
    if (this.#heldBytes < this.#scratch.runBytes) return;
    this.#spill ??= await Spill.create(this.#scratch.disk, this.#path);
    const startBytes = this.#spill.endBytes;
    await this.#spill.append(this.#items.sort(byKey(this.#keyOf)));
    this.#runs.push([startBytes, this.#spill.endBytes]);
    this.#items = [];
    this.#heldBytes = 0;
  }

  /** Streams the records in key order. It may be called more than once. */
  sorted(): Batches<T> {
    const held = inBatches(this.#items.sort(byKey(this.#keyOf)));
    const spill = this.#spill;
    if (!spill) return held;
    return mergeSorted([...this.#runs.map((run) => spill.read(...run)), held], this.#keyOf);
  }

  async close(): Promise<void> {
    this.#items = [];
    await this.#spill?.close();
    this.#spill = undefined;
  }
}

async function* inBatches<T>(items: T[]): AsyncGenerator<T[]> {
  for (let at = 0; at < items.length; at += BATCH_ITEMS) yield items.slice(at, at + BATCH_ITEMS);
}
