/** Counts the downloads in progress for each upload, so that the sweep spares the pieces that this host is sending. */
export class Readers {
  readonly #counts = new Map<string, number>();

  has(upload: string): boolean {
    return this.#counts.has(upload);
  }

  /** Registers a reader. Call the returned function when it has finished. */
  add(upload: string): () => void {
    this.#counts.set(upload, (this.#counts.get(upload) ?? 0) + 1);
    return () => {
      const left = (this.#counts.get(upload) as number) - 1;
      if (left === 0) this.#counts.delete(upload);
      else this.#counts.set(upload, left);
    };
  }
}
