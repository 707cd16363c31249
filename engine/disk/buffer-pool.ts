/** Buffers of one size that a thread uses again, since every large allocation brings its next collection closer. */
export class BufferPool {
  readonly #lengthBytes: number;
  readonly #mostKept: number;
  readonly #spare: Buffer[] = [];

  constructor(lengthBytes: number, mostKept: number) {
    this.#lengthBytes = lengthBytes;
    this.#mostKept = mostKept;
  }

  take(): Buffer {
    return this.#spare.pop() ?? Buffer.allocUnsafe(this.#lengthBytes);
  }

  /** Nothing may point into it any more. */
  give(buffer: Buffer): void {
    if (buffer.length === this.#lengthBytes && this.#spare.length < this.#mostKept) this.#spare.push(buffer);
  }
}
