/**
 * A store's memory of the ranges in which listings have found only deleted names, so that later listings can seek past them. It
 * is a cache in RAM with a fixed bound: to forget a range costs one more walk through it, and nothing else.
 *
 * A name can come to life in two ways. A needle may enter the hot index, which `noteWrite` records in the range. Or the group may
 * get another version or hot index. That changes its edition, and the ranges then say nothing about that one group.
 */
import type { Address, AddressId, IdRange } from "../needle/address.ts";
import { ZERO_STAMP } from "../needle/stamp.ts";
import { DeadRange, type DeletedRange, type Editions } from "./dead-range.ts";

export const DEAD_RANGE_LIMITS = {
  /** A listing records a range once it has passed this many deleted names in a row. */
  fewestNames: 128,
  mostRanges: 256,
  /** The RAM for one range's written ids. */
  mostWrittenBytes: 128 * 1024,
};

/** Collects the writes that arrive while a listing walks, since the listing may already have read past their ids. */
export interface Watch {
  /** The part of the listing's range of which no write has been missed. */
  range: DeadRange;
  /** The listing has no more use for the writes below this id. */
  fromId: AddressId;
}

export class DeadRanges {
  readonly limits: Readonly<typeof DEAD_RANGE_LIMITS>;
  /** In order, and without overlaps. */
  readonly #ranges: DeadRange[] = [];
  readonly #watches = new Set<Watch>();
  readonly #editions = new WeakMap<object, WeakMap<object, number>>();
  #ticks = 0;

  constructor(limits = DEAD_RANGE_LIMITS) {
    this.limits = limits;
  }

  /** A number above 0 that stands for a group's state together with its hot index. It keeps neither of them in memory. */
  editionOf(state: object, index: object): number {
    return this.#editions.getOrInsertComputed(state, () => new WeakMap()).getOrInsert(index, ++this.#ticks);
  }

  /** The ranges that overlap the given one, in order. */
  overlapping({ startId, endId }: IdRange): DeadRange[] {
    return this.#ranges.slice(this.#firstEndingAfter(startId)).filter((range) => range.startId < endId);
  }

  /** Must be called for each needle as it becomes visible. */
  noteWrite({ id, group }: Address): void {
    const { mostWrittenBytes } = this.limits;
    for (const watch of this.#watches) {
      if (id < watch.fromId) continue;
      watch.range.noteWrite(id, group);
      watch.range = watch.range.within(mostWrittenBytes);
    }
    const at = this.#firstEndingAfter(id);
    if (at === this.#ranges.length) return;
    this.#ranges[at].noteWrite(id, group);
    const kept = this.#ranges[at].within(mostWrittenBytes);
    if (isEmpty(kept)) this.#ranges.splice(at, 1);
    else this.#ranges[at] = kept;
  }

  /** Starts to collect the writes to a range. Call it before the listing reads anything, and `unwatch` when it ends. */
  watch(range: IdRange, editions: Editions): Watch {
    const watch = { range: new DeadRange({ ...range, newest: ZERO_STAMP }, editions), fromId: range.startId };
    this.#watches.add(watch);
    return watch;
  }

  unwatch(watch: Watch): void {
    this.#watches.delete(watch);
  }

  /** Keeps a range from being the next to be forgotten. */
  touch(range: DeadRange): void {
    range.usedAt = ++this.#ticks;
  }

  /** Records that the watch's listing has found no live name in a range. It replaces what was known of those ids. */
  record(watch: Watch, { startId, endId, newest }: DeletedRange): void {
    const found = watch.range.slice(startId, endId, newest);
    if (isEmpty(found)) return;
    this.touch(found);
    const ranges = this.#ranges;
    // A neighbour that only touches the range is taken out too, so that the two can be joined.
    const neighbours = ranges.filter((range) => range.endId >= found.startId && range.startId <= found.endId);
    const [first, last] = [neighbours.at(0), neighbours.at(-1)];
    const parts = [first?.slice(first.startId, found.startId), found, last?.slice(found.endId, last.endId)];
    const joined: DeadRange[] = [];
    for (const part of parts) {
      if (!part || isEmpty(part)) continue;
      const whole = joined.at(-1)?.join(part);
      joined[joined.length - (whole ? 1 : 0)] = whole ?? part;
    }
    const kept = joined.map((range) => range.within(this.limits.mostWrittenBytes)).filter((range) => !isEmpty(range));
    ranges.splice(first ? ranges.indexOf(first) : this.#firstEndingAfter(found.startId), neighbours.length, ...kept);
    while (ranges.length > this.limits.mostRanges) {
      const ticks = ranges.map(({ usedAt }) => usedAt);
      ranges.splice(ticks.indexOf(Math.min(...ticks)), 1);
    }
  }

  #firstEndingAfter(id: AddressId): number {
    let [low, high] = [0, this.#ranges.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.#ranges[middle].endId > id) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

function isEmpty({ startId, endId }: IdRange): boolean {
  return startId >= endId;
}
