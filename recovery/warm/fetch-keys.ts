import { DamageError, keepFailure, StoreError } from "../../engine/errors.ts";
import type { Store } from "../../engine/store.ts";
import type { SlotBlock } from "../../engine/warm/files/key-file.ts";
import { SlotCodec } from "../../engine/warm/files/key-slots.ts";
import { labelOf, type WarmVersion } from "../../engine/warm/warm-version.ts";
import type { Peer, Transfer } from "../peers/peer.ts";

type StoreParts = Pick<Store, "drives" | "warm">;

export class LostKeysError extends DamageError {}

/**
 * Copies a key file that this host lacks. Without `takesDamage`, it fails unless every slot is valid on some peer. A key that any peer
 * still has is taken, since one host's word is no reason to lose it. `KeyKeeper` destroys it again if its blob is gone.
 */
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
  await store.warm.keys.add(version, store.drives.homeOf(version.group), blockOf);
}

/** Repairs this host's key file from its other copies, and from the peers' where those will not do. */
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
  if (lost) throw new DamageError(`Keys of ${labelOf(version)} that are valid nowhere: ${lost}.`);
}
