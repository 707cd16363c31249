/**
 * Limits the bytes that repairs, merges and refills have under way to a host in another site. Too few would leave a fast link idle.
 * Too many would share a slow one until all of them time out, and clients' requests would queue behind them. So the window grows
 * while calls end promptly, and shrinks while they do not. A call's timeout begins only when it has its turn.
 */
import type { Clock } from "../../../engine/clock.ts";
import { ATTRIBUTES } from "../../../engine/file-names.ts";
import { SLOT_BYTES } from "../../../engine/warm/files/key-slots.ts";
import { MOST_READ_BYTES } from "../../../recovery/peers/source.ts";
import type { ArgsOf, Method } from "./calls.ts";

const [FIRST_BYTES, MOST_BYTES] = [4 * 1024 * 1024, 128 * 1024 * 1024];
/** With two calls under way, the link is busy with one while the other is asked for. */
const FEWEST_CALLS = 2;
const PROMPT_MS = 300;
/** A smaller call needs no turn. That covers the ranges that are rebuilt for a client. */
const SMALL_BYTES = 192 * 1024;
const GUESSED_NEEDLE_BYTES = 16 * 1024;

const SIZES: { [Name in Method]?: (args: ArgsOf<Name>) => number } = {
  file: ({ name, lengthBytes }) => (name === ATTRIBUTES ? 0 : lengthBytes),
  keys: ({ count }) => count * SLOT_BYTES,
  needles: ({ ids }) => Math.min(ids.length * GUESSED_NEEDLE_BYTES, MOST_READ_BYTES),
  readShard: ({ range, isChecked }) => (isChecked ? range.endBytes - range.startBytes : 0),
  writeShard: ({ blobs }) => blobs[0].length,
};

export class BulkWindow {
  readonly #clock: Clock;
  /** It is bounded by the jobs under way, each of which makes only a few calls at once. */
  readonly #waiting: { bytes: number; start(): void }[] = [];
  #windowBytes = FIRST_BYTES;
  #bytes = 0;
  #calls = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Makes the call when it has its turn. `distanceMs` is the round trip of an idle link. */
  async run<Name extends Method, T>(
    method: Name,
    args: ArgsOf<Name>,
    distanceMs: number,
    call: () => Promise<T>,
  ): Promise<T> {
    const bytes = SIZES[method]?.(args) ?? 0;
    if (bytes <= SMALL_BYTES) return call();
    await new Promise<void>((start) => {
      this.#waiting.push({ bytes, start });
      this.#admit();
    });
    const startMs = this.#clock.monotonicMs();
    try {
      const result = await call();
      if (this.#clock.monotonicMs() - startMs > PROMPT_MS + 2 * distanceMs)
        this.#windowBytes = Math.max(0, this.#windowBytes - bytes / 2);
      else if (this.#waiting.length > 0) this.#windowBytes = Math.min(MOST_BYTES, this.#windowBytes + bytes);
      return result;
    } finally {
      this.#bytes -= bytes;
      this.#calls--;
      this.#admit();
    }
  }

  #admit(): void {
    for (let [next] = this.#waiting; next; [next] = this.#waiting) {
      if (this.#calls >= FEWEST_CALLS && this.#bytes + next.bytes > this.#windowBytes) return;
      this.#waiting.shift();
      this.#bytes += next.bytes;
      this.#calls++;
      next.start();
    }
  }
}
