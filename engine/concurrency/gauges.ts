/**
 * The counts behind the limits that hold for a whole process. A serving thread calls `shareGauges` before it loads anything else,
 * and from then on a gauge or a semaphore of one name is the same in all such threads. In any other thread each is private to its
 * caller, so that several hosts can run in one process.
 */
import { SharedTurns } from "./shared-turns.ts";
import { Turns } from "./turns.ts";

const NAMES = [
  "doors",
  "connections",
  "requests",
  "held bytes",
  "long bodies",
  "intake bytes",
  "window bytes",
  "unbudgeted bytes",
  "waiting bytes",
  "storing bytes",
  "storing parts",
  "peer bytes",
  "exports",
  "imports",
  "bucket changes",
  "rule changes",
  "fetching bytes",
] as const;
export type GaugeName = (typeof NAMES)[number];

/** Each name has a cache line of its own. */
const LINE_BYTES = 64;

let shared: SharedArrayBuffer | undefined;

export function newGaugeMemory(): SharedArrayBuffer {
  return new SharedArrayBuffer(NAMES.length * LINE_BYTES);
}

export function shareGauges(memory: SharedArrayBuffer): void {
  shared = memory;
}

function cellsOf(name: GaugeName): Int32Array | undefined {
  return shared && new Int32Array(shared, NAMES.indexOf(name) * LINE_BYTES, LINE_BYTES / 4);
}

/** A whole number below 2³¹. */
export class Gauge {
  readonly #cells: Int32Array;

  constructor(name: GaugeName) {
    this.#cells = cellsOf(name) ?? new Int32Array(1);
  }

  get value(): number {
    return Atomics.load(this.#cells, 0);
  }

  /** Returns the new value. */
  add(amount: number): number {
    return Atomics.add(this.#cells, 0, amount) + amount;
  }

  /** Adds the amount unless the sum would be above `limit`. */
  tryAdd(amount: number, limit: number): boolean {
    if (this.add(amount) <= limit) return true;
    this.add(-amount);
    return false;
  }
}

export function turnsOf(name: GaugeName, limit: number): Pick<Turns, "take" | "run"> {
  const cells = cellsOf(name);
  return cells ? new SharedTurns(cells, limit) : new Turns(limit);
}
