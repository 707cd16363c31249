/**
 * One TCP or TLS connection, of a server or a client. It reads only as fast as its bytes are consumed, and queues nothing for
 * writing, so a slow peer cannot make it hold much memory.
 */

import { noteSpent, SHORT_LIVED_BYTES } from "../../engine/concurrency/garbage.ts";
import { InputError } from "../../engine/errors.ts";
import { intake } from "./intake.ts";
import { MessageReader } from "./message-reader.ts";
import { limitReceived, limitUnsent } from "./socket-options.ts";

/** With more unread bytes than this, the socket is paused. One read may bring 512 KiB. */
const MOST_UNREAD_BYTES = 64 * 1024;
const MOST_UNSENT_BYTES = 512 * 1024;
/** Past this many long bodies at once, further ones get a small receive buffer, since one read brings all that is in it. */
const MANY_LONG_BODIES = 64;
const SMALL_BUFFER_BYTES = 64 * 1024;

/** The other side has gone, or has been cut off. */
export class ClosedError extends InputError {
  constructor() {
    super("The request's body ended early. Nothing was stored.");
  }
}

export class Transport {
  readonly reader = new MessageReader();
  readonly socket: Bun.Socket<unknown>;
  /** Nothing more will arrive. */
  hasEnded = false;
  isClosed = false;
  /** The receive buffer has been made small for good, so the connection is not worth keeping for another request. */
  isThrottled = false;
  sentBytes = 0;
  receivedBytes = 0;
  /** Called once if the connection closes, so that work for it can be given up. */
  onGone?: () => void;
  #isPaused = false;
  #isInLongBody = false;
  #isUnsentLimited = false;
  #arrival?: PromiseWithResolvers<void>;
  #room?: PromiseWithResolvers<void>;

  constructor(socket: Bun.Socket<unknown>) {
    this.socket = socket;
  }

  /** Whether something here waits for the other side to send or to take bytes. */
  get isWaiting(): boolean {
    return this.#arrival !== undefined || this.#room !== undefined;
  }

  onData(bytes: Buffer): void {
    this.receivedBytes += bytes.length;
    this.reader.push(bytes);
    if (this.#isInLongBody || bytes.length > SHORT_LIVED_BYTES) noteSpent(bytes.length);
    if (this.#isInLongBody) intake.note(this, bytes.length);
    this.#wakeReader();
  }

  onDrain(): void {
    this.#room?.resolve();
    this.#room = undefined;
  }

  onEnd(): void {
    this.hasEnded = true;
    this.#wakeReader();
  }

  onClose(): void {
    this.isClosed = true;
    this.endLongBody();
    this.onEnd();
    this.onDrain();
    const { onGone } = this;
    this.onGone = undefined;
    onGone?.();
  }

  beginLongBody(): void {
    this.#isInLongBody = !this.isClosed;
    if (this.isClosed || intake.add(this) <= MANY_LONG_BODIES) return;
    this.isThrottled = true;
    limitReceived(this.socket, SMALL_BUFFER_BYTES);
  }

  endLongBody(): void {
    if (!this.#isInLongBody) return;
    this.#isInLongBody = false;
    intake.delete(this);
  }

  /** Pauses or resumes the socket. A long body is read only while its reader waits for more. */
  regulate(): void {
    const isFull = this.#isInLongBody ? intake.isShut || !this.#arrival : this.reader.unreadBytes > MOST_UNREAD_BYTES;
    if (isFull === this.#isPaused || this.hasEnded) return;
    this.#isPaused = isFull;
    if (isFull) this.socket.pause();
    else this.socket.resume();
  }

  /** Resolves once more bytes have come, or none will. */
  arrival(): Promise<void> {
    if (this.hasEnded) return Promise.resolve();
    this.#arrival ??= Promise.withResolvers();
    if (this.#isInLongBody) intake.settle(this);
    this.regulate();
    return this.#arrival.promise;
  }

  /** Writes without waiting, and returns how many bytes the socket has accepted. */
  write(bytes: Uint8Array, lengthBytes = bytes.length): number {
    if (lengthBytes > MOST_UNREAD_BYTES && !this.#isUnsentLimited && !this.isClosed) {
      this.#isUnsentLimited = true;
      limitUnsent(this.socket, MOST_UNSENT_BYTES);
    }
    const count = this.isClosed ? -1 : this.socket.write(bytes, 0, lengthBytes);
    if (count < 0) this.cut();
    else this.sentBytes += count;
    return Math.max(0, count);
  }

  /** After a write that was not taken whole, resolves once the socket takes more. Throws if it is closed. */
  async room(): Promise<void> {
    if (!this.isClosed) {
      this.#room ??= Promise.withResolvers();
      await this.#room.promise;
    }
    if (this.isClosed) throw new ClosedError();
  }

  async send(bytes: Uint8Array): Promise<void> {
    for (let at = this.write(bytes); at < bytes.length; at += this.write(bytes.subarray(at))) await this.room();
  }

  /** Sends each piece as one chunk, and then the end. */
  async sendChunked(pieces: AsyncIterable<Uint8Array>): Promise<void> {
    for await (const piece of pieces)
      if (piece.length > 0)
        await this.send(Buffer.concat([Buffer.from(`${piece.length.toString(16)}\r\n`), piece, Buffer.from("\r\n")]));
    await this.send(Buffer.from("0\r\n\r\n"));
  }

  /** Closes the connection. What has been written is still delivered. */
  close(): void {
    if (!this.isClosed) this.socket.end();
    this.onClose();
  }

  /** Aborts the connection, so that the other side sees a reset. */
  cut(): void {
    this.socket.terminate();
    this.onClose();
  }

  #wakeReader(): void {
    this.#arrival?.resolve();
    this.#arrival = undefined;
  }
}
