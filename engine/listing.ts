/**
 * Lists needles in the byte order of their ids, by merging each group's hot index with its version's `filenames`. If both have
 * an address, the hot entry wins, because it is newer. A listing holds the versions that it began with, so a merge that
 * finishes meanwhile cannot hide a blob from it.
 *
 * Deleted names have to be read like any others, but only once: a listing records where it has met many in a row, and later
 * ones seek past them (see `dead-ranges/`).
 */
import type { DeletedRange } from "./dead-ranges/dead-range.ts";
import { type OpenNames, Shortcuts } from "./dead-ranges/shortcuts.ts";
import { DamageError } from "./errors.ts";
import type { AddressId, IdRange } from "./needle/address.ts";
import type { Stamp } from "./needle/stamp.ts";
import { isTombstone, type NamedSummary } from "./needle/summary.ts";
import { type Batches, mergeSorted } from "./sort/merge-sorted.ts";
import type { Store } from "./store.ts";
import type { Group, GroupState } from "./version/group.ts";

type StoreParts = Pick<Store, "deadRanges" | "groups" | "hasGap" | "hotOf">;

/** Given a needle, returns the id from which the listing should go on. It is undefined for the next needle, and for a tombstone. */
export type Skip = (needle: NamedSummary) => AddressId | undefined;

export interface ListOptions {
  skip?: Skip;
  /**
   * Lets the listing seek past the store's dead ranges, and record new ones. It then lacks the hot tombstones in those ranges.
   * Only a listing of all the groups that the store serves should set it, or it would replace ranges that say more.
   */
  usesDeadRanges?: boolean;
  /** Is told the dead ranges that the listing uses, before the first batch. */
  onDeadRanges?(ranges: readonly DeletedRange[]): void;
}

/**
 * Yields the latest needle of each address in the range, including hot tombstones and expired needles. `expected` is about how many
 * the caller will take. The groups' versions are held from the first `next` until the generator ends.
 */
export async function* listNeedles(
  store: StoreParts,
  groups: readonly Group[],
  range: IdRange,
  expected: number,
  { skip, usesDeadRanges, onDeadRanges }: ListOptions = {},
): AsyncGenerator<NamedSummary[]> {
  for (const { state } of groups) if (state.damage) throw state.damage;
  const indexes = groups.map(({ number }) => store.hotOf(number).index);
  const held = groups.map((group, at) => ({ number: group.number, index: indexes[at], ...group.hold() }));
  const perGroup = skip ? 1 : Math.ceil((1.5 * expected) / held.length);
  // All the streams share this object, so raising its start moves each of them on.
  const rest = { ...range };
  const shortcuts = usesDeadRanges ? new Shortcuts(store.deadRanges, store.groups.length, held, rest) : undefined;

  const streams: Batches<NamedSummary>[] = shortcuts ? [shortcuts.written()] : [];
  for (const { number, index, state } of held) {
    const add = (open: OpenNames): number => streams.push(shortcuts?.around(number, open) ?? open(rest));
    if (index.tallies[number].entries > 0) add((own) => after(state.cut, index.range(number, own, perGroup + 2)));
    for (const open of state.version?.names(perGroup) ?? []) add((own) => notingDamage(state, open(own)));
  }
  const isKept = (needle: NamedSummary): boolean => {
    if (needle.id < rest.startId) return false;
    rest.startId = skip?.(needle) ?? rest.startId;
    shortcuts?.pass(needle);
    // A run's tombstone has done its work by hiding the older runs' needles.
    return !isTombstone(needle) || "volume" in needle;
  };
  let isComplete = false;
  try {
    onDeadRanges?.(shortcuts?.known ?? []);
    yield* mergeSorted(streams, (named) => named.id, isKept);
    isComplete = true;
  } finally {
    shortcuts?.close(isComplete);
    for (const { release } of held) release();
  }
}

async function* notingDamage(state: GroupState, names: Batches<NamedSummary>): Batches<NamedSummary> {
  try {
    yield* names;
  } catch (error) {
    if (error instanceof DamageError) state.needsRewrite = true;
    throw error;
  }
}

/** Whether blobs have been lost with their names, so that a listing may lack some. */
export function hasUnnamedLosses(store: StoreParts, groups: readonly Group[]): boolean {
  return groups.some(({ number, state }) => {
    const { gaps = [], unnamedNeedles = 0 } = state.version?.facts ?? {};
    return store.hasGap(number) || gaps.length + unnamedNeedles > 0;
  });
}

async function* after(cut: Stamp, entries: Batches<NamedSummary>): AsyncGenerator<NamedSummary[]> {
  for await (const batch of entries) yield batch.filter(({ stamp }) => stamp > cut);
}
