/** A stream that yields its items in arrays, so that many items cost one `await`. */
export type Batches<T> = AsyncIterable<readonly T[]>;

const BATCH_ITEMS = 256;
const MOST_REJECTED = 1024;

/** Steps through a stream item by item. */
export class Cursor<T> {
  readonly #batches: AsyncIterator<readonly T[]>;
  #batch: readonly T[] = [];
  #at = 0;

  private constructor(batches: Batches<T>) {
    this.#batches = batches[Symbol.asyncIterator]();
  }

  static async open<T>(batches: Batches<T>): Promise<Cursor<T>> {
    const cursor = new Cursor(batches);
    await cursor.#refill();
    return cursor;
  }

  /** The current item, or undefined at the end of the stream. */
  get current(): T | undefined {
    return this.#batch[this.#at];
  }

  /** Moves to the next item. Returns a promise only when it has to read another batch. */
  advance(): Promise<void> | undefined {
    return ++this.#at < this.#batch.length ? undefined : this.#refill();
  }

  async close(): Promise<void> {
    await this.#batches.return?.();
  }

  async #refill(): Promise<void> {
    for (;;) {
      const next = await this.#batches.next();
      this.#batch = next.done ? [] : next.value;
      this.#at = 0;
      if (next.done || this.#batch.length > 0) return;
    }
  }
}

interface Head<T> {
  key: string;
  rank: number;
  cursor: Cursor<T>;
}

function precedes<T>(a: Head<T>, b: Head<T>): boolean {
  return a.key < b.key || (a.key === b.key && a.rank < b.rank);
}

function siftDown<T>(heap: Head<T>[], from: number): void {
  const moving = heap[from];
  let at = from;
  for (let child = 2 * at + 1; child < heap.length; child = 2 * at + 1) {
    if (child + 1 < heap.length && precedes(heap[child + 1], heap[child])) child++;
    if (!precedes(heap[child], moving)) break;
    heap[at] = heap[child];
    at = child;
  }
  heap[at] = moving;
}

/**
 * Merges streams that are sorted by `keyOf`. Of items with one key, only that of the earliest stream comes out, and only if `isKept`
 * accepts it. That is asked before any stream moves on. A batch may be empty, so that a long run of rejected items still yields.
 */
export async function* mergeSorted<T>(
  sources: Batches<T>[],
  keyOf: (item: T) => string,
  isKept?: (item: T) => boolean,
): AsyncGenerator<T[]> {
  const opened = await Promise.allSettled(sources.map((source) => Cursor.open(source)));
  try {
    const heap: Head<T>[] = [];
    for (const [rank, result] of opened.entries()) {
      if (result.status === "rejected") throw result.reason;
      const first = result.value.current;
      if (first !== undefined) heap.push({ key: keyOf(first), rank, cursor: result.value });
    }
    for (let at = (heap.length >> 1) - 1; at >= 0; at--) siftDown(heap, at);

    let batch: T[] = [];
    let rejected = 0;
    let lastKey: string | undefined;
    while (heap.length > 0) {
      const top = heap[0];
      const item = top.cursor.current as T;
      if (top.key !== lastKey && (!isKept || isKept(item))) batch.push(item);
      else rejected++;
      lastKey = top.key;
      if (batch.length === BATCH_ITEMS || (isKept && rejected === MOST_REJECTED)) {
        yield batch;
        batch = [];
        rejected = 0;
      }
      const reading = top.cursor.advance();
      if (reading !== undefined) await reading;
      const next = top.cursor.current;
      if (next === undefined) {
        heap[0] = heap[heap.length - 1];
        heap.pop();
      } else {
        top.key = keyOf(next);
      }
      if (heap.length > 1) siftDown(heap, 0);
    }
    if (batch.length > 0) yield batch;
  } finally {
    for (const result of opened) if (result.status === "fulfilled") await result.value.close();
  }
}

export function byKey<T>(keyOf: (item: T) => string): (a: T, b: T) => number {
  return (a, b) => {
    const keyA = keyOf(a);
    const keyB = keyOf(b);
    return keyA < keyB ? -1 : keyA > keyB ? 1 : 0;
  };
}

/** Splits needles into runs that pass `limitBytes` by at most one needle. */
export function* splitByBytes<T extends { needleBytes: number }>(
  items: readonly T[],
  limitBytes: number,
): Generator<T[]> {
  let start = 0;
  let bytes = 0;
  for (const [at, item] of items.entries()) {
    bytes += item.needleBytes;
    if (bytes < limitBytes && at < items.length - 1) continue;
    yield items.slice(start, at + 1);
    start = at + 1;
    bytes = 0;
  }
}
