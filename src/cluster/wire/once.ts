import { BusyError } from "../../../engine/errors.ts";

/** Runs each request once, even if its message arrives again. It remembers the results of the last `mostKept` requests. */
export class Once<Result> {
  readonly #mostRunning: number;
  readonly #mostKept: number;
  readonly #running = new Map<string, Promise<Result>>();
  readonly #finished = new Map<string, Promise<Result>>();

  constructor(mostRunning: number, mostKept: number) {
    this.#mostRunning = mostRunning;
    this.#mostKept = mostKept;
  }

  run(request: string, action: () => Promise<Result>): Promise<Result> {
    const known = this.#running.get(request) ?? this.#finished.get(request);
    if (known !== undefined) return known;
    if (this.#running.size >= this.#mostRunning) throw new BusyError("The host has too much under way.");
    const result: Promise<Result> = action().finally(() => {
      this.#running.delete(request);
      this.#finished.set(request, result);
      if (this.#finished.size > this.#mostKept) this.#finished.delete(this.#finished.keys().next().value as string);
    });
    this.#running.set(request, result);
    return result;
  }

  async settled(): Promise<void> {
    await Promise.allSettled(this.#running.values());
  }
}
