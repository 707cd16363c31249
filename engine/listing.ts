/**
 * Lists needles in the byte order of their ids, by merging each group's hot index with its version's `filenames`. If both have
 * an address, the hot entry wins, because it is newer. A listing holds the versions that it began with, so a merge that
 * finishes meanwhile cannot hide a blob from it.
 */
import { DamageError } from "./errors.ts";
import type { AddressId, IdRange } from "./needle/address.ts";
import type { Stamp } from "./needle/stamp.ts";
import { isTombstone, type NamedSummary } from "./needle/summary.ts";
import { type Batches, mergeSorted } from "./sort/merge-sorted.ts";
import type { Store } from "./store.ts";
import type { Group, GroupState } from "./version/group.ts";

type StoreParts = Pick<Store, "hasGap" | "hotOf">;

/** Given a needle that has been listed, returns the id from which the listing should go on, or undefined for the next needle. */
export type Skip = (needle: NamedSummary) => AddressId | undefined;

/**
 * Yields the latest needle of each address in the range, including hot tombstones and expired needles. `expected` is about how many
 * the caller will take. The groups' versions are held from the first `next` until the generator ends.
 */
export async function* listNeedles(
  store: StoreParts,
  groups: readonly Group[],
  range: IdRange,
  expected: number,
  skip?: Skip,
): AsyncGenerator<NamedSummary[]> {
  for (const { state } of groups) if (state.damage) throw state.damage;
  const indexes = groups.map(({ number }) => store.hotOf(number).index);
  const held = groups.map((group) => group.hold());
  const perGroup = skip ? 1 : Math.ceil((1.5 * expected) / held.length);
  // All the streams share this object, so raising its start moves each of them on.
  const rest = { ...range };

  const streams: Batches<NamedSummary>[] = [];
  for (const [at, { state }] of held.entries()) {
    const { number } = groups[at];
    const index = indexes[at];
    if (index.tallies[number].entries > 0) streams.push(after(state.cut, index.range(number, rest, perGroup + 2)));
    for (const names of state.version?.names(rest, perGroup) ?? []) streams.push(notingDamage(state, names));
  }
  const isKept = (needle: NamedSummary): boolean => {
    // A run's tombstone has done its work by hiding the older runs' needles.
    if (needle.id < rest.startId || (isTombstone(needle) && !("volume" in needle))) return false;
    rest.startId = skip?.(needle) ?? rest.startId;
    return true;
  };
  try {
    yield* mergeSorted(streams, (named) => named.id, isKept);
  } finally {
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
