/** Counts a cache's requests by outcome. Each thread writes a cache line of its own, and any thread can add them up. */

const OUTCOMES = ["hits", "shared", "fetches", "forwarded", "passed"] as const;
type Outcome = (typeof OUTCOMES)[number];

const CELLS_PER_THREAD = 8;

export class RequestCounts {
  readonly #cells: Float64Array;
  readonly #firstCell: number;

  /** `thread` counts from zero. */
  constructor(memory: SharedArrayBuffer, thread: number) {
    this.#cells = new Float64Array(memory);
    this.#firstCell = thread * CELLS_PER_THREAD;
  }

  static newMemory(threads: number): SharedArrayBuffer {
    return new SharedArrayBuffer(8 * CELLS_PER_THREAD * threads);
  }

  count(outcome: Outcome): void {
    this.#cells[this.#firstCell + OUTCOMES.indexOf(outcome)]++;
  }

  totals(): Record<string, number> {
    const totalOf = (column: number): number =>
      this.#cells.reduce((sum, count, at) => (at % CELLS_PER_THREAD === column ? sum + count : sum), 0);
    return Object.fromEntries(OUTCOMES.map((outcome, column) => [outcome, totalOf(column)]));
  }
}
