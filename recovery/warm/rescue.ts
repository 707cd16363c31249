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

/**
 * On a standalone host: writes the group's warm blobs whose stubs are lost back into the drive's hot tier. A key that is still
 * there shows that its blob is live. The caller holds `store.upkeep`.
 */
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
        // Below every client's write, so that it undoes none.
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
