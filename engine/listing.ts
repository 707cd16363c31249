/**
 * Lists needles in the byte order of their ids, by merging each group's hot index with its version's `filenames`. If both have
 * an address, the hot entry wins, because it is newer. A listing holds the versions that it began with, so a merge that
 * finishes meanwhile cannot hide a blob from it.
 */
import { DamageError } from "./errors.ts";
import type { AddressId } from "./needle/address.ts";
import type { Stamp } from "./needle/stamp.ts";
import type { NamedSummary } from "./needle/summary.ts";
import { type Batches, mergeSorted } from "./sort/merge-sorted.ts";
import type { Store } from "./store.ts";
import type { Group, GroupState } from "./version/group.ts";

type StoreParts = Pick<Store, "hasGap" | "hotOf">;

export interface IdRange {
  startId: AddressId;
  endId: AddressId;
}

/**
 * Yields the latest needle of each address in the range, including tombstones and expired needles. `expected` is about how many
 * the caller will take. The groups' versions are held from the first `next` until the generator ends.
 */
export async function* listNeedles(
  store: StoreParts,
  groups: readonly Group[],
  { startId, endId }: IdRange,
  expected: number,
): AsyncGenerator<NamedSummary[]> {
  for (const { state } of groups) if (state.damage) throw state.damage;
  const indexes = groups.map(({ number }) => store.hotOf(number).index);
  const held = groups.map((group) => group.hold());
  const pageEntries = Math.ceil((1.5 * expected) / held.length) + 4;

  const streams: Batches<NamedSummary>[] = [];
  for (const [at, { state }] of held.entries()) {
    const { number } = groups[at];
    const index = indexes[at];
    if (index.tallies[number].entries > 0)
      streams.push(after(state.cut, index.range(number, startId, endId, pageEntries)));
    streams.push(versionNames(state, startId, endId));
  }
  try {
    yield* mergeSorted(streams, (named) => named.id);
  } finally {
    for (const { release } of held) release();
  }
}

async function* versionNames(state: GroupState, startId: AddressId, endId: AddressId): Batches<NamedSummary> {
  try {
    if (state.version) yield* state.version.names(startId, endId);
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
