/**
 * The body of one HTTP message, read from its connection as it arrives. It can be read only once, and throws if it is cut
 * short. A client that waits for "100 Continue" gets it on the first read, so the body of a refused request is never sent.
 */

import { InputError } from "../../engine/errors.ts";
import { type Framing, SyntaxFault } from "./syntax.ts";
import { ClosedError, type Transport } from "./transport.ts";
import { uploadBuffers } from "./upload-buffers.ts";

const NO_BYTES = Buffer.alloc(0);
const LONG_BYTES = 256 * 1024;

export class Body implements AsyncIterable<Buffer> {
  /** The body's length, if it is announced. */
  readonly lengthBytes?: number;
  /** The sender is waiting for "100 Continue", which the first read sends. */
  isHeldBack = false;
  /** The reply has ended, so the rest of the body can no longer be read. */
  isAbandoned = false;
  /** The body is malformed, or its sender has disconnected before its end. */
  isBroken = false;
  /**
   * Whether a long body is paced by `intake`. A reader that limits its own memory, and must not wait behind clients, turns this
   * off.
   */
  isPaced = true;
  /** Called once, when a read finds the end. */
  onEnd?: () => void;
  readonly #transport: Transport;
  readonly #endsWithConnection: boolean;
  #hasEnded: boolean;
  #isLong = false;

  constructor(transport: Transport, framing: Framing) {
    this.#transport = transport;
    this.#endsWithConnection = framing === "until close";
    this.#hasEnded = framing === 0;
    if (typeof framing === "number") this.lengthBytes = framing;
    transport.reader.beginBody(framing);
  }

  get hasEnded(): boolean {
    return this.#hasEnded;
  }

  /** Calls `giveUp` if the sender's connection closes before the reply begins. */
  whenSenderGoes(giveUp: () => void): void {
    if (this.#transport.isClosed) giveUp();
    else this.#transport.onGone = giveUp;
  }

  /** The whole body, if it is here already and no longer than `mostBytes`. */
  takeIfArrived(mostBytes: number): Buffer | undefined {
    const { lengthBytes = Number.POSITIVE_INFINITY } = this;
    if (lengthBytes > mostBytes || lengthBytes > this.#transport.reader.unreadBytes) return undefined;
    const first = this.#read() ?? NO_BYTES;
    if (this.#hasEnded) return first;
    const runs = [first];
    for (let run = this.#read(); run; run = this.#read()) runs.push(run);
    return Buffer.concat(runs);
  }

  /** The next bytes of the body, or undefined at its end. */
  async next(): Promise<Buffer | undefined> {
    const transport = this.#transport;
    if (
      this.isPaced &&
      !this.#isLong &&
      !this.#hasEnded &&
      (this.lengthBytes ?? Number.POSITIVE_INFINITY) > LONG_BYTES
    ) {
      this.#isLong = true;
      transport.beginLongBody();
    }
    if (this.isHeldBack) {
      this.isHeldBack = false;
      await transport.send(Buffer.from("HTTP/1.1 100 Continue\r\n\r\n"));
    }
    for (;;) {
      if (this.isAbandoned && !this.#hasEnded) throw new ClosedError();
      const bytes = this.#read();
      if (bytes || this.#hasEnded) return bytes;
      if (transport.hasEnded && this.#endsWithConnection) return undefined;
      this.isBroken = transport.hasEnded;
      if (this.isBroken) throw new ClosedError();
      await transport.arrival();
    }
  }

  /** This is not a generator, whose variables would keep each buffer alive until the next one arrives. */
  [Symbol.asyncIterator](): AsyncIterator<Buffer> {
    return { next: () => this.next().then((value) => (value ? { value } : { value, done: true })) };
  }

  /** Like iterating, for a reader that passes each buffer on to a `Spool` and keeps none. The spool may then free them. */
  forSpool(): AsyncIterable<Buffer> {
    const next = (): Promise<IteratorResult<Buffer>> =>
      this.next().then((value) => (value ? { value: uploadBuffers.add(value) } : { value, done: true }));
    return { [Symbol.asyncIterator]: () => ({ next }) };
  }

  #read(): Buffer | undefined {
    if (this.#hasEnded) return undefined;
    const { reader } = this.#transport;
    try {
      const bytes = reader.readBody();
      this.#hasEnded = !reader.isInBody;
      if (this.#hasEnded) this.#transport.endLongBody();
      this.#transport.regulate();
      if (this.#hasEnded) this.onEnd?.();
      return bytes;
    } catch (error) {
      if (!(error instanceof SyntaxFault)) throw error;
      this.isBroken = true;
      throw new InputError(`${error.message} Nothing was stored.`);
    }
  }
}
