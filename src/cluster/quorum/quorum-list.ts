/**
 * Lists a range of addresses across the cluster. Each page combines the listings of a majority of every group's replicas, so
 * it covers every acknowledged write. The listings include tombstones and cuts, so a replica that is behind cannot bring back
 * a deleted blob.
 *
 * In a listing of folders, each replica skips the rest of a folder after the first needle that it takes for live. It may be wrong, so a
 * skip counts only if the majority's needles up to that point justify it. Otherwise the listing resumes there, for one page without skips.
 */

import type { Skip } from "../../../engine/listing.ts";
import type { AddressId, IdRange } from "../../../engine/needle/address.ts";
import { higher, type Stamp } from "../../../engine/needle/stamp.ts";
import type { NamedSummary } from "../../../engine/needle/summary.ts";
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
  for (let nextId = startId; ; limit = Math.min(4 * limit, MOST_LISTED_NEEDLES)) {
    const delimiter = skipping && maySkip ? { prefixBytes: skipping.prefixBytes, mark: skipping.mark } : undefined;
    const listings = await askMajorities(node, { startId: nextId, endId, limit, delimiter });
    // The batch ends where the first unfinished page ends, because that replica has not been heard beyond it.
    const lastId =
      listings.flatMap(({ isLast, needles }) => (isLast ? [] : [needles[needles.length - 1].id])).sort()[0] ?? endId;
    const page = withSkips(reconcile(node, listings, lastId), listings, lastId, skipping?.skip);
    yield { needles: page.needles, hasUnnamedLosses: listings.some((listing) => listing.hasUnnamedLosses) };
    ({ nextId, maySkip } = page);
    if (nextId >= endId) return;
  }
}

/** Applies the caller's skips to the needles, and ends the page at the first skip of a replica that the caller would not have made. */
function withSkips(
  reconciled: readonly NamedSummary[],
  listings: readonly Listing[],
  lastId: AddressId,
  skip?: Skip,
): { needles: NamedSummary[]; nextId: AddressId; maySkip: boolean } {
  const needles: NamedSummary[] = [];
  let [at, wantedId] = [0, ""];
  const takeUpTo = (id: AddressId): void => {
    for (; at < reconciled.length && reconciled[at].id <= id; at++) {
      if (reconciled[at].id < wantedId) continue;
      needles.push(reconciled[at]);
      wantedId = skip?.(reconciled[at]) ?? wantedId;
    }
  };
  const skips = listings.flatMap((listing) => listing.skips ?? []).filter(([afterId]) => afterId <= lastId);
  for (const [afterId, toId] of skips.sort(byKey(([id]) => id))) {
    takeUpTo(afterId);
    if (wantedId < toId) return { needles, nextId: higher(`${afterId}\0`, wantedId), maySkip: false };
  }
  takeUpTo(lastId);
  return { needles, nextId: higher(`${lastId}\0`, wantedId), maySkip: true };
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
function reconcile({ store }: Node, listings: Listing[], lastId: AddressId): NamedSummary[] {
  const highestCuts = new Map<number, Stamp>();
  for (const { cuts } of listings)
    for (const [group, cut] of cuts) highestCuts.set(group, higher(cut, highestCuts.get(group) ?? cut));

  const latest = new Map<AddressId, NamedSummary>();
  for (const { cuts, needles } of listings) {
    const ownCuts = new Map(cuts);
    for (const needle of needles) {
      if (needle.id > lastId) break;
      const { group } = store.locate(needle.id);
      const highestCut = highestCuts.get(group) as Stamp;
      const counts = needle.stamp > highestCut || ownCuts.get(group) === highestCut;
      if (counts && needle.stamp > (latest.get(needle.id)?.stamp ?? "")) latest.set(needle.id, needle);
    }
  }
  return [...latest.values()].sort(byKey((needle) => needle.id));
}
