/**
 * Finds keys that are destroyed although their blobs are live. Such a slot has a valid checksum, so no other check sees it. It
 * can come from release 0.1.0 running with a clock that is ahead, or from a host that has lost a delete. These keys count as
 * damage, and are restored from a replica that still has them.
 */

import { createPace, type JobControl } from "../../engine/concurrency/pace.ts";
import { listInputs } from "../../engine/merge/merge.ts";
import { HIGHEST_STAMP } from "../../engine/needle/stamp.ts";
import type { Store } from "../../engine/store.ts";
import { type KeyFile, slotRunsOf } from "../../engine/warm/files/key-file.ts";
import { findStubs, isMarked } from "../../engine/warm/find-stubs.ts";
import type { WarmVersion } from "../../engine/warm/warm-version.ts";

/** The most wrongly destroyed keys that are noted per key file. Once those are restored, the next check finds the rest. */
const MOST_NOTED = 100_000;

/** Sets `wronglyDestroyed` in each of the group's key files. `withScratch` lends an empty directory, under `store.upkeep`. */
export async function checkLiveKeys(
  store: Store,
  group: number,
  withScratch: <T>(action: (dir: string) => Promise<T>) => Promise<T>,
  { signal }: JobControl,
): Promise<void> {
  const { state } = store.groups[group];
  if (store.isDown(group) || !state.version || store.needsIndexRebuild) return;
  // The slots are read before the needles, so a key that a delete destroys meanwhile is not among them.
  const files: { version: WarmVersion; keys: KeyFile; destroyed: Uint8Array }[] = [];
  for (const { version } of state.version.facts.warm) {
    const keys = store.warm.keys.find(version);
    if (!keys) continue;
    keys.mayLackLiveKeys = false;
    const destroyed = await destroyedSlotsOf(store, keys, version, signal);
    if (destroyed.some(Boolean)) files.push({ version, keys, destroyed });
    else keys.wronglyDestroyed.clear();
  }
  if (files.length === 0) return;

  const find = async (dir: string): Promise<Uint8Array[]> => {
    const inputs = await listInputs(store, group, HIGHEST_STAMP, dir);
    const order = { ...inputs, versions: files.map(({ version }) => version), nowMs: store.time.nowMs() };
    return (await store.runTask(findStubs, order, { signal })).marks;
  };
  const live = await store.upkeep
    .runFor([group], () => withScratch(find))
    .catch((error) => {
      for (const { keys } of files) keys.mayLackLiveKeys = true;
      throw error;
    });
  for (const [at, { version, keys, destroyed }] of files.entries()) {
    keys.wronglyDestroyed = new Set();
    for (let slot = 0; slot < version.slots && keys.wronglyDestroyed.size < MOST_NOTED; slot++)
      if (isMarked(destroyed, slot) && isMarked(live[at], slot)) keys.wronglyDestroyed.add(slot);
  }
}

async function destroyedSlotsOf(
  store: Store,
  keys: KeyFile,
  version: WarmVersion,
  signal?: AbortSignal,
): Promise<Uint8Array> {
  const pace = createPace(store.clock, { signal });
  const marks = new Uint8Array(Math.ceil(version.slots / 8));
  for (const [first, count] of slotRunsOf(version)) {
    for (const [at, slot] of (await keys.block(first, count)).slots.entries())
      if (slot && !slot.secret) marks[(first + at) >>> 3] |= 1 << ((first + at) & 7);
    await pace(0);
  }
  return marks;
}
