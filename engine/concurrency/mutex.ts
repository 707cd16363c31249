/** Runs actions one at a time, in the order of arrival. */
export class Mutex {
  #tail: Promise<unknown> = Promise.resolve();
  #users = 0;

  get isHeld(): boolean {
    return this.#users > 0;
  }

  run<T>(action: () => Promise<T>): Promise<T> {
    this.#users++;
    const result = this.#tail.then(action).finally(() => this.#users--);
    this.#tail = result.catch(() => {});
    return result;
  }
}
