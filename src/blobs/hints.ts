/**
 * Caches a value for each bucket, for replies that it only adds information to. A lookup is nearly always synchronous. It never
 * fails and never waits long: if the value cannot be read in time, the last one that was read stands in for it.
 */

import type { Clock } from "../../engine/clock.ts";
import { keepFailure, StoreError } from "../../engine/errors.ts";

const FRESH_MS = 1000;
const LONGEST_WAIT_MS = 250;
const MOST_BUCKETS = 10_000;

interface Hint<T> {
  value?: T;
  /** It is infinite while a read is under way, so that a read that hangs is not joined by more. */
  freshUntilMs: number;
  waiting?: Promise<T | undefined>;
}

export class Hints<T> {
  readonly #clock: Clock;
  readonly #read: (bucket: string) => Promise<T | undefined>;
  readonly #hints = new Map<string, Hint<T>>();

  constructor(clock: Clock, read: (bucket: string) => Promise<T | undefined>) {
    this.#clock = clock;
    this.#read = read;
  }

  of(bucket: string): T | undefined | Promise<T | undefined> {
    const nowMs = this.#clock.monotonicMs();
    const known = this.#hints.get(bucket);
    if (known && nowMs < known.freshUntilMs) return known.waiting ?? known.value;
    if (!known && this.#hints.size >= MOST_BUCKETS) this.#hints.clear();
    const { promise: waiting, resolve, reject } = Promise.withResolvers<T | undefined>();
    const hint: Hint<T> = { value: known?.value, freshUntilMs: Number.POSITIVE_INFINITY, waiting };
    this.#hints.set(bucket, hint);
    const stopWaiting = (): void => {
      hint.waiting = undefined;
      resolve(hint.value);
    };
    const cancel = this.#clock.after(LONGEST_WAIT_MS, stopWaiting);
    this.#read(bucket)
      .catch(keepFailure)
      .then((value) => {
        if (!(value instanceof StoreError)) hint.value = value;
      }, reject)
      .then(() => {
        cancel();
        hint.freshUntilMs = this.#clock.monotonicMs() + FRESH_MS;
        stopWaiting();
      }, reject);
    return waiting;
  }

  clear(): void {
    this.#hints.clear();
  }
}
