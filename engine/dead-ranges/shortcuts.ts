/**
 * One listing's use of the dead ranges. It makes the listing's streams seek past the ranges that were known when it began, looks
 * up the ids that have been written in them, and records the new ranges that the listing finds.
 */
import type { HotIndex } from "../hot/hot-index.ts";
import type { AddressId, IdRange } from "../needle/address.ts";
import { higher, type Stamp, ZERO_STAMP } from "../needle/stamp.ts";
import { isTombstone, type NamedSummary } from "../needle/summary.ts";
import { type Batches, byKey } from "../sort/merge-sorted.ts";
import type { GroupState } from "../version/group.ts";
import type { DeadRange, Editions } from "./dead-range.ts";
import type { DeadRanges, Watch } from "./dead-ranges.ts";

const LOOKUPS_AT_ONCE = 64;

/** A group as a listing holds it. */
export interface ListedGroup {
  number: number;
  state: GroupState;
  index: HotIndex;
}

/** Opens a stream of names. The caller may raise `range.startId` between two batches. */
export type OpenNames = (range: IdRange) => Batches<NamedSummary>;

export class Shortcuts {
  /** The ranges that the listing seeks past, in at least one of its groups. */
  readonly known: readonly DeadRange[];
  readonly #memory: DeadRanges;
  readonly #groups: Map<number, ListedGroup>;
  readonly #editions: Editions;
  readonly #rest: IdRange;
  readonly #watch: Watch;
  /** The first of `known` that the listing has not left behind. */
  #knownAt = 0;
  /** The deleted names since the last live one: how many, the last of them, and the newest hot tombstone among them. */
  #deadNames = 0;
  #lastDeadId: AddressId = "";
  #newest: Stamp = ZERO_STAMP;

  /** `rest` is the listing's range, whose start it may raise. No `await` may come between holding the groups and this call. */
  constructor(memory: DeadRanges, groupCount: number, groups: readonly ListedGroup[], rest: IdRange) {
    const editions = new Array<number>(groupCount).fill(0);
    // A damaged index no longer reports its new needles.
    for (const { number, state, index } of groups) if (!index.damage) editions[number] = memory.editionOf(state, index);
    this.#memory = memory;
    this.#groups = new Map(groups.map((group) => [group.number, group]));
    this.#editions = editions;
    this.#rest = rest;
    this.known = memory.overlapping(rest).filter((range) => groups.some(({ number }) => this.#holds(range, number)));
    this.#watch = memory.watch(rest, editions);
  }

  /** Opens one of a group's streams, without the names that are in its dead ranges. */
  around(group: number, open: OpenNames): Batches<NamedSummary> {
    const ranges = this.known.filter((range) => this.#holds(range, group));
    return ranges.length === 0 ? open(this.#rest) : outside(ranges, this.#rest, open);
  }

  /** The hot needles that `around` leaves out although they were written after their range was found. */
  async *written(): AsyncGenerator<NamedSummary[]> {
    for (const range of this.known) {
      const ids = [...range.written].filter(([, group]) => this.#holds(range, group)).sort(byKey(([id]) => id));
      for (let at = 0; at < ids.length; at += LOOKUPS_AT_ONCE) {
        const wanted = ids
          .slice(at, at + LOOKUPS_AT_ONCE)
          .filter(([id]) => id >= this.#rest.startId && id < this.#rest.endId)
          .map(([id, group]) => ({ id, ...(this.#groups.get(group) as ListedGroup) }));
        await Promise.all(wanted.map(({ id, number, index }) => index.preload(number, id)));
        yield wanted.flatMap(({ id, number, index, state }) => {
          const entry = index.get(number, id);
          return entry && entry.stamp > state.cut ? [entry] : [];
        });
      }
    }
  }

  /** Takes the latest needle of each address, in order. Call it after the needle has moved the listing's start, if it does. */
  pass(needle: NamedSummary): void {
    if (isTombstone(needle)) {
      this.#deadNames++;
      this.#lastDeadId = needle.id;
      if ("volume" in needle) this.#newest = higher(this.#newest, needle.stamp);
    } else {
      this.#endStretch(needle.id);
      this.#watch.fromId = higher(`${needle.id}\0`, this.#rest.startId);
    }
  }

  /** Must be called when the listing ends. `isComplete` says that it has reached the end of its range. */
  close(isComplete: boolean): void {
    this.#endStretch(isComplete ? this.#rest.endId : `${this.#lastDeadId}\0`);
    this.#memory.unwatch(this.#watch);
  }

  #holds(range: DeadRange, group: number): boolean {
    return this.#editions[group] !== 0 && range.editions[group] === this.#editions[group];
  }

  /** Records the stretch from the last live name up to `endId`, if it was long enough to be worth it. */
  #endStretch(endId: AddressId): void {
    const { known } = this;
    const startId = this.#watch.fromId;
    while (this.#knownAt < known.length && known[this.#knownAt].endId <= startId) this.#knownAt++;
    for (let at = this.#knownAt; at < known.length && known[at].startId < endId; at++) {
      this.#memory.touch(known[at]);
      this.#newest = higher(this.#newest, known[at].newest);
    }
    if (this.#deadNames >= this.#memory.limits.fewestNames)
      this.#memory.record(this.#watch, { startId, endId, newest: this.#newest });
    this.#deadNames = 0;
    this.#newest = ZERO_STAMP;
  }
}

/** The names of `rest` that are in none of the ranges. It seeks to a range's end as soon as it meets a name in it. */
async function* outside(ranges: readonly IdRange[], rest: IdRange, open: OpenNames): AsyncGenerator<NamedSummary[]> {
  let [at, seekId] = [0, ""];
  const isInside = (id: AddressId): boolean => {
    while (at < ranges.length && ranges[at].endId <= id) at++;
    if (at === ranges.length || id < ranges[at].startId) return false;
    seekId = ranges[at].endId;
    return true;
  };
  for (let id = rest.startId; isInside(id); ) id = seekId;
  if (seekId >= rest.endId) return;
  const own = {
    get startId(): AddressId {
      return higher(rest.startId, seekId);
    },
    endId: rest.endId,
  };
  for await (const names of open(own)) yield names.filter(({ id }) => !isInside(id));
}
