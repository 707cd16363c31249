/** Counts the readers of a resource, so that its owner can wait for the last of them before removing it. */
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
