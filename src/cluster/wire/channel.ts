/**
 * Batches calls to one host into messages, and keeps at most `width` messages under way. Calls that arrive in the meantime
 * share the next message. If the host is slow and the queue grows too large, the calls whose answers are no longer needed are
 * dropped.
 *
 * To another site, waiting for a message would cost a call a second round trip. There, further messages leave at short intervals,
 * for as long as all of them together are no larger than `width` full ones.
 */

import type { Clock } from "../../../engine/clock.ts";
import { BusyError, StoreError, unpackError } from "../../../engine/errors.ts";
import { MESSAGES_AT_ONCE_IF_FAR, MESSAGES_PER_TRIP } from "./distance.ts";
import { BATCH_CALLS, blobBytesOf, type Item } from "./message.ts";

const BATCH_BYTES = 4 * 1024 * 1024;
const CALL_OVERHEAD_BYTES = 1024;
/** Above this queue size, calls that nobody waits for are dropped. The rest are bounded by the client requests under way. */
const QUEUE_BYTES = 16 * 1024 * 1024;

interface Waiting {
  item: Item;
  bytes: number;
  isNeeded?: () => boolean;
  done: PromiseWithResolvers<unknown>;
}

export class Channel {
  readonly #clock: Clock;
  readonly #width: number;
  readonly #host: { readonly distanceMs: number };
  readonly #exchange: (items: Item[]) => Promise<Item[]>;
  #queue: Waiting[] = [];
  #queuedBytes = 0;
  #dropAtBytes = QUEUE_BYTES;
  #senders = 0;
  #bytesUnderWay = 0;
  /** When each message under way was sent. */
  readonly #sentMs = new Map<Waiting[], number>();
  #isSenderStarting = false;

  constructor(
    clock: Clock,
    width: number,
    host: { readonly distanceMs: number },
    exchange: (items: Item[]) => Promise<Item[]>,
  ) {
    this.#clock = clock;
    this.#width = width;
    this.#host = host;
    this.#exchange = exchange;
  }

  /** How long the oldest message under way has taken. */
  get waitedMs(): number {
    const [sentMs] = this.#sentMs.values();
    return sentMs === undefined ? 0 : this.#clock.monotonicMs() - sentMs;
  }

  call(item: Item, isNeeded?: () => boolean): Promise<unknown> {
    if (this.#queuedBytes > this.#dropAtBytes) this.#dropUnneeded();
    const waiting = { item, bytes: CALL_OVERHEAD_BYTES + blobBytesOf(item), isNeeded, done: Promise.withResolvers() };
    this.#queue.push(waiting);
    this.#queuedBytes += waiting.bytes;
    if (this.#maySend(this.#senders + 1) && !this.#isSenderStarting) void this.#send();
    return waiting.done.promise;
  }

  #maySend(senders: number): boolean {
    if (senders <= this.#width) return true;
    const hasRoom = senders <= MESSAGES_AT_ONCE_IF_FAR && this.#bytesUnderWay < this.#width * BATCH_BYTES;
    return hasRoom && this.#host.distanceMs > 0;
  }

  #dropUnneeded(): void {
    const dropped = new BusyError("The host is too far behind to be sent this.");
    this.#queue = this.#queue.filter(({ isNeeded, bytes, done }) => {
      if (isNeeded?.() ?? true) return true;
      this.#queuedBytes -= bytes;
      done.reject(dropped);
      return false;
    });
    this.#dropAtBytes = this.#queuedBytes + QUEUE_BYTES;
  }

  async #send(): Promise<void> {
    this.#senders++;
    this.#isSenderStarting = true;
    // The other requests of this turn of the event loop join the message.
    await this.#clock.sleep(this.#senders > this.#width ? this.#host.distanceMs / MESSAGES_PER_TRIP : 0);
    this.#isSenderStarting = false;
    while (this.#queue.length > 0 && this.#maySend(this.#senders)) {
      const { batch, bytes } = this.#takeBatch();
      this.#bytesUnderWay += bytes;
      if (this.#queue.length > 0 && this.#maySend(this.#senders + 1) && !this.#isSenderStarting) void this.#send();
      this.#sentMs.set(batch, this.#clock.monotonicMs());
      try {
        const outcomes = await this.#exchange(batch.map(({ item }) => item));
        for (const [at, { body, error }] of outcomes.entries()) {
          if (error) batch[at].done.reject(unpackError(error));
          else batch[at].done.resolve(body);
        }
      } catch (error) {
        if (!(error instanceof StoreError)) throw error;
        for (const { done } of batch) done.reject(error);
      }
      this.#sentMs.delete(batch);
      this.#bytesUnderWay -= bytes;
    }
    if (this.#queue.length === 0) this.#dropAtBytes = QUEUE_BYTES;
    this.#senders--;
  }

  #takeBatch(): { batch: Waiting[]; bytes: number } {
    let count = 0;
    let bytes = 0;
    while (count < Math.min(this.#queue.length, BATCH_CALLS) && bytes < BATCH_BYTES)
      bytes += this.#queue[count++].bytes;
    this.#queuedBytes -= bytes;
    return { batch: this.#queue.splice(0, count), bytes };
  }
}
