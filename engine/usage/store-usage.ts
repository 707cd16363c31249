/**
 * Says how much each bucket holds in a store's groups: what their versions have recorded, and what their hot needles change about
 * that. All the work is done by whoever asks, so a store that nobody asks pays nothing.
 */
import type { Clock } from "../clock.ts";
import { Mutex } from "../concurrency/mutex.ts";
import { within } from "../concurrency/patience.ts";
import { keepFailure } from "../errors.ts";
import type { HotIndex } from "../hot/hot-index.ts";
import type { HotTier } from "../hot/hot-tier.ts";
import type { HotEntry } from "../hot/index-records.ts";
import type { AddressId } from "../needle/address.ts";
import type { StoreTime } from "../time/store-time.ts";
import type { Group } from "../version/group.ts";
import { BucketTotals, type UsageQuery, type UsageReport } from "./bucket-usage.ts";
import { HotUsage } from "./hot-usage.ts";
import { isCounting, rowsOfBucket, type UsageRow } from "./usage-rows.ts";

/** After this long, an answer goes without what has not been counted yet. The next one carries on from there. */
const PATIENCE_MS = 2000;
/** Counting lets requests run at least this often. */
const TURN_MS = 2;

interface StoreParts {
  clock: Clock;
  time: StoreTime;
  groups: readonly Group[];
  hotOf(group: number): HotTier;
  hasGap(group: number): boolean;
}

export class StoreUsage {
  readonly #store: StoreParts;
  readonly #hot: (HotUsage | undefined)[] = [];
  readonly #turns: Mutex[] = [];

  constructor(store: StoreParts) {
    this.#store = store;
  }

  /** Is called in the same step as each change of a hot index. See `HotUsage.noteEntry`. */
  noteEntry(
    index: HotIndex,
    group: number,
    id: AddressId,
    previous: HotEntry | undefined,
    next: HotEntry | undefined,
    mayReplace: boolean,
  ): void {
    const hot = this.#hot[group];
    if (hot?.index !== index) return;
    if (hot.isValid) hot.noteEntry(id, previous, next, mayReplace);
    else this.#hot[group] = undefined;
  }

  /** A complete answer covers every write to the groups that was acknowledged before the call. It never fails. */
  async count(groups: readonly number[], query: UsageQuery): Promise<UsageReport> {
    const { clock, time } = this.#store;
    const startMs = clock.monotonicMs();
    let turnMs = startMs;
    const goesOn = async (): Promise<boolean> => {
      if (clock.monotonicMs() - turnMs >= TURN_MS) {
        await clock.sleep(0);
        turnMs = clock.monotonicMs();
      }
      return turnMs - startMs < PATIENCE_MS;
    };
    const totals = new BucketTotals();
    const waiting = new Set(groups);
    let isComplete = true;
    const add = (group: number, hasCaughtUp: boolean): void => {
      if (!waiting.delete(group)) return;
      const nowMs = time.nowMs();
      for (const row of this.#rowsOf(group, query)) if (isCounting(row, nowMs)) totals.add(row[0], row[2], row[3]);
      isComplete &&= hasCaughtUp && this.#isKnown(group);
    };
    const addEach = async (): Promise<void> => {
      for (const group of waiting) {
        this.#turns[group] ??= new Mutex();
        await goesOn();
        await this.#turns[group].run(() => this.#catchUp(group, goesOn, () => add(group, true))).catch(keepFailure);
        add(group, false);
      }
    };
    // A disk that hangs must not hold up the answer.
    await within(clock, PATIENCE_MS, addEach());
    for (const group of waiting) add(group, false);
    return totals.report(query, isComplete);
  }

  /** `onDone` is called in the step in which the counts are known to be valid, before a merge can replace them. */
  async #catchUp(number: number, goesOn: () => Promise<boolean>, onDone: () => void): Promise<void> {
    do {
      const { index } = this.#store.hotOf(number);
      let hot = this.#hot[number];
      if (!hot?.isValid || hot.index !== index) hot = new HotUsage(this.#store.groups[number], index);
      this.#hot[number] = hot;
      if ((await hot.catchUp(goesOn)) && hot.isValid) return onDone();
    } while (await goesOn());
  }

  #rowsOf(group: number, query: UsageQuery): UsageRow[] {
    const merged = this.#store.groups[group].state.version?.usage?.rows ?? [];
    const hot = this.#hot[group]?.isValid ? this.#hot[group].sums : undefined;
    if ("largest" in query) return merged.concat(hot?.rows ?? []);
    return query.names.flatMap((name) => rowsOfBucket(merged, name).concat(hot?.rowsOf(name) ?? []));
  }

  #isKnown(group: number): boolean {
    const { version, damage } = this.#store.groups[group].state;
    if (damage || this.#store.hasGap(group)) return false;
    return (
      !version || (version.usage?.isPartial === false && version.facts.gaps.length + version.facts.unnamedNeedles === 0)
    );
  }
}
