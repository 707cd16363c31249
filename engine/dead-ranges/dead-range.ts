/**
 * A range of ids in which a listing has found only deleted names. It makes one promise: in each group whose edition is still the
 * one recorded here, every id in the range is deleted or absent, except perhaps the ids in `written`.
 *
 * Its bounds never change and `written` only grows, so a listing can go on using a range that has since been replaced.
 */
import type { AddressId, IdRange } from "../needle/address.ts";
import { higher, type Stamp } from "../needle/stamp.ts";

/** About what a set needs for a string, beside its characters. */
const BYTES_PER_ID = 48;

/** For each group, a number that changes with the group's version or hot index. It is 0 for a group that was not listed. */
export type Editions = readonly number[];

export interface DeletedRange extends IdRange {
  /** No hot tombstone in the range is newer than this, except at an id that has been written since. */
  newest: Stamp;
}

export class DeadRange implements DeletedRange {
  readonly startId: AddressId;
  readonly endId: AddressId;
  readonly newest: Stamp;
  readonly editions: Editions;
  /** The ids in the range that have got a new needle since the listing began, each with its group. */
  readonly written = new Map<AddressId, number>();
  /** When a listing last had use for the range, in the ticks of `DeadRanges`. */
  usedAt = 0;
  #writtenBytes = 0;

  constructor({ startId, endId, newest }: DeletedRange, editions: Editions) {
    this.startId = startId;
    this.endId = endId;
    this.newest = newest;
    this.editions = editions;
  }

  /** Notes a new needle. It does nothing if the id is outside the range. */
  noteWrite(id: AddressId, group: number): void {
    if (id < this.startId || id >= this.endId || this.written.has(id)) return;
    this.written.set(id, group);
    this.#writtenBytes += id.length + BYTES_PER_ID;
  }

  /** The part of the range that lies between the two ids. */
  slice(startId: AddressId, endId: AddressId, newest = this.newest): DeadRange {
    const bounds = { startId: higher(startId, this.startId), endId: endId < this.endId ? endId : this.endId };
    return new DeadRange({ ...bounds, newest }, this.editions).#inherit(this);
  }

  /** Joins the range with the one that follows it. Returns undefined unless they touch and have the same editions. */
  join(next: DeadRange): DeadRange | undefined {
    if (this.endId !== next.startId || this.editions.some((edition, group) => edition !== next.editions[group]))
      return undefined;
    const whole = { startId: this.startId, endId: next.endId, newest: higher(this.newest, next.newest) };
    return new DeadRange(whole, this.editions).#inherit(this).#inherit(next);
  }

  /**
   * The range itself if its written ids fit into `mostBytes`, and otherwise a lower part of it, which may be empty. The lower part
   * is the one to keep, because a queue adds its names above those that it has deleted.
   */
  within(mostBytes: number): DeadRange {
    if (this.#writtenBytes <= mostBytes) return this;
    const ids = [...this.written.keys()].sort();
    return this.slice(this.startId, ids[ids.length >> 1]).within(mostBytes);
  }

  #inherit(other: DeadRange): DeadRange {
    for (const [id, group] of other.written) this.noteWrite(id, group);
    this.usedAt = Math.max(this.usedAt, other.usedAt);
    return this;
  }
}
