/** Reuses buffers of one size within a thread, because every large allocation brings the next garbage collection closer. */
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

  /** Returns a buffer to the pool. The caller must not use the buffer, or any view of it, afterwards. */
  give(buffer: Buffer): void {
    if (buffer.length === this.#lengthBytes && this.#spare.length < this.#mostKept) this.#spare.push(buffer);
  }
}
