import type { AddressId } from "../../../engine/needle/address.ts";

/** Lets the writes to one address take turns, so that none comes between a condition's check and its write. */
export class WriteOrder {
  readonly #last = new Map<AddressId, Promise<void>>();

  async run<T>(ids: readonly AddressId[], action: () => Promise<T>): Promise<T> {
    const turn = Promise.withResolvers<void>();
    const before: Promise<void>[] = [];
    // Join the queues of all addresses in one step, so that two batches cannot wait for each other.
    for (const id of ids) {
      const last = this.#last.get(id);
      if (last !== undefined && last !== turn.promise) before.push(last);
      this.#last.set(id, turn.promise);
    }
    try {
      if (before.length > 0) await Promise.all(before);
      return await action();
    } finally {
      for (const id of ids) if (this.#last.get(id) === turn.promise) this.#last.delete(id);
      turn.resolve();
    }
  }
}
