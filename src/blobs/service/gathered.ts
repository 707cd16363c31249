const SMALL_BYTES = 8 * 1024;
const BLOCK_BYTES = 64 * 1024;

/**
 * Collects a body as it arrives. Small buffers are copied into shared blocks, because a buffer for each byte would cost a
 * hundred times the memory.
 */
export class Gathered {
  sizeBytes = 0;
  #runs: Uint8Array[] = [];
  #block?: Buffer;
  #filledBytes = 0;

  add(bytes: Uint8Array): void {
    this.sizeBytes += bytes.length;
    const isKept = bytes.length >= SMALL_BYTES || this.sizeBytes === bytes.length;
    if (isKept || this.#filledBytes + bytes.length > (this.#block?.length ?? 0)) this.#endRun();
    if (isKept) {
      if (bytes.length > 0) this.#runs.push(bytes);
      return;
    }
    if (!this.#block || bytes.length > this.#block.length)
      this.#block = Buffer.allocUnsafe(Math.min(2 * this.sizeBytes, BLOCK_BYTES));
    this.#block.set(bytes, this.#filledBytes);
    this.#filledBytes += bytes.length;
  }

  /** Returns the collected buffers, and keeps no reference to them. */
  takeRuns(): Uint8Array[] {
    this.#endRun();
    return this.#runs.splice(0);
  }

  takeWhole(): Uint8Array {
    const runs = this.takeRuns();
    return runs.length === 1 ? runs[0] : Buffer.concat(runs);
  }

  #endRun(): void {
    if (!this.#block || this.#filledBytes === 0) return;
    this.#runs.push(this.#block.subarray(0, this.#filledBytes));
    this.#block = this.#block.subarray(this.#filledBytes);
    this.#filledBytes = 0;
  }
}
