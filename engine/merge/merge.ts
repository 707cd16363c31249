import type { JobControl } from "../concurrency/pace.ts";
import { ignoreDiskError } from "../errors.ts";
import { higher, type Stamp } from "../needle/stamp.ts";
import { Spill } from "../sort/spill.ts";
import type { Store } from "../store.ts";
import { isVersionLost } from "../version/group.ts";
import { type BuildOrder, type BuildResult, buildVersion, type LossPolicy } from "./build-version.ts";

export interface MergeOptions extends JobControl {
  onLoss?: LossPolicy;
}

/**
 * Merges a group's hot needles into a new version, while reads and writes go on. A failure at any step leaves the old
 * version and the hot needles as they were. The caller holds `store.upkeep`, so that no volume goes away meanwhile.
 */
export async function mergeGroup(store: Store, number: number, options: MergeOptions = {}): Promise<BuildResult> {
  const { disk, clock, dataDir, runTask, sortRunBytes } = store.options;
  const { onLoss = "carry" } = options;
  const group = store.groups[number];
  let result: BuildResult;
  try {
    const stagingDir = await group.stage();
    const { state, versionDir } = group;
    if (isVersionLost(state) && onLoss !== "drop") throw state.damage;

    // The newest needle's stamp, not the time: the same needles then give the same files.
    const cut = higher(state.cut, store.hot.index.tallies[number].newest);
    await store.fence(number, cut);

    const scratchDir = `${stagingDir}/scratch`;
    await disk.makeDirectory(scratchDir);
    const order: BuildOrder = {
      dataDir,
      identity: store.identity,
      group: number,
      cut,
      nowMs: clock.nowMs(),
      base: versionDir && state.onDisk ? { dir: versionDir, cut: state.onDisk.cut } : undefined,
      changes: await listChanges(store, number, cut, `${scratchDir}/changes`),
      stagingDir,
      scratchDir,
      runBytes: sortRunBytes,
      onLoss,
    };
    result = await runTask(buildVersion, order, options);
    await disk.remove(scratchDir);
    await disk.syncDirectory(stagingDir);
    await group.install();
  } catch (error) {
    await group.unstage().catch(ignoreDiskError);
    throw error;
  }
  await store.hot.sweep(number);
  return result;
}

/** An entry that is overwritten before the walk reaches it is left out, and rightly: its successor stays hot. */
async function listChanges(store: Store, group: number, cut: Stamp, path: string): Promise<BuildOrder["changes"]> {
  const oldCut = store.groups[group].state.cut;
  const spill = await Spill.create(store.options.disk, path);
  try {
    for await (const entries of store.hot.index.walk(group)) {
      await spill.append(entries.filter(({ stamp }) => stamp > oldCut && stamp <= cut));
    }
    return { path, endBytes: spill.endBytes };
  } finally {
    await spill.close();
  }
}
