/**
 * Stamps order the writes to a blob: the needle with the higher stamp wins. A stamp follows the time where it can, but is
 * always higher than every stamp that its source has issued or seen. So a clock that jumps back cannot make a new write lose to
 * an older one that the store knows of.
 */
import type { Clock } from "../clock.ts";
import { hexBetween } from "./hex.ts";

/**
 * A hybrid logical clock value, as 24 hex digits:  milliseconds (12) | counter (4) | the writer's node id (8).
 * Stamps compare as strings, and the higher one wins. On disk they are the same 12 bytes, big-endian.
 */
export type Stamp = string;

export const STAMP_BYTES = 12;
export const ZERO_STAMP: Stamp = "0".repeat(2 * STAMP_BYTES);
export const HIGHEST_STAMP: Stamp = "f".repeat(2 * STAMP_BYTES);

const MAX_COUNTER = 0xffff;

export function timeMsOf(stamp: Stamp): number {
  return hexBetween(stamp, 0, 12);
}

export function higher(a: Stamp, b: Stamp): Stamp {
  return a > b ? a : b;
}

/** The lowest stamp of that time. */
export function stampAt(timeMs: number): Stamp {
  return Math.max(0, Math.floor(timeMs))
    .toString(16)
    .padStart(12, "0")
    .padEnd(2 * STAMP_BYTES, "0");
}

/** The stamp that is `steps` above `stamp`. By default, that is the lowest stamp above it. */
export function stampAfter(stamp: Stamp, steps = 1): Stamp {
  return (BigInt(`0x${stamp}`) + BigInt(steps)).toString(16).padStart(2 * STAMP_BYTES, "0");
}

export function readStamp(bytes: Buffer, at: number): Stamp {
  return bytes.toString("hex", at, at + STAMP_BYTES);
}

/** Issues stamps above every one that it has issued or seen, whatever the clock says. */
export class StampSource {
  readonly #time: Pick<Clock, "nowMs">;
  readonly #bytes = Buffer.alloc(STAMP_BYTES);
  #highest = ZERO_STAMP;

  constructor(time: Pick<Clock, "nowMs">, nodeId: number) {
    this.#time = time;
    this.#bytes.writeUInt32BE(nodeId, 8);
  }

  get highest(): Stamp {
    return this.#highest;
  }

  /**
   * Changes the node id. A writer that does not store everything that it stamps needs a new id at each start, or it could
   * repeat a stamp.
   */
  renew(nodeId: number): void {
    this.#bytes.writeUInt32BE(nodeId, 8);
  }

  observe(stamp: Stamp): void {
    if (stamp > this.#highest) this.#highest = stamp;
  }

  next(): Stamp {
    const nowMs = Math.floor(this.#time.nowMs());
    let timeMs = timeMsOf(this.#highest);
    let counter = hexBetween(this.#highest, 12, 16) + 1;
    if (nowMs > timeMs || counter > MAX_COUNTER) {
      timeMs = Math.max(nowMs, timeMs + 1);
      counter = 0;
    }
    // Building the stamp in bytes is faster than formatting numbers, and gives one flat string.
    this.#bytes.writeUIntBE(timeMs, 0, 6);
    this.#bytes.writeUInt16BE(counter, 6);
    this.#highest = this.#bytes.toString("hex");
    return this.#highest;
  }
}

/** Whether two stamps have the same node id, and so were made by one process. */
export function areOfOneNode(a: Stamp, b: Stamp): boolean {
  return a.slice(-8) === b.slice(-8);
}
