/**
 * A weighted semaphore. Work runs in order of arrival while its sizes add up to no more than a limit. Work that is larger than
 * the limit runs alone.
 */
export class Turns {
  readonly #limit: number;
  readonly #waiting: { size: number; start(): void }[] = [];
  #taken = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** Waits for a turn. Resolves with the function that ends the turn, which must be called exactly once. */
  async take(size: number): Promise<() => void> {
    if (this.#waiting.length === 0 && this.#fits(size)) this.#taken += size;
    else await new Promise<void>((start) => this.#waiting.push({ size, start }));
    return () => {
      this.#taken -= size;
      for (let [next] = this.#waiting; next && this.#fits(next.size); [next] = this.#waiting) {
        this.#taken += next.size;
        this.#waiting.shift()?.start();
      }
    };
  }

  async run<T>(size: number, action: () => Promise<T>): Promise<T> {
    const end = await this.take(size);
    try {
      return await action();
    } finally {
      end();
    }
  }

  #fits(size: number): boolean {
    return this.#taken === 0 || this.#taken + size <= this.#limit;
  }
}
