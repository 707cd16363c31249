/**
 * The `BlobSource` of a standalone host. It stamps each write and passes it to the store. Writes to one address take turns, so
 * nothing comes between a condition's check and its write. A write that replaces or deletes a warm blob also destroys that
 * blob's key before it is acknowledged.
 */

import { DamageError, DiskError, isReadFault, WarmLossError } from "../../../engine/errors.ts";
import { MOST_CLIENT_WAIT_MS } from "../../../engine/hot/throttle.ts";
import { hasUnnamedLosses, listNeedles } from "../../../engine/listing.ts";
import type { Address } from "../../../engine/needle/address.ts";
import type { ReadNeedle, Span } from "../../../engine/needle/read-needle.ts";
import type { Store } from "../../../engine/store.ts";
import { type BlobSource, encodeWrite, type SourceWrite } from "./blob-source.ts";
import { Readers } from "./readers.ts";
import { WriteOrder } from "./write-order.ts";

type StoreParts = Pick<
  Store,
  | "deadRanges"
  | "groups"
  | "hasGap"
  | "hotOf"
  | "isDown"
  | "needsIndexRebuild"
  | "read"
  | "readCached"
  | "slowDown"
  | "stamps"
  | "stateOf"
  | "time"
  | "warm"
  | "write"
>;

export function localBlobs(store: StoreParts): BlobSource {
  const order = new WriteOrder();
  const readers = new Readers();
  /** If the group's files cannot be read, this tries the warm tier, because a warm blob outlives its group's disk. */
  async function read(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    try {
      return await store.read(address, span);
    } catch (error) {
      const isStubLost =
        (error instanceof DamageError || error instanceof DiskError) && !(error instanceof WarmLossError);
      // The mark stays until the group is next checked, so that `status` does not call the store healthy.
      if ((error instanceof DamageError || isReadFault(error)) && isStubLost && !store.needsIndexRebuild)
        Object.assign(store.stateOf(address.group), { hasDamage: true, hasLosses: true });
      const found = isStubLost && (await store.warm.readWithoutStub(address, span));
      if (found) return found;
      throw error;
    }
  }

  async function write(writes: readonly SourceWrite[]): Promise<void> {
    const waiting = store.slowDown(writes, MOST_CLIENT_WAIT_MS);
    if (waiting !== undefined) await waiting;
    const needles = writes.map((each) => encodeWrite(each, store.stamps.next()));
    await store.write(needles);
    if (needles.some(({ address }) => store.warm.mayHold(address)))
      await store.warm.destroyKeysBeneath(needles.map(({ address, summary }) => ({ address, stamp: summary.stamp })));
  }

  return {
    readers,
    isDoneWithBodies: true,
    isBeingRead: async (upload) => readers.has(upload),
    readCached: (address) => store.readCached(address),
    read,

    write: (writes, condition) =>
      order.run(
        writes.map(({ address }) => address.id),
        async () => {
          if (condition) for (const { address } of writes) await condition((await store.read(address, "none"))?.head);
          await write(writes);
        },
      ),

    readEverywhere: async (address) => [await store.read(address, "all", store.time.reachedMs())],

    amend: (address, decide) =>
      order.run([address.id], async () => {
        const change = await decide((await store.read(address, "none"))?.head);
        if (change) await write([{ address, ...change }]);
        return change ? "written" : "declined";
      }),

    async *list(range, expected, skipping) {
      yield { needles: [], hasUnnamedLosses: hasUnnamedLosses(store, store.groups) };
      const groups = store.groups.filter(({ number }) => !store.isDown(number));
      const options = { skip: skipping?.skip, usesDeadRanges: true };
      for await (const needles of listNeedles(store, groups, range, expected, options))
        yield { needles, hasUnnamedLosses: false };
    },
  };
}
