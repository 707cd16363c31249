const SMALL_BYTES = 8 * 1024;
const BLOCK_BYTES = 64 * 1024;

/** A body as it arrives. Small runs are copied together: each would cost a hundred times a byte's memory. */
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

  /** Lets go of them. */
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
