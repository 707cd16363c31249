/**
 * Fetches and repairs the files that hold the encryption keys of warm blobs. Each slot has its own checksum, so a file can be
 * put together from several damaged copies. When a file is fetched, a key that any peer still has is kept even if another peer
 * has destroyed it, because that peer may be wrong. `KeyKeeper` destroys the key again if its blob is really gone.
 */

import { awaitedLater } from "../../engine/concurrency/settle.ts";
import { DamageError, keepFailure, StoreError } from "../../engine/errors.ts";
import type { Store } from "../../engine/store.ts";
import { type SlotBlock, slotRunsOf } from "../../engine/warm/files/key-file.ts";
import { SlotCodec } from "../../engine/warm/files/key-slots.ts";
import { labelOf, type WarmVersion } from "../../engine/warm/warm-version.ts";
import type { Peer, Transfer } from "../peers/peer.ts";

type StoreParts = Pick<Store, "drives" | "warm">;

const BLOCKS_AHEAD_IF_FAR = 15;

export class LostKeysError extends DamageError {}

/** Copies a key file that this host lacks. Unless `takesDamage` is set, it fails if some slot has no valid copy on any peer. */
export async function fetchKeys(
  store: StoreParts,
  version: WarmVersion,
  peers: readonly Peer[],
  transfer: Transfer,
  takesDamage = false,
): Promise<void> {
  if (store.warm.keys.find(version)?.copies.length) return;
  const codec = new SlotCodec(version);
  const blockOf = async (first: number, count: number): Promise<SlotBlock> => {
    const copies: Buffer[] = [];
    let slots = codec.combine(first, count, copies);
    let failure: StoreError | undefined;
    for (const peer of peers) {
      const bytes = await peer.readKeys(version, first, count).catch(keepFailure);
      if (bytes instanceof StoreError) {
        if (!(bytes instanceof DamageError)) failure = bytes;
        continue;
      }
      copies.push(bytes);
      await transfer.fetched(bytes.length);
      slots = codec.combine(first, count, copies, "full");
      if (slots.every((slot) => slot?.secret)) break;
    }
    if (slots.includes(undefined) && (failure || !takesDamage))
      throw failure ?? new LostKeysError(`No replica has valid keys of ${labelOf(version)}.`);
    return { first, slots };
  };
  const unasked = [...slotRunsOf(version)];
  const started = new Map<number, Promise<SlotBlock>>();
  const readAhead = (): void => {
    for (const run of peers[0]?.isFar ? unasked.splice(0, BLOCKS_AHEAD_IF_FAR - started.size) : [])
      started.set(run[0], awaitedLater(blockOf(...run)));
  };
  const nextBlock = (first: number, count: number): Promise<SlotBlock> => {
    const block = started.get(first) ?? blockOf(first, count);
    started.delete(first);
    readAhead();
    return block;
  };
  try {
    readAhead();
    await store.warm.keys.add(version, store.drives.homeOf(version.group), nextBlock);
  } finally {
    await Promise.allSettled(started.values());
  }
}

/** Repairs this host's key file from its copies on other disks, and from the peers if those are not enough. */
export async function repairKeys(
  store: StoreParts,
  version: WarmVersion,
  peers: readonly Peer[],
  transfer: Transfer,
): Promise<void> {
  await fetchKeys(store, version, peers, transfer, peers.length > 0);
  async function* fetch(first: number, count: number): AsyncGenerator<Buffer> {
    for (const peer of peers) {
      const bytes = await peer.readKeys(version, first, count).catch(keepFailure);
      if (bytes instanceof StoreError) continue;
      transfer.fetchedBytes += bytes.length;
      yield bytes;
    }
  }
  const keys = store.warm.keys.find(version);
  const lost = keys ? (await keys.repair(version, fetch, () => transfer.fetched(0))) + keys.wronglyDestroyed.size : 0;
  if (lost) throw new DamageError(`Keys of ${labelOf(version)} that have no valid copy: ${lost}.`);
}
