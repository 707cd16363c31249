/** The uploads whose pieces this host is sending. */
export class Readers {
  readonly #counts = new Map<string, number>();

  has(upload: string): boolean {
    return this.#counts.has(upload);
  }

  async *during<T>(upload: string, stream: AsyncIterable<T>): AsyncGenerator<T> {
    this.#counts.set(upload, (this.#counts.get(upload) ?? 0) + 1);
    try {
      yield* stream;
    } finally {
      const left = (this.#counts.get(upload) as number) - 1;
      if (left === 0) this.#counts.delete(upload);
      else this.#counts.set(upload, left);
    }
  }
}
