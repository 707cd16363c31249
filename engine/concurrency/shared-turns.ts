/**
 * `Turns` for several threads. Each caller draws a ticket, and starts when all earlier tickets have started and its size fits. So
 * a large piece of work in one thread is not starved by small ones in another.
 */
const [TAKEN, NEXT_TICKET, SERVED_TICKET, CHANGES] = [0, 1, 2, 3];

export class SharedTurns {
  readonly #cells: Int32Array;
  readonly #limit: number;
  readonly #waiting: { ticket: number; size: number; start(): void }[] = [];
  #isWatching = false;

  /** `cells` are four numbers in shared memory, which start as zeros. */
  constructor(cells: Int32Array, limit: number) {
    this.#cells = cells;
    this.#limit = limit;
  }

  /** See `Turns.take`. */
  async take(size: number): Promise<() => void> {
    await new Promise<void>((start) => {
      this.#waiting.push({ ticket: Atomics.add(this.#cells, NEXT_TICKET, 1), size, start });
      this.#advance();
    });
    return () => {
      Atomics.sub(this.#cells, TAKEN, size);
      this.#announce();
      this.#advance();
    };
  }

  async run<T>(size: number, action: () => Promise<T>): Promise<T> {
    const end = await this.take(size);
    try {
      return await action();
    } finally {
      end();
    }
  }

  #announce(): void {
    Atomics.add(this.#cells, CHANGES, 1);
    Atomics.notify(this.#cells, CHANGES);
  }

  /** Starts the callers whose turn has come, and watches for the next change if any are left. */
  #advance(): void {
    const cells = this.#cells;
    while (this.#waiting.length > 0) {
      const changes = Atomics.load(cells, CHANGES);
      const [{ ticket, size }] = this.#waiting;
      // Only the holder of the served ticket adds to what is taken, so the room that it sees cannot shrink.
      const taken = Atomics.load(cells, SERVED_TICKET) === ticket ? Atomics.load(cells, TAKEN) : undefined;
      if (taken !== undefined && (taken === 0 || taken + size <= this.#limit)) {
        Atomics.add(cells, TAKEN, size);
        Atomics.add(cells, SERVED_TICKET, 1);
        this.#announce();
        this.#waiting.shift()?.start();
      } else if (this.#isWatching || this.#watch(changes)) return;
    }
  }

  /** Returns false if there has been a change already. */
  #watch(changes: number): boolean {
    const wait = Atomics.waitAsync(this.#cells, CHANGES, changes);
    if (!wait.async) return false;
    this.#isWatching = true;
    void wait.value.then(() => {
      this.#isWatching = false;
      this.#advance();
    });
    return true;
  }
}
