import type { JobControl } from "../concurrency/pace.ts";
import { DamageError, ignoreDiskError, keepFailure } from "../errors.ts";
import type { HotEntry } from "../hot/index-records.ts";
import type { EncodedNeedle } from "../needle/needle.ts";
import { higher, type Stamp } from "../needle/stamp.ts";
import type { Batches } from "../sort/merge-sorted.ts";
import { readSpill, writeSpill } from "../sort/spill.ts";
import { makeRoomToMerge } from "../space.ts";
import type { Store } from "../store.ts";
import { isVersionLost } from "../version/group.ts";
import { commitCooling, cool } from "../warm/cooling/cool.ts";
import { type CoolingOrder, planCooling } from "../warm/cooling/policy.ts";
import { type BuildOrder, type BuildResult, buildVersion, type Loss, type LossPolicy } from "./build-version.ts";
import { writeCopies } from "./copies.ts";
import type { InputsOrder } from "./inputs.ts";

const PUT_BACK = "Put the files back from a backup, or run hayloft recover --accept-loss.";

export interface MergeOptions extends JobControl {
  onLoss?: LossPolicy;
  /** Without it, nothing is cooled. */
  cooling?: CoolingOrder;
  /** On a standalone host: the cut is a new stamp, even if no needle is new. */
  isCutNew?: boolean;
  /** What has expired by this time is left out. By default it is the time that has surely been reached. */
  nowMs?: number;
  /** Gives the cut, once this store holds every acknowledged needle up to it and no other can come. */
  fence?(): Promise<Stamp>;
  afterListing?(): Promise<void>;
  /** Gives good copies of as many of the needles as can be had. */
  findCopies?(losses: readonly Loss[]): Batches<EncodedNeedle>;
  /** Throws to keep the version in `dir` from being installed. */
  approve?(dir: string, result: BuildResult): Promise<void>;
}

/**
 * Merges a group's hot needles into a new version, while reads and writes go on. A failure at any step leaves the old
 * version and the hot needles as they were. The caller holds `store.upkeep`, so that no volume goes away meanwhile.
 */
export async function mergeGroup(store: Store, number: number, options: MergeOptions = {}): Promise<BuildResult> {
  const { disk, runTask } = store;
  const { onLoss = "carry", nowMs = store.time.reachedMs(), findCopies, cooling } = options;
  const group = store.groups[number];
  const hot = store.hotOf(number);
  await makeRoomToMerge(store, number, options).catch(keepFailure);
  let result: BuildResult;
  try {
    const stagingDir = await group.stage();
    if (isVersionLost(group.state) && onLoss !== "drop") throw group.state.damage;
    const cut = await (options.fence ?? (() => fenceStandalone(store, number, options)))();
    const inputs = await listInputs(store, number, cut, `${stagingDir}/scratch`);
    await options.afterListing?.();

    const plain: BuildOrder = { ...inputs, cut, nowMs, stagingDir, onLoss };
    const plan = cooling && planCooling(store, number, cooling);
    const cooled = plan && cut > group.state.cut ? await cool(store, plain, plan, options) : undefined;
    const order = { ...plain, copies: cooled ? [cooled.stubs] : [] };
    result = await runTask(buildVersion, order, options);
    const copies =
      findCopies &&
      result.losses.length > 0 &&
      (await writeCopies(disk, `${order.scratchDir}/copies`, copiesOf(store, result, findCopies)));
    if (copies) result = await runTask(buildVersion, { ...order, copies: [...order.copies, copies] }, options);

    if (onLoss === "refuse" && result.absent > 0) {
      throw new DamageError(
        `Group ${number} has blobs in files that are missing or cut short: ${result.absent}. ${PUT_BACK}`,
      );
    }
    await options.approve?.(stagingDir, result);
    await disk.remove(order.scratchDir);
    await disk.syncDirectory(stagingDir);
    const install = (): Promise<void> => group.install(stagingDir);
    await (cooled ? commitCooling(store, cooled.version, install) : install());
  } catch (error) {
    await group.unstage().catch(ignoreDiskError);
    throw error;
  }
  await hot.sweep(number);
  return result;
}

/** The cut is the newest needle's stamp, not the time: the same needles then give the same files. A warm version needs one of its own. */
async function fenceStandalone(
  store: Store,
  group: number,
  { onLoss, cooling, isCutNew }: MergeOptions,
): Promise<Stamp> {
  // A cut would pass the gap's needles, and make them dead even in a good copy of the volume.
  if (store.hasGap(group) && onLoss !== "drop")
    throw new DamageError(`A volume of group ${group} has lost blobs with their names. ${PUT_BACK}`);
  const cut =
    isCutNew || (cooling && planCooling(store, group, cooling))
      ? store.stamps.next()
      : higher(store.stateOf(group).cut, store.tallyOf(group).newest);
  await store.fence(group, cut);
  return cut;
}

/** An entry that is overwritten before the walk reaches it is left out, and rightly: its successor stays hot. */
export async function listInputs(store: Store, group: number, cut: Stamp, scratchDir: string): Promise<InputsOrder> {
  const { disk, sortRunBytes: runBytes } = store;
  const { base, state, dataDir } = store.groups[group];
  async function* upToCut(): AsyncGenerator<HotEntry[]> {
    for await (const entries of store.hotOf(group).index.walk(group)) {
      yield entries.filter(({ stamp }) => stamp > state.cut && stamp <= cut);
    }
  }
  await disk.makeDirectory(scratchDir);
  const changes = await writeSpill(disk, `${scratchDir}/changes`, upToCut());
  return { dataDir, identity: store.identity, group, base, changes, scratchDir, runBytes };
}

async function* copiesOf(
  store: Store,
  { allLosses }: BuildResult,
  findCopies: NonNullable<MergeOptions["findCopies"]>,
): Batches<EncodedNeedle> {
  for await (const losses of readSpill<Loss>(store.disk, allLosses)) yield* findCopies(losses);
}
