/**
 * Merges a group's hot needles and its current version into a new version, while reads and writes continue. The steps are to
 * fence, list, build, commit and clean up (see docs/internals/merge.md). The fence ensures that no write at or below the cut
 * arrives after the hot needles have been listed. The new version is built in a staging directory, and the hot entries are
 * dropped only after it has been committed. A crash or an error at any step therefore leaves either the old version with its
 * hot needles, or the complete new version.
 */
import type { JobControl } from "../concurrency/pace.ts";
import { DamageError, ignoreDiskError, keepFailure } from "../errors.ts";
import type { EncodedNeedle } from "../needle/needle.ts";
import { higher, type Stamp } from "../needle/stamp.ts";
import type { Batches } from "../sort/merge-sorted.ts";
import { readSpill, writeBlocks } from "../sort/spill.ts";
import { makeRoomToMerge } from "../space.ts";
import type { Store } from "../store.ts";
import { hasKnownDamage, isVersionLost } from "../version/group.ts";
import { commitCooling, cool } from "../warm/cooling/cool.ts";
import { type CoolingOrder, planCooling } from "../warm/cooling/policy.ts";
import { addRun } from "./add-run.ts";
import { type BuildOrder, type BuildResult, buildVersion, type Loss, type LossPolicy } from "./build-version.ts";
import { writeCopies } from "./copies.ts";
import type { Copies, InputsOrder } from "./inputs.ts";

/** A merge that may cool claims this as if it were a group, because a host cools one group at a time. */
const COOLING = -1;
const PUT_BACK = "Put the files back from a backup, or run hayloft recover --accept-loss.";

export type MergeResult = Pick<BuildResult, "facts" | "losses">;

export interface MergeOptions extends JobControl {
  /** Allows the new version to keep older runs. Without it, the merge leaves one run and frees all dead space. */
  keepsRuns?: boolean;
  /** With `keepsRuns`, the most bytes of older runs to rewrite. The rest is left to a later merge. */
  mostRewrittenBytes?: number;
  onLoss?: LossPolicy;
  /** Whether a full merge records what each bucket holds. By default it does in format 2, unless it rewrites a version that did not. */
  countsUsage?: boolean;
  /** Which blobs to move into the warm tier. If it is undefined, the merge cools nothing. */
  cooling?: CoolingOrder;
  /** On a standalone host, makes the cut a new stamp even if no needle is new. */
  isCutNew?: boolean;
  /** Needles that have expired by this time are left out. The default is the time that has surely been reached. */
  nowMs?: number;
  /**
   * Replaces the standalone fence. It must resolve with the cut only when this store holds every acknowledged needle up to the
   * cut, and no other can arrive.
   */
  fence?(): Promise<Stamp>;
  /** Runs after the hot entries have been listed, and before the build. */
  afterListing?(): Promise<void>;
  /** Fetches valid copies of as many of the unreadable needles as it can. */
  findCopies?(losses: readonly Loss[]): Batches<EncodedNeedle>;
  /** Inspects the new version in `dir`, and throws to keep it from being installed. */
  approve?(dir: string, result: MergeResult): Promise<void>;
}

/**
 * Claims the group and merges it by `merge`. On a disk that is nearly full it claims all groups, because the reserve has room for
 * only one merge, and that one may have to compact volumes first.
 */
export function withMergeClaim<T>(
  store: Store,
  group: number,
  { cooling }: Pick<MergeOptions, "cooling">,
  merge: () => Promise<T>,
): Promise<T> {
  const { roomBytes, reserveBytes } = store.drives.homeOf(group);
  const hasWarmBlobs = (store.stateOf(group).version?.facts.warm.length ?? 0) > 0;
  const mayCool = cooling && (cooling.afterMs !== undefined || hasWarmBlobs);
  return store.upkeep.runFor(roomBytes < 2 * reserveBytes ? undefined : mayCool ? [group, COOLING] : [group], merge);
}

/** Runs one merge of a group. The caller has claimed it in `store.upkeep`, so that none of its volumes is removed meanwhile. */
export async function mergeGroup(store: Store, number: number, options: MergeOptions = {}): Promise<MergeResult> {
  const { disk } = store;
  const { onLoss = "carry", nowMs = store.time.reachedMs(), cooling } = options;
  const group = store.groups[number];
  const hot = store.hotOf(number);
  if (!store.upkeep.isShared) await makeRoomToMerge(store, number, options).catch(keepFailure);
  let result: MergeResult;
  try {
    const stagingDir = await group.stage();
    if (isVersionLost(group.state) && onLoss !== "drop") throw group.state.damage;
    const cut = await (options.fence ?? (() => fenceStandalone(store, number, options)))();
    const inputs = await listInputs(store, number, cut, `${stagingDir}/scratch`);
    await options.afterListing?.();

    const rewritten = cut === group.state.cut ? group.state.version : undefined;
    const countsUsage = options.countsUsage ?? (rewritten ? rewritten.usage !== undefined : store.format >= 2);
    const plain: BuildOrder = { ...inputs, cut, nowMs, stagingDir, onLoss, countsUsage };
    const plan = cooling && planCooling(store, number, cooling);
    const cooled = plan && cut > group.state.cut ? await cool(store, plain, plan, options) : undefined;
    const { version } = group.state;
    const mayKeepRuns = options.keepsRuns && !plan && version && cut > group.state.cut && !hasKnownDamage(group.state);
    const facts = mayKeepRuns ? await addRun(store, version, plain, options) : undefined;
    result = facts
      ? { facts, losses: [] }
      : await rewriteWhole(store, { ...plain, copies: cooled ? [cooled.stubs] : [] }, options);
    await options.approve?.(stagingDir, result);
    await disk.remove(inputs.scratchDir);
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

/** Builds a version of one run. If needles cannot be read and `findCopies` has some of them, it builds it a second time. */
async function rewriteWhole(
  store: Store,
  order: BuildOrder & { copies: Copies[] },
  options: MergeOptions,
): Promise<BuildResult> {
  const { disk, runTask } = store;
  const { findCopies } = options;
  let result = await runTask(buildVersion, order, options);
  const copies =
    findCopies &&
    result.losses.length > 0 &&
    (await writeCopies(disk, `${order.scratchDir}/copies`, copiesOf(store, result, findCopies)));
  if (copies) result = await runTask(buildVersion, { ...order, copies: [...order.copies, copies] }, options);
  if (order.onLoss === "refuse" && result.absent > 0) {
    throw new DamageError(
      `Group ${order.group} has blobs in files that are missing or cut short: ${result.absent}. ${PUT_BACK}`,
    );
  }
  return result;
}

/**
 * Picks the cut on a standalone host, and fences the group. The cut is the newest needle's stamp and not the time, so that the
 * same needles give the same files. A merge that cools takes a new stamp, because the cut becomes the warm version's id.
 */
async function fenceStandalone(
  store: Store,
  group: number,
  { onLoss, cooling, isCutNew }: MergeOptions,
): Promise<Stamp> {
  // A cut would pass the needles that were lost in the gap, and make them dead even in a restored copy of the volume.
  if (store.hasGap(group) && onLoss !== "drop")
    throw new DamageError(`A volume of group ${group} has lost blobs with their names. ${PUT_BACK}`);
  const cut =
    isCutNew || (cooling && planCooling(store, group, cooling))
      ? store.stamps.next()
      : higher(store.stateOf(group).cut, store.tallyOf(group).newest);
  await store.fence(group, cut);
  return cut;
}

/**
 * Lists the group's hot entries up to the cut, in a scratch file if they are many. An entry that is overwritten before the walk reaches it is
 * left out. That is safe because its successor stays hot.
 */
export async function listInputs(store: Store, group: number, cut: Stamp, scratchDir: string): Promise<InputsOrder> {
  const { disk, sortRunBytes: runBytes } = store;
  const { base, state, dataDir } = store.groups[group];
  await disk.makeDirectory(scratchDir);
  const records = store.hotOf(group).index.walkRecords(group, state.cut, cut);
  const changes = await writeBlocks(disk, `${scratchDir}/changes`, records, runBytes / 4);
  return { dataDir, identity: store.identity, group, base, changes, scratchDir, runBytes };
}

async function* copiesOf(
  store: Store,
  { allLosses }: BuildResult,
  findCopies: NonNullable<MergeOptions["findCopies"]>,
): Batches<EncodedNeedle> {
  for await (const losses of readSpill<Loss>(store.disk, allLosses)) yield* findCopies(losses);
}
