/**
 * Case 3 of a repair, on a member of a cluster: no replica can supply the damaged blocks. The version is merged again at its
 * own cut, from the valid needles in its chunks and the peers' copies of the rest. This needs no majority, because the result
 * is installed only if it is identical to the original version.
 */

import { DamageError } from "../engine/errors.ts";
import { versionLogPath } from "../engine/file-names.ts";
import { type MergeOptions, mergeGroup } from "../engine/merge/merge.ts";
import type { Store } from "../engine/store.ts";
import { readAttributes } from "../engine/version/attributes.ts";
import { readVersionLog } from "../engine/version/version-log.ts";
import { findCopies } from "./fetch/fetch-needles.ts";
import type { Peer, Transfer } from "./peers/peer.ts";

/** Throws a `DamageError` if the original version cannot be reproduced. The caller holds `store.upkeep`. */
export async function rebuildVersion(
  store: Store,
  group: number,
  peers: readonly Peer[],
  transfer: Transfer,
): Promise<void> {
  const { disk } = store;
  const { dataDir } = store.groups[group];
  // An older run has needles that newer ones have replaced, of which no peer gives copies.
  if ((store.stateOf(group).onDisk?.runs.length ?? 0) > 1)
    throw new DamageError(`The version of group ${group} has several runs, and cannot be rebuilt as it was.`);
  const state = (): Store["groups"][number]["state"] => store.stateOf(group);
  const options: MergeOptions = {
    ...transfer.control,
    onLoss: "refuse",
    nowMs: 0,
    fence: async () => state().cut,
    findCopies: (losses) => findCopies(store, peers, losses, transfer),
    async approve(dir, { facts }) {
      const { records } = await readVersionLog(disk, versionLogPath(dataDir, group));
      const known = state().record ?? records.findLast((record) => record.cut === facts.cut);
      // If the original hash is lost too, a rebuild that has lost no needle is identical by construction.
      const isSame = known
        ? known.attributesSha1 === (await readAttributes(disk, dir)).sha1
        : facts.damagedNeedles === 0;
      if (!isSame) throw new DamageError(`The version of group ${group} cannot be rebuilt as it was.`);
    },
  };
  try {
    await mergeGroup(store, group, options);
  } catch (error) {
    // A version that cannot be loaded may be from before the store was upgraded, and so have had no counts.
    if (!(error instanceof DamageError) || state().version || store.format === 1) throw error;
    await mergeGroup(store, group, { ...options, countsUsage: false });
  }
}
