import type { AddressId } from "../needle/address.ts";

const MOST_IDS = 100_000;

/** Hot needles that may lie over a warm blob whose key is still there. */
export class Overwrites {
  /** A group that is not here has to be looked through in full. */
  readonly #groups = new Map<number, Set<AddressId>>();
  #count = 0;

  note(group: number, id: AddressId): void {
    const ids = this.#groups.get(group);
    if (!ids || ids.has(id)) return;
    ids.add(id);
    if (++this.#count > MOST_IDS) this.forget(group);
  }

  /** Those that have been noted since the last call. Undefined if they are not known. */
  take(group: number): AddressId[] | undefined {
    const ids = this.#groups.get(group);
    this.forget(group);
    this.#groups.set(group, new Set());
    return ids && [...ids];
  }

  forget(group: number): void {
    this.#count -= this.#groups.get(group)?.size ?? 0;
    this.#groups.delete(group);
  }
}
