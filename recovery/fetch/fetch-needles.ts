/**
 * Fetches single needles from other replicas. `findCopies` looks for valid copies of needles that are damaged here, and
 * `pullHot` copies the hot needles that this host lacks. This host checks every fetched needle itself. A copy keeps its stamp,
 * so it cannot replace a newer write.
 */

import { awaitedLater } from "../../engine/concurrency/settle.ts";
import { BusyError, DamageError, keepFailure, StoreError } from "../../engine/errors.ts";
import type { AddressedNeedle } from "../../engine/hot/lane.ts";
import type { Loss } from "../../engine/merge/build-version.ts";
import type { AddressId } from "../../engine/needle/address.ts";
import { carryNeedle } from "../../engine/needle/carry.ts";
import type { Stamp } from "../../engine/needle/stamp.ts";
import { isStub } from "../../engine/needle/summary.ts";
import type { Store } from "../../engine/store.ts";
import { pointerIn } from "../../engine/warm/stub.ts";
import type { HotPage, NeedleCopy, Peer, Transfer } from "../peers/peer.ts";
import { summaryOf } from "../peers/source.ts";

const IDS_AT_ONCE = 1024;
const CALLS_AT_ONCE_IF_FAR = 3;

/** Verifies a fetched needle, without trusting the peer's own check. A needle that fails is marked `knownDamaged`. */
function checked(store: Store, id: AddressId, copy: NeedleCopy): AddressedNeedle {
  const address = store.locate(id);
  const needleBytes = copy.bytes.length;
  const { bytes, intact, summary } = carryNeedle(copy.bytes, {
    key: address.key,
    stamp: copy.summary.stamp,
    needleBytes,
  });
  return { address, summary: summary ?? { ...copy.summary, id }, needleBytes, parts: [bytes], knownDamaged: !intact };
}

/** Yields the peer's latest needle for each of the ids that it has, even if that needle is damaged. */
async function* fetchNeedles(
  store: Store,
  peer: Peer,
  ids: readonly AddressId[],
  transfer: Transfer,
): AsyncGenerator<AddressedNeedle[]> {
  const unasked = [...ids];
  const calls: { asked: AddressId[]; answer: Promise<(NeedleCopy | null)[]> }[] = [];
  let count = IDS_AT_ONCE;
  const askMore = (): void => {
    while (unasked.length > 0 && calls.length < (peer.isFar ? CALLS_AT_ONCE_IF_FAR : 1)) {
      const asked = unasked.splice(0, count);
      calls.push({ asked, answer: awaitedLater(peer.needles(asked)) });
    }
  };
  for (askMore(); calls.length > 0; askMore()) {
    const [{ asked, answer }] = calls.splice(0, 1);
    const copies = await answer;
    const needles = copies.flatMap((copy, at) => (copy ? [checked(store, asked[at], copy)] : []));
    const answered = Math.max(1, copies.length);
    unasked.unshift(...asked.slice(answered));
    if (peer.isFar) {
      // A full answer shows how many needles fit into one, and so where the next call should begin.
      count = answered < asked.length ? answered : Math.min(IDS_AT_ONCE, count + Math.ceil(count / 8));
      askMore();
    }
    yield needles;
    await transfer.fetched(needles.reduce((bytes, needle) => bytes + needle.needleBytes, 0));
  }
}

/**
 * Yields valid copies of the lost needles, with exactly their stamps. A stub is left out if this host lacks its key file. A
 * peer that fails is skipped, unless `needsAll` is set.
 */
export async function* findCopies(
  store: Store,
  peers: readonly Peer[],
  losses: readonly Pick<Loss, "id" | "stamp">[],
  transfer: Transfer,
  needsAll = false,
): AsyncGenerator<AddressedNeedle[]> {
  const wanted = new Map<AddressId, Stamp>();
  for (const { id, stamp } of losses) if (id !== undefined) wanted.set(id, stamp);
  for (const peer of peers) {
    const batches = fetchNeedles(store, peer, [...wanted.keys()], transfer);
    for (;;) {
      const next = await batches.next().catch(keepFailure);
      if (next instanceof StoreError && needsAll) throw next;
      if (next instanceof StoreError || next.done) break;
      const good = next.value.filter(
        ({ summary, knownDamaged, parts }) =>
          !knownDamaged &&
          wanted.get(summary.id) === summary.stamp &&
          (!isStub(summary) || store.warm.keys.find(pointerIn(parts[0] as Buffer).version)),
      );
      for (const { summary } of good) wanted.delete(summary.id);
      if (good.length > 0) yield good;
    }
  }
}

/**
 * The reasons to pull needles, and what makes each kind of pull fail. With `needsVersion`, the peer's version must not be
 * newer than this host's. With `needsFilled`, the peer must not be refilling. "lead" is the pull of a merge's leader or of a
 * host that a group is moving to, and "follow" is that of a follower.
 *
 * A damaged needle may be a write that was never acknowledged, and a copy of it would hide the blob's earlier, valid needle.
 * Only a refill copies it, because the copy that this host has lost may have been the one that made a majority.
 */
const PURPOSES = {
  "catch up": { needsVersion: true, needsFilled: false, onDamaged: "skip" },
  refill: { needsVersion: true, needsFilled: false, onDamaged: "copy" },
  lead: { needsVersion: true, needsFilled: true, onDamaged: "fail" },
  // The version that a follower may lack is about to be replaced.
  follow: { needsVersion: false, needsFilled: false, onDamaged: "fail" },
} as const;

export type PullPurpose = keyof typeof PURPOSES;

/**
 * Copies the hot needles that the peer has and this store lacks: every needle that the peer held when the pull began, or a
 * newer one of the same blob. With `aboveCut`, the peer must hold the version with that cut, and only the needles above the
 * cut are copied.
 */
export async function pullHot(
  store: Store,
  group: number,
  peer: Peer,
  transfer: Transfer,
  purpose: PullPurpose,
  aboveCut?: Stamp,
): Promise<void> {
  const { needsVersion, needsFilled, onDamaged } = PURPOSES[purpose];
  const lacks = (id: AddressId, stamp: Stamp): boolean =>
    stamp > (aboveCut ?? "") && stamp > store.knownUpTo(store.locate(id));
  let firstCut: Stamp | undefined;
  const pageAt = (startId: AddressId): Promise<HotPage> => {
    // A peer whose disk is out of use has the digest of an empty hot tier. A refill must make it read its index, so that it fails.
    const own = summaryOf(store, group);
    const digest = purpose === "refill" && own.hotNeedles === 0 ? "" : own.hotDigest;
    return peer.hotPage(group, startId, digest);
  };
  for (let page: Promise<HotPage> | undefined = pageAt(""); page !== undefined; ) {
    const { summary, entries, nextId }: HotPage = await page;
    const nextPage: Promise<HotPage> | undefined =
      peer.isFar && nextId !== null ? awaitedLater(pageAt(nextId)) : undefined;
    firstCut ??= summary.cut;
    // What a merge has swept out of the peer's hot tier is in its version.
    if (aboveCut ? summary.cut !== aboveCut : summary.cut > (needsVersion ? store.stateOf(group).cut : firstCut)) {
      throw new BusyError(`${peer.name} has a newer version of group ${group}.`);
    }
    if (needsFilled && !summary.isFilled) throw new BusyError(`${peer.name} is refilling group ${group}.`);

    await store.preload(entries.map(([id]) => store.locate(id)));
    const wanted = new Map(entries.filter(([id, stamp]) => lacks(id, stamp)));
    for await (const fetched of fetchNeedles(store, peer, [...wanted.keys()], transfer)) {
      // A stub can only come from a version that the peer has merged in the meantime.
      const needles = fetched.filter(({ summary }) => lacks(summary.id, summary.stamp) && !isStub(summary));
      const damaged = needles.filter((needle) => needle.knownDamaged);
      // Pulls for a merge skip this check and may use the reserve, since merging is what frees space.
      if (purpose === "catch up" || purpose === "refill") store.takeRoom(needles);
      // `append` ignores the fence, which holds back only new writes from clients.
      await store.append(onDamaged === "copy" ? needles : needles.filter((needle) => !needle.knownDamaged));
      if (damaged.length === 0) continue;
      await peer.reportDamage(group);
      if (onDamaged === "fail") throw new DamageError(`${peer.name} has a damaged needle in group ${group}.`);
      for (const { address } of damaged) wanted.delete(address.id);
    }
    if ([...wanted].some(([id, stamp]) => lacks(id, stamp)))
      throw new BusyError(`${peer.name} has merged group ${group} meanwhile.`);
    await transfer.fetched(0);
    page = nextId === null ? undefined : (nextPage ?? pageAt(nextId));
  }
}
