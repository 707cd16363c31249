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

/** Checked here, whatever the peer made of it. */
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

/** The peer's latest needles of those ids that it has, damaged ones included. */
async function* fetchNeedles(
  store: Store,
  peer: Peer,
  ids: readonly AddressId[],
  transfer: Transfer,
): AsyncGenerator<AddressedNeedle[]> {
  for (let at = 0; at < ids.length; ) {
    const copies = await peer.needles(ids.slice(at, at + IDS_AT_ONCE));
    const needles = copies.flatMap((copy, offset) => (copy ? [checked(store, ids[at + offset], copy)] : []));
    at += Math.max(1, copies.length);
    yield needles;
    await transfer.fetched(needles.reduce((bytes, needle) => bytes + needle.needleBytes, 0));
  }
}

/** Valid copies of the very needles that are lost, but no stub whose keys are not here. A peer that fails is passed over, unless `needsAll`. */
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
 * Why needles are pulled, which decides what is an obstacle.
 *
 * A damaged needle may be a write that was never acknowledged, and a copy of it would spoil the valid blob beneath it. Only
 * a refill takes it, because there the lost copy may have been the second.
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
 * Copies the hot needles that the peer has and this store lacks: all that it held when this began, or newer ones.
 * With `aboveCut`, the peer must hold the version with that cut, and only the needles above it are copied.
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
  for (let startId: AddressId | null = ""; startId !== null; ) {
    const { summary, entries, nextId }: HotPage = await peer.hotPage(group, startId, summaryOf(store, group).hotDigest);
    firstCut ??= summary.cut;
    // What a merge has swept out of the peer's hot tier is in its version.
    if (aboveCut ? summary.cut !== aboveCut : summary.cut > (needsVersion ? store.stateOf(group).cut : firstCut)) {
      throw new BusyError(`${peer.name} has a newer version of group ${group}.`);
    }
    if (needsFilled && !summary.isFilled) throw new BusyError(`${peer.name} is refilling group ${group}.`);

    await store.preload(entries.map(([id]) => store.locate(id)));
    const wanted = new Map(entries.filter(([id, stamp]) => lacks(id, stamp)));
    for await (const fetched of fetchNeedles(store, peer, [...wanted.keys()], transfer)) {
      // A stub is of a version that the peer has made meanwhile.
      const needles = fetched.filter(({ summary }) => lacks(summary.id, summary.stamp) && !isStub(summary));
      const damaged = needles.filter((needle) => needle.knownDamaged);
      // A merge may reach into the reserve, since it is what frees space.
      if (purpose === "catch up" || purpose === "refill") store.takeRoom(needles);
      // Past the fence, which holds back only new writes.
      await store.append(onDamaged === "copy" ? needles : needles.filter((needle) => !needle.knownDamaged));
      if (damaged.length === 0) continue;
      await peer.reportDamage(group);
      if (onDamaged === "fail") throw new DamageError(`${peer.name} has a needle of group ${group} damaged.`);
      for (const { address } of damaged) wanted.delete(address.id);
    }
    if ([...wanted].some(([id, stamp]) => lacks(id, stamp)))
      throw new BusyError(`${peer.name} has merged group ${group} meanwhile.`);
    await transfer.fetched(0);
    startId = nextId;
  }
}
