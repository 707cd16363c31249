import { BusyError, keepFailure, StoreError } from "../engine/errors.ts";
import type { AddressedNeedle } from "../engine/hot/lane.ts";
import type { Loss } from "../engine/merge/build-version.ts";
import type { AddressId } from "../engine/needle/address.ts";
import { carryNeedle } from "../engine/needle/carry.ts";
import type { Stamp } from "../engine/needle/stamp.ts";
import type { Store } from "../engine/store.ts";
import type { GroupSummary, NeedleCopy, Peer, Transfer } from "./peer.ts";
import { summaryOf } from "./source.ts";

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

/** Sound copies of the very needles that are lost. A peer that fails is passed over, unless `needsAll`. */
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
        ({ summary, knownDamaged }) => !knownDamaged && wanted.get(summary.id) === summary.stamp,
      );
      for (const { summary } of good) wanted.delete(summary.id);
      if (good.length > 0) yield good;
    }
  }
}

/** "level" fails if the peer has a newer version, "filled" also if it does not count, and "hot only" in neither case. */
export type PullDemand = "level" | "filled" | "hot only";

/**
 * Copies the hot needles that the peer has and this store lacks. Once it returns, the store holds all that the peer held
 * when it began, or something newer. A damaged needle is copied too, since the older one here would be a wrong answer.
 */
export async function pullHot(
  store: Store,
  group: number,
  peer: Peer,
  transfer: Transfer,
  demand: PullDemand = "level",
): Promise<void> {
  let firstCut: Stamp | undefined;
  const checkPeer = ({ cut, isFilled }: GroupSummary): void => {
    firstCut ??= cut;
    // What a merge has swept out of the peer's hot tier is in its version, and this store has to have that.
    if (cut > (demand === "hot only" ? firstCut : store.groups[group].state.cut)) {
      throw new BusyError(`${peer.name} has a newer version of group ${group}.`);
    }
    if (demand === "filled" && !isFilled) throw new BusyError(`${peer.name} is refilling group ${group}.`);
  };
  const lacks = ([id, stamp]: [AddressId, Stamp]): boolean => stamp > store.knownUpTo(store.locate(id));

  for (let startId: AddressId | null = ""; startId !== null; ) {
    const page = await peer.hotPage(group, startId, summaryOf(store, group).hotDigest);
    checkPeer(page.summary);
    const wanted = page.entries.filter(lacks);
    for await (const needles of fetchNeedles(
      store,
      peer,
      wanted.map(([id]) => id),
      transfer,
    )) {
      // Past the fence, which holds back only new writes.
      await store.hot.append(needles.filter(({ summary }) => lacks([summary.id, summary.stamp])));
    }
    if (wanted.some(lacks)) throw new BusyError(`${peer.name} has merged group ${group} meanwhile.`);
    await transfer.fetched(0);
    startId = page.nextId;
  }
}
