/**
 * Lets one thread at a time change shared memory, while any number read it without waiting. The memory is divided into numbered
 * parts, and each has a sequence number that is odd during a change. A reader that finds the number odd, or different afterwards,
 * discards what it has read. Several parts may share one number.
 */
const SEQUENCES = 16_384;
const LOCK = SEQUENCES;
const [FREE, HELD, AWAITED] = [0, 1, 2];

export class SequenceLocks {
  readonly #cells: Int32Array;

  constructor(memory: SharedArrayBuffer) {
    this.#cells = new Int32Array(memory);
  }

  static newMemory(): SharedArrayBuffer {
    return new SharedArrayBuffer(4 * (SEQUENCES + 1));
  }

  sequenceOf(part: number): number {
    return Atomics.load(this.#cells, part % SEQUENCES);
  }

  /** Runs the action as the only writer. It blocks the thread until the previous writer has finished. */
  exclusively<T>(action: () => T): T {
    const cells = this.#cells;
    if (Atomics.compareExchange(cells, LOCK, FREE, HELD) !== FREE)
      while (Atomics.exchange(cells, LOCK, AWAITED) !== FREE) Atomics.wait(cells, LOCK, AWAITED);
    try {
      return action();
    } finally {
      if (Atomics.exchange(cells, LOCK, FREE) === AWAITED) Atomics.notify(cells, LOCK, 1);
    }
  }

  /** Runs an action that changes the part. Call it only within `exclusively`. */
  change(part: number, action: () => void): void {
    Atomics.add(this.#cells, part % SEQUENCES, 1);
    action();
    Atomics.add(this.#cells, part % SEQUENCES, 1);
  }
}
