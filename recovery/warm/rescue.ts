/**
 * Saves warm blobs whose stubs are lost, on a standalone host. The shards hold the whole needles, so the blobs can be
 * decrypted and written back to the hot tier. A deleted blob does not come back, because its key has been destroyed.
 */

import type { Pace } from "../../engine/concurrency/pace.ts";
import type { Drive } from "../../engine/drives/drive.ts";
import { DamageError, DiskError, keepDamage } from "../../engine/errors.ts";
import type { AddressedNeedle } from "../../engine/hot/lane.ts";
import type { Address } from "../../engine/needle/address.ts";
import { restamp } from "../../engine/needle/needle.ts";
import { type Stamp, stampAfter } from "../../engine/needle/stamp.ts";
import type { Store } from "../../engine/store.ts";
import { thawEach } from "../../engine/warm/thaw.ts";

type StoreParts = Pick<Store, "isDown" | "locate" | "stateOf" | "warm">;

/** Writes the group's warm blobs whose stubs are lost into the hot tier of `to`. The caller holds `store.upkeep`. */
export async function rescueWarmBlobs(store: StoreParts, group: number, to: Drive, pace: Pace): Promise<void> {
  const isLost = async (address: Address, id: Stamp): Promise<boolean> => {
    if (to.hot.find(address) || ((await store.warm.newestSlotOf(address))?.keys.name.id ?? id) > id) return false;
    const { version, damage } = store.stateOf(group);
    return (
      store.isDown(group) ||
      damage !== undefined ||
      (await version?.read(address, "none").catch(keepDamage)) instanceof DamageError
    );
  };
  for (const version of store.warm.versionsOf(group)) {
    for await (const needles of thawEach(store, version, () => true, pace)) {
      const { cut } = store.stateOf(group);
      const lost: AddressedNeedle[] = [];
      for (const needle of needles) {
        const address = store.locate(needle.summary.id);
        // The needle keeps its stamp or gets one just above the cut, so it cannot undo a later write from a client.
        if (await isLost(address, version.id))
          lost.push({ address, ...(needle.summary.stamp > cut ? needle : restamp(needle, stampAfter(cut))) });
      }
      to.roomBytes -= lost.reduce((bytes, needle) => bytes + needle.needleBytes, 0);
      if (lost.length > 0 && to.roomBytes < 0)
        throw new DiskError("ENOSPC", `${to.path} has no room for the warm blobs of group ${group}.`);
      await to.hot.append(lost);
    }
  }
}
