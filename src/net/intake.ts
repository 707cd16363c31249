/**
 * Paces the long bodies that the whole process receives. One read of a socket may bring 512 KiB, and a thousand sockets may be
 * readable at once, so memory could fill before any reader had a chance to pause. All these sockets are therefore paused while
 * too many bytes have arrived that their readers have not yet consumed.
 */

import { Gauge } from "../../engine/concurrency/gauges.ts";

const MOST_PENDING_BYTES = 24 * 1024 * 1024;
/** Bytes stop counting after this long, because they are waiting for a slow client, and must not hold up everyone else. */
const COUNTS_MS = 1000;
const RETRY_MS = 10;

interface Receiver {
  regulate(): void;
}

class Intake {
  isShut = false;
  readonly #receivers = new Set<Receiver>();
  /** The unconsumed bytes of each receiver, oldest first. */
  readonly #pending = new Map<Receiver, { bytes: number; atMs: number }>();
  readonly #pendingBytes = new Gauge("intake bytes");
  readonly #longBodies = new Gauge("long bodies");
  #timer?: Timer;

  /** Registers a receiver, and returns how many long bodies are now arriving. */
  add(receiver: Receiver): number {
    const isNew = this.#receivers.size < this.#receivers.add(receiver).size;
    return this.#longBodies.add(Number(isNew));
  }

  delete(receiver: Receiver): void {
    if (this.#receivers.delete(receiver)) this.#longBodies.add(-1);
    this.settle(receiver);
  }

  note(receiver: Receiver, bytes: number): void {
    const own = this.#pending.get(receiver);
    if (own) own.bytes += bytes;
    else this.#pending.set(receiver, { bytes, atMs: performance.now() });
    if (this.#pendingBytes.add(bytes) > MOST_PENDING_BYTES && !this.isShut) this.#review();
  }

  /** Records that the receiver's reader has consumed all that has arrived. */
  settle(receiver: Receiver): void {
    this.#forget(receiver);
    if (this.isShut && this.#pendingBytes.value <= MOST_PENDING_BYTES / 2) this.#review();
  }

  #forget(receiver: Receiver): void {
    this.#pendingBytes.add(-(this.#pending.get(receiver)?.bytes ?? 0));
    this.#pending.delete(receiver);
  }

  #review(): void {
    for (const [receiver, { atMs }] of this.#pending) {
      if (performance.now() - atMs < COUNTS_MS) break;
      this.#forget(receiver);
    }
    const wasShut = this.isShut;
    this.isShut = this.#pendingBytes.value > MOST_PENDING_BYTES;
    clearTimeout(this.#timer);
    if (this.isShut) this.#timer = setTimeout(() => this.#review(), RETRY_MS);
    if (this.isShut !== wasShut) for (const receiver of this.#receivers) receiver.regulate();
  }
}

export const intake = new Intake();
