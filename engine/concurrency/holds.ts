/** Counts the readers of something, so that it is removed only after the last has left. */
export class Holds {
  #count = 0;
  #waiters: (() => void)[] = [];

  take(): void {
    this.#count++;
  }

  release(): void {
    if (--this.#count > 0 || this.#waiters.length === 0) return;
    for (const wake of this.#waiters.splice(0)) wake();
  }

  async drained(): Promise<void> {
    if (this.#count > 0) await new Promise<void>((resolve) => this.#waiters.push(resolve));
  }
}
