/** Timeouts and hedging for calls that may never end, such as to a disk that hangs. An abandoned call keeps running. */
import type { Clock } from "../clock.ts";

/** The promise's outcome, or undefined if it takes longer than `durationMs`. */
export function within<T>(clock: Clock, durationMs: number, promise: Promise<T>): Promise<T | undefined> {
  const late = Promise.withResolvers<undefined>();
  const cancel = clock.after(durationMs, () => late.resolve(undefined));
  return Promise.race([promise, late.promise]).finally(cancel);
}

/** The promise's outcome, unless `objection`, which is asked every `everyMs`, gives an error first. */
export function unless<T>(
  clock: Clock,
  everyMs: number,
  objection: () => Error | undefined,
  promise: Promise<T>,
): Promise<T> {
  const objected = Promise.withResolvers<never>();
  const ask = (): void => {
    const error = objection();
    if (error) objected.reject(error);
    else cancel = clock.after(everyMs, ask);
  };
  let cancel = clock.after(everyMs, ask);
  return Promise.race([promise, objected.promise]).finally(() => cancel());
}

/**
 * The first result that is not undefined. The choices are tried in order, and the next one starts as soon as one has given
 * undefined or has taken `delayMs`.
 */
export function hedged<Choice, T>(
  clock: Clock,
  delayMs: number,
  choices: readonly Choice[],
  attempt: (choice: Choice) => Promise<T | undefined>,
): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    let [started, running] = [0, 0];
    let cancel: (() => void) | undefined;
    const stop = (): void => {
      cancel?.();
      started = choices.length;
    };
    const onResult = (result: T | undefined): void => {
      running--;
      if (result !== undefined) {
        stop();
        resolve(result);
      } else next();
    };
    const onError = (error: unknown): void => {
      stop();
      reject(error);
    };
    const next = (): void => {
      cancel?.();
      if (started === choices.length) {
        if (running === 0) resolve(undefined);
        return;
      }
      running++;
      attempt(choices[started++]).then(onResult, onError);
      if (started < choices.length) cancel = clock.after(delayMs, next);
    };
    next();
  });
}
