/**
 * Paces the long bodies of the whole process. One read of a socket may bring 512 KiB, and a thousand sockets may be readable at once,
 * so that memory would fill before any of their readers could object. All of them are therefore paused while too much has arrived that
 * its readers have not dealt with.
 */

const MOST_PENDING_BYTES = 24 * 1024 * 1024;
/** Bytes that wait for longer than this wait for a slow client, and must not hold up everybody else. */
const COUNTS_MS = 1000;
const RETRY_MS = 50;

interface Receiver {
  regulate(): void;
}

class Intake {
  isShut = false;
  readonly #receivers = new Set<Receiver>();
  /** The oldest first. */
  readonly #pending = new Map<Receiver, { bytes: number; atMs: number }>();
  #pendingBytes = 0;
  #timer?: Timer;

  /** Gives how many long bodies are arriving. */
  add(receiver: Receiver): number {
    return this.#receivers.add(receiver).size;
  }

  delete(receiver: Receiver): void {
    this.#receivers.delete(receiver);
    this.settle(receiver);
  }

  note(receiver: Receiver, bytes: number): void {
    const own = this.#pending.get(receiver);
    if (own) own.bytes += bytes;
    else this.#pending.set(receiver, { bytes, atMs: performance.now() });
    this.#pendingBytes += bytes;
    if (!this.isShut && this.#pendingBytes > MOST_PENDING_BYTES) this.#review();
  }

  /** Its reader has dealt with all that has arrived. */
  settle(receiver: Receiver): void {
    this.#forget(receiver);
    if (this.isShut && this.#pendingBytes <= MOST_PENDING_BYTES / 2) this.#review();
  }

  #forget(receiver: Receiver): void {
    this.#pendingBytes -= this.#pending.get(receiver)?.bytes ?? 0;
    this.#pending.delete(receiver);
  }

  #review(): void {
    for (const [receiver, { atMs }] of this.#pending) {
      if (performance.now() - atMs < COUNTS_MS) break;
      this.#forget(receiver);
    }
    const wasShut = this.isShut;
    this.isShut = this.#pendingBytes > MOST_PENDING_BYTES;
    clearTimeout(this.#timer);
    if (this.isShut) this.#timer = setTimeout(() => this.#review(), RETRY_MS);
    if (this.isShut !== wasShut) for (const receiver of this.#receivers) receiver.regulate();
  }
}

export const intake = new Intake();
