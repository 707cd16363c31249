import type { AddressId } from "../needle/address.ts";

const MOST_IDS = 100_000;

/** Remembers the recent writes that may have replaced a warm blob whose encryption key has yet to be destroyed. */
export class Overwrites {
  /** The ids noted for each group. For a group that is not in the map, all hot entries have to be searched. */
  readonly #groups = new Map<number, Set<AddressId>>();
  #count = 0;

  note(group: number, id: AddressId): void {
    const ids = this.#groups.get(group);
    if (!ids || ids.has(id)) return;
    ids.add(id);
    if (++this.#count > MOST_IDS) this.forget(group);
  }

  /** Returns the ids noted since the last call, or undefined if they are not known and the whole group must be searched. */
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
