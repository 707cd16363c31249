/** Reads the entries of one block of `filenames`, whose layout is in filenames.ts. */
import { CRC_BYTES } from "../disk/checksums.ts";
import { DamageError } from "../errors.ts";
import type { AddressId } from "../needle/address.ts";
import { FLAGS_AT, recordedBytesOf, SUMMARY_BYTES } from "../needle/summary.ts";

export const CHILD_BYTES = 10;

/** Steps through a block's entries. It builds no id for an entry that it passes over. */
export class BlockCursor {
  readonly block: Buffer;
  readonly offsetBytes: number;
  /** The current entry's id, or undefined after the last entry. */
  id: AddressId | undefined = "";
  /** The offset of the current entry's value. */
  valueAt = 0;
  #nextAt = 1;
  #shared = 0;
  #restAt = 0;

  constructor(block: Buffer, offsetBytes: number) {
    this.block = block;
    this.offsetBytes = offsetBytes;
    this.next();
  }

  next(): void {
    this.id = this.#step() ? this.#idAfter(this.id as AddressId) : undefined;
  }

  /** Moves to the first entry at or after `target`. Returns the offset of the last value that it has passed, or 0. */
  seek(target: AddressId): number {
    const { block, id } = this;
    if (id === undefined || id >= target) return 0;
    // How many bytes the entry that was passed last has in common with the target. An entry that shares more with it is lower too.
    let matched = 0;
    while (matched < id.length && id.charCodeAt(matched) === target.charCodeAt(matched)) matched++;
    for (;;) {
      const passedAt = this.valueAt;
      if (!this.#step()) {
        this.id = undefined;
        return passedAt;
      }
      if (this.#shared > matched) continue;
      let at = this.#restAt;
      for (matched = this.#shared; at < this.valueAt && block[at] === target.charCodeAt(matched); at++) matched++;
      if (matched < target.length && (at === this.valueAt || block[at] < target.charCodeAt(matched))) continue;
      this.id = this.#idAfter(target);
      return passedAt;
    }
  }

  #step(): boolean {
    const { block } = this;
    const at = this.#nextAt;
    if (at >= block.length - CRC_BYTES) return false;
    this.#shared = block[at];
    this.#restAt = at + 3;
    this.valueAt = at + 3 + (block[at + 1] | (block[at + 2] << 8));
    this.#nextAt =
      this.valueAt + (block[0] === 0 ? SUMMARY_BYTES + recordedBytesOf(block[this.valueAt + FLAGS_AT]) : CHILD_BYTES);
    if (this.#nextAt > block.length - CRC_BYTES) throw new DamageError("A block of filenames is malformed.");
    return true;
  }

  #idAfter(previous: AddressId): AddressId {
    return previous.slice(0, this.#shared) + this.block.toString("latin1", this.#restAt, this.valueAt);
  }
}
