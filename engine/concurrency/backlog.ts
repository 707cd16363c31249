/** A queue of steps that run one after another in the background. After a failure, the remaining steps are skipped. */
export class Backlog {
  readonly #pending: Promise<void>[] = [];
  #last: Promise<void> = Promise.resolve();
  #failure?: { error: unknown };

  add(step: () => Promise<void>): void {
    this.#last = this.#last
      .then(() => (this.#failure ? undefined : step()))
      .catch((error) => {
        this.#failure ??= { error };
      })
      .finally(() => {
        void this.#pending.shift();
      });
    this.#pending.push(this.#last);
  }

  /** Waits until at most `count` steps are left, and throws the first failure. */
  async shrinkTo(count: number): Promise<void> {
    while (this.#pending.length > count) await this.#pending[0];
    if (this.#failure) throw this.#failure.error;
  }

  /** Waits for every step that has been added, and does not throw if one has failed. */
  settled(): Promise<void> {
    return this.#last;
  }
}
