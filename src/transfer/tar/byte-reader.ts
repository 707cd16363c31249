/** Reads exact counts of bytes from a tar's stream, and holds only the piece that it is in. */
import { damagedTar } from "./bad-tar.ts";

export class ByteReader {
  /** How many bytes have been taken. */
  offsetBytes = 0;
  readonly #pieces: AsyncIterator<Uint8Array>;
  #piece: Buffer = Buffer.alloc(0);
  #at = 0;

  constructor(pieces: AsyncIterator<Uint8Array>) {
    this.#pieces = pieces;
  }

  async hasMore(): Promise<boolean> {
    while (this.#at === this.#piece.length) {
      const { done, value } = await this.#pieces.next();
      if (done) return false;
      this.#piece = Buffer.from(value.buffer, value.byteOffset, value.length);
      this.#at = 0;
    }
    return true;
  }

  /** The result may share its memory with a whole piece of the stream. */
  async read(lengthBytes: number): Promise<Buffer> {
    if (this.#at + lengthBytes <= this.#piece.length) return this.#take(lengthBytes);
    const bytes = Buffer.allocUnsafe(lengthBytes);
    for (let done = 0; done < lengthBytes; ) done += (await this.#readSome(lengthBytes - done)).copy(bytes, done);
    return bytes;
  }

  async *stream(lengthBytes: number): AsyncGenerator<Buffer> {
    for (const end = this.offsetBytes + lengthBytes; this.offsetBytes < end; )
      yield await this.#readSome(end - this.offsetBytes);
  }

  async skipTo(offsetBytes: number): Promise<void> {
    while (this.offsetBytes < offsetBytes) await this.#readSome(offsetBytes - this.offsetBytes);
  }

  async #readSome(mostBytes: number): Promise<Buffer> {
    if (this.#at === this.#piece.length && !(await this.hasMore())) throw damagedTar("it ends early");
    return this.#take(Math.min(mostBytes, this.#piece.length - this.#at));
  }

  #take(lengthBytes: number): Buffer {
    this.offsetBytes += lengthBytes;
    this.#at += lengthBytes;
    return this.#piece.subarray(this.#at - lengthBytes, this.#at);
  }
}
