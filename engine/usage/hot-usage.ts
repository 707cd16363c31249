/**
 * How one group's hot needles change the counts of its version. It reads the group's hot index once, and from then on follows each
 * change. It holds for one version and one hot index, and is thrown away when either is replaced.
 *
 * A write that may replace a merged blob is only noted, so that it never waits for the disk. It starts to count when `catchUp` has
 * looked that blob up.
 */
import type { HotIndex } from "../hot/hot-index.ts";
import type { HotEntry } from "../hot/index-records.ts";
import { type AddressId, INNER_MARK, keyOf } from "../needle/address.ts";
import type { Group, GroupState } from "../version/group.ts";
import { RowSums, rowOf, type UsageRow } from "./usage-rows.ts";

const PAGE_ENTRIES = 256;
const LOOKUPS_AT_A_TIME = 64;
/** With more notes than this, nobody seems to be asking, and the counts are given up until somebody does. */
const MOST_NOTES = 10_000;

export class HotUsage {
  readonly sums = new RowSums();
  readonly index: HotIndex;
  readonly state: GroupState;
  readonly #group: Group;
  /** The entries before this id are in `sums`. Inner needles sort last, and are never read. */
  #nextId: AddressId = "";
  /** The hot needles that may replace a merged blob, each with the row that is held back from `sums` meanwhile. */
  readonly #notes: { id: AddressId; withheld: UsageRow | undefined }[] = [];
  #isAbandoned = false;

  constructor(group: Group, index: HotIndex) {
    this.#group = group;
    this.index = index;
    this.state = group.state;
  }

  get isValid(): boolean {
    return !this.#isAbandoned && this.#group.state === this.state;
  }

  /** Follows a change of the hot index. `mayReplace` is false if the version surely lacks the id, or `previous` has replaced it. */
  noteEntry(id: AddressId, previous: HotEntry | undefined, next: HotEntry | undefined, mayReplace: boolean): void {
    if (id >= this.#nextId) return;
    const { cut } = this.state;
    if (previous && previous.stamp > cut) {
      this.sums.add(rowOf(previous), -1);
      this.#isAbandoned ||= !next;
    }
    if (next) this.#enter(next, mayReplace);
    this.#isAbandoned ||= this.#notes.length > MOST_NOTES;
  }

  /**
   * Brings `sums` up to the moment of the call. It returns false if `goesOn` has stopped it, or if it is no longer valid. Only one
   * call may be under way.
   */
  async catchUp(goesOn: () => Promise<boolean>): Promise<boolean> {
    const { number } = this.#group;
    const { cut, version } = this.state;
    for (let due = this.#notes.length; due > 0 || this.#nextId < INNER_MARK; ) {
      if (!(await goesOn()) || !this.isValid) return false;
      if (due > 0) {
        due -= await this.#lookUp();
        continue;
      }
      await this.index.preloadRange(number, this.#nextId, INNER_MARK, PAGE_ENTRIES);
      const { entries, nextId = INNER_MARK } = this.index.page(number, this.#nextId, INNER_MARK, PAGE_ENTRIES);
      for (const entry of entries)
        if (entry.stamp > cut) this.#enter(entry, version?.mayHold(keyOf(entry.id)) ?? false);
      this.#nextId = nextId;
      due = this.#notes.length;
    }
    return this.isValid;
  }

  #enter(entry: HotEntry, mayReplace: boolean): void {
    if (mayReplace && this.state.version?.usage) this.#notes.push({ id: entry.id, withheld: rowOf(entry) });
    else this.sums.add(rowOf(entry), 1);
  }

  /** Settles the oldest notes, and returns how many. */
  async #lookUp(): Promise<number> {
    const notes = this.#notes.slice(0, LOOKUPS_AT_A_TIME);
    const { state, release } = this.#group.hold();
    try {
      const replaced = (await state.version?.summariesOf(notes.map(({ id }) => id).sort())) ?? [];
      for (const needle of replaced) this.sums.add(rowOf(needle), -1);
      for (const { withheld } of notes) this.sums.add(withheld, 1);
      return this.#notes.splice(0, notes.length).length;
    } finally {
      release();
    }
  }
}
