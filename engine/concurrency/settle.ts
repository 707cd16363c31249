/** Like `Promise.all`, but leaves nothing running when it throws, so that the caller may clean up. */
export async function settleAll<T>(promises: Iterable<Promise<T> | T>): Promise<T[]> {
  const results = await Promise.allSettled(promises);
  return results.map((result) => {
    if (result.status === "rejected") throw result.reason;
    return result.value;
  });
}

/** Maps `items` with at most `width` actions under way. After a failure it starts no more. */
export async function mapBounded<T, R>(
  items: readonly T[],
  width: number,
  action: (item: T) => Promise<R>,
): Promise<R[]> {
  const results = new Array<R>(items.length);
  let next = 0;
  const work = async (): Promise<void> => {
    while (next < items.length) {
      const at = next++;
      try {
        results[at] = await action(items[at]);
      } catch (error) {
        next = items.length;
        throw error;
      }
    }
  };
  await settleAll(Array.from({ length: Math.min(width, items.length) }, work));
  return results;
}

/** For a read that is started ahead of its use. Its failure is thrown when it is awaited, and is ignored if it never is. */
export function awaitedLater<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => {});
  return promise;
}
