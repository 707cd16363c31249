/** The uploads whose pieces this host is sending. */
export class Readers {
  readonly #counts = new Map<string, number>();

  has(upload: string): boolean {
    return this.#counts.has(upload);
  }

  /** Gives how to say that the reading is over. */
  add(upload: string): () => void {
    this.#counts.set(upload, (this.#counts.get(upload) ?? 0) + 1);
    return () => {
      const left = (this.#counts.get(upload) as number) - 1;
      if (left === 0) this.#counts.delete(upload);
      else this.#counts.set(upload, left);
    };
  }
}
