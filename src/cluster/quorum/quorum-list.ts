/**
 * Lists a range of addresses across the cluster. Each page combines the listings of a majority of every group's replicas, so
 * it covers every acknowledged write. The listings include tombstones and cuts, so a replica that is behind cannot bring back
 * a deleted blob.
 *
 * In a listing of folders, each replica skips the rest of a folder after the first needle that it takes for live. It may be wrong, so a
 * skip counts only if the majority's needles up to that point justify it. Otherwise the listing resumes there, for one page without skips.
 *
 * A replica also leaves out the tombstones in its dead ranges, and names those ranges. If another replica lists a needle there that
 * is older than one of them, the page ends before it, and that part is listed again with all its tombstones.
 */

import type { Skip } from "../../../engine/listing.ts";
import type { AddressId, IdRange } from "../../../engine/needle/address.ts";
import { higher, type Stamp } from "../../../engine/needle/stamp.ts";
import { isTombstone, type NamedSummary } from "../../../engine/needle/summary.ts";
import { byKey } from "../../../engine/sort/merge-sorted.ts";
import type { ListedBatch, Skipping } from "../../blobs/service/blob-source.ts";
import type { Node } from "../node/node.ts";
import { type Answer, noMajority, poll, pollAgain } from "../node/poll.ts";
import type { ArgsOf, Listing } from "../wire/calls.ts";

export const MOST_LISTED_NEEDLES = 2048;

/** The latest needle of each address in the range, from a majority of every group's replicas. */
export async function* majorityList(
  node: Node,
  { startId, endId }: IdRange,
  expected: number,
  skipping?: Skipping,
): AsyncGenerator<ListedBatch> {
  let limit = expected + 1;
  let maySkip = true;
  let doubtful: IdRange | undefined;
  for (let nextId = startId; ; limit = Math.min(4 * limit, MOST_LISTED_NEEDLES)) {
    const delimiter = skipping && maySkip ? { prefixBytes: skipping.prefixBytes, mark: skipping.mark } : undefined;
    const asked = { startId: nextId, endId: doubtful?.endId ?? endId };
    const listings = await askMajorities(node, { ...asked, limit, delimiter, mayOmit: !doubtful });
    // The batch ends where the first unfinished page ends, because that replica has not been heard beyond it.
    const heardId =
      listings.flatMap(({ isLast, needles }) => (isLast ? [] : [`${needles[needles.length - 1].id}\0`])).sort()[0] ??
      asked.endId;
    const reconciled = reconcile(node, listings, heardId);
    doubtful = doubtfulIn(node, reconciled, listings);
    const page = withSkips(reconciled, listings, doubtful?.startId ?? heardId, skipping?.skip);
    yield { needles: page.needles, hasUnnamedLosses: listings.some((listing) => listing.hasUnnamedLosses) };
    ({ nextId, maySkip } = page);
    if (nextId >= endId) return;
    if (doubtful && (nextId < doubtful.startId || nextId >= doubtful.endId)) doubtful = undefined;
  }
}

/** The range from the first to the last needle that a tombstone may outvote which a replica has left out. */
function doubtfulIn(
  { store }: Node,
  reconciled: readonly NamedSummary[],
  listings: readonly Listing[],
): IdRange | undefined {
  const ids: AddressId[] = [];
  for (const { omitted = [], needles, cuts } of listings) {
    if (omitted.length === 0) continue;
    const listed = new Set(needles.map(({ id }) => id));
    const groups = new Set(cuts.map(([group]) => group));
    for (const needle of reconciled) {
      const { id, stamp } = needle;
      if (isTombstone(needle) || listed.has(id)) continue;
      const mayBeOutvoted = omitted.some(
        ({ startId, endId, newest }) => id >= startId && id < endId && stamp <= newest,
      );
      if (mayBeOutvoted && groups.has(store.locate(id).group)) ids.push(id);
    }
  }
  ids.sort();
  return ids.length === 0 ? undefined : { startId: ids[0], endId: `${ids[ids.length - 1]}\0` };
}

/**
 * Applies the caller's skips to the needles before `endId`, and ends the page early at the first skip of a replica that the caller
 * would not have made.
 */
function withSkips(
  reconciled: readonly NamedSummary[],
  listings: readonly Listing[],
  endId: AddressId,
  skip?: Skip,
): { needles: NamedSummary[]; nextId: AddressId; maySkip: boolean } {
  const needles: NamedSummary[] = [];
  let [at, wantedId] = [0, ""];
  const takeBefore = (id: AddressId): void => {
    for (; at < reconciled.length && reconciled[at].id < id; at++) {
      if (reconciled[at].id < wantedId) continue;
      needles.push(reconciled[at]);
      wantedId = skip?.(reconciled[at]) ?? wantedId;
    }
  };
  const skips = listings.flatMap((listing) => listing.skips ?? []).filter(([afterId]) => afterId < endId);
  for (const [afterId, toId] of skips.sort(byKey(([id]) => id))) {
    takeBefore(`${afterId}\0`);
    if (wantedId < toId) return { needles, nextId: higher(`${afterId}\0`, wantedId), maySkip: false };
  }
  takeBefore(endId);
  return { needles, nextId: higher(endId, wantedId), maySkip: true };
}

async function askMajorities(node: Node, page: Omit<ArgsOf<"list">, "epoch">): Promise<Listing[]> {
  const { members, membership } = node;
  const countedIn = (answers: Answer<Listing>[], group: number): number[] =>
    answers.filter(({ value }) => value.cuts.some(([spoken]) => spoken === group)).map(({ member }) => member);
  let shortGroup = -1;
  const { isEnough, answers, failures } = await pollAgain(node, (replicaSets) => {
    const ask = (member: number): Promise<Listing> =>
      members[member].call("list", { ...page, epoch: replicaSets.map.epoch });
    return poll(node, [...new Set(replicaSets.voters.flat())], ask, (heard) => {
      const counted = replicaSets.voters.map((): number[] => []);
      for (const { member, value } of heard) for (const [group] of value.cuts) counted[group].push(member);
      shortGroup = counted.findIndex((own, group) => !replicaSets.isQuorum(group, (member) => own.includes(member)));
      return shortGroup < 0;
    });
  });
  if (isEnough) return answers.map(({ value }) => value);
  throw noMajority(node, membership.replicas[shortGroup], countedIn(answers, shortGroup), failures);
}

/**
 * Picks the latest needle of each address. Above the group's highest cut, the highest stamp wins. Up to that cut, only the
 * replicas that have the cut are believed, since a needle that their version lacks is dead.
 */
function reconcile({ store }: Node, listings: Listing[], endId: AddressId): NamedSummary[] {
  const highestCuts = new Map<number, Stamp>();
  for (const { cuts } of listings)
    for (const [group, cut] of cuts) highestCuts.set(group, higher(cut, highestCuts.get(group) ?? cut));

  const latest = new Map<AddressId, NamedSummary>();
  for (const { cuts, needles } of listings) {
    const ownCuts = new Map(cuts);
    for (const needle of needles) {
      if (needle.id >= endId) break;
      const { group } = store.locate(needle.id);
      const highestCut = highestCuts.get(group) as Stamp;
      const counts = needle.stamp > highestCut || ownCuts.get(group) === highestCut;
      if (counts && needle.stamp > (latest.get(needle.id)?.stamp ?? "")) latest.set(needle.id, needle);
    }
  }
  return [...latest.values()].sort(byKey((needle) => needle.id));
}
