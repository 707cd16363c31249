/**
 * Decides which shards of a group's warm versions have to be rebuilt or moved, and writes them. This is the work of the
 * coordinator and rebuilder nodes in Facebook's f4. New shards are committed before any spare copy is dropped, and `dropSpare`
 * keeps two leaders from each dropping the copy that the other relies on. The shards of a whole warm version are dropped only
 * when no present or future version of the group can point to them.
 */

import type { JobControl } from "../../engine/concurrency/pace.ts";
import { settleAll } from "../../engine/concurrency/settle.ts";
import { keepFailure, StoreError } from "../../engine/errors.ts";
import type { Store } from "../../engine/store.ts";
import { shardsOf } from "../../engine/warm/code/reed-solomon.ts";
import { checksumsOf, encodeShardHeader, shardBytesOf, unitOffsetOf } from "../../engine/warm/files/shard-file.ts";
import { isSamePlace, Layout, mayDrop, openSpots } from "../../engine/warm/placement.ts";
import { commitShard, type ShardFile } from "../../engine/warm/shard-host.ts";
import type { ShardCopy, ShardMap, Spot } from "../../engine/warm/shard-map.ts";
import { labelOf, unitsOf, type WarmName, type WarmVersion } from "../../engine/warm/warm-version.ts";
import type { Replicas, Transfer } from "../peers/peer.ts";
import { startTransfer } from "../peers/transfer.ts";
import type { RepairOutcome } from "../recover.ts";

type StoreParts = Pick<Store, "clock" | "log" | "stateOf" | "warm">;

export interface ShardOrder {
  /** A missing shard is not rebuilt while it may be on a host or disk that has been away for less than this. */
  waitMs: number;
  dryRun?: boolean;
}

interface ShardPlan {
  targets: { shard: number; spot: Spot; isRebuilt: boolean }[];
  /** The existing copies that the planned layout does not use. */
  surplus: ShardCopy[];
  /** The surplus copies that are dropped once the targets are committed. */
  spare: ShardCopy[];
}

function planShards(map: ShardMap, version: WarmVersion, waitMs: number): ShardPlan {
  const [spots, copies, shards] = [map.spots(), map.copiesOf(version), shardsOf(version)];
  const zones = map.zoneCount;
  const open = openSpots(spots, shardBytesOf(version));
  const layout = new Layout(version, map.holders.domain, zones);
  const validSpotsOf = (shard: number): Spot[] =>
    spots.filter((spot) => copies.some((copy) => copy.shard === shard && !copy.isDamaged && isSamePlace(copy, spot)));
  // Shards with one copy are placed first, so that a shard with two copies keeps the better placed one.
  for (const shard of shards.toSorted((a, b) => validSpotsOf(a).length - validSpotsOf(b).length))
    layout.place(shard, validSpotsOf(shard));
  const before = [...layout.spots];

  const isWaiting = map.awaited(waitMs).length > 0;
  const isThere = (shard: number): boolean => copies.some((copy) => copy.shard === shard);
  if (shards.filter(isThere).length < version.data) return { targets: [], surplus: [], spare: [] };
  for (const shard of shards) if (!before[shard] && (isThere(shard) || !isWaiting)) layout.place(shard, open);
  const mayMove = (shard: number): boolean => !isWaiting || layout.spots[shard]?.holder.standing === "leaving";
  for (let isBetter = true; isBetter; )
    isBetter = shards.filter((shard) => mayMove(shard) && layout.move(shard, open)).length > 0;
  keepInPlace(before, layout.spots);

  const kept = layout.spots.flatMap((spot, shard) => (spot ? [{ ...spot, shard }] : []));
  const surplus = copies.filter((copy) => !kept.some((each) => each.shard === copy.shard && isSamePlace(each, copy)));
  return {
    targets: layout.spots.flatMap((spot, shard) =>
      spot && !validSpotsOf(shard).includes(spot) ? [{ shard, spot, isRebuilt: !before[shard] }] : [],
    ),
    surplus,
    spare: surplus.filter((copy) => mayDrop(version, map.holders.domain, copy, kept, zones)),
  };
}

/**
 * Shards are interchangeable, so this swaps targets in `after` to keep a shard from leaving a spot that another would move to.
 */
function keepInPlace(before: readonly (Spot | undefined)[], after: (Spot | undefined)[]): void {
  for (const [shard, spot] of before.entries()) {
    const other =
      spot && after[shard] !== spot ? after.findIndex((each, at) => each === spot && before[at] !== spot) : -1;
    if (other >= 0) [after[shard], after[other]] = [spot, after[shard]];
  }
}

function describe(version: WarmVersion, { targets, spare }: ShardPlan): string {
  const { rebuild = [], move = [] } = Object.groupBy(targets, ({ isRebuilt }) => (isRebuilt ? "rebuild" : "move"));
  const steps = Object.entries({ rebuild, move }).flatMap(([verb, own]) =>
    own.length > 0 ? [`${verb} shard${own.length > 1 ? "s" : ""} ${own.map(({ shard }) => shard).join(", ")}`] : [],
  );
  return `Group ${version.group}: ${steps.join(" and ") || `drop ${spare.length} spare shards`} of warm version ${version.id}.`;
}

async function carryOut(store: StoreParts, version: WarmVersion, plan: ShardPlan, transfer: Transfer): Promise<void> {
  const { targets } = plan;
  const { group, id } = version;
  const shards = targets.map(({ shard }) => shard);
  const files = targets.map(({ shard, spot }): ShardFile => ({ group, id, shard, disk: spot.disk }));
  const send = (offsetBytes: number, bytesOf: (at: number) => Buffer): Promise<unknown> =>
    settleAll(targets.map(({ spot }, at) => spot.holder.host.write(files[at], offsetBytes, bytesOf(at))));
  const unitsRead = targets.some(({ isRebuilt }) => isRebuilt) ? version.data : targets.length;

  await send(0, (at) => encodeShardHeader(version, shards[at]));
  for (const unit of targets.length > 0 ? unitsOf(version) : []) {
    const rows = await store.warm.reader.readShards(version, shards, unit);
    await send(unitOffsetOf(version, unit.stripe), (at) =>
      Buffer.concat([rows[at], checksumsOf(version, shards[at], unit.stripe, rows[at])]),
    );
    await transfer.fetched(unitsRead * unit.endBytes);
  }
  await settleAll(targets.map(({ spot }, at) => commitShard(spot.holder.host, files[at])));
  await dropSpare(store.warm.map, version, plan);
}

/**
 * Drops the spare copies. The plan may be out of date, and another leader may plan to keep the copy that this one drops. So
 * each leader first calls `keep` on the copy that it relies on, and then drops the other copy by the tag that it saw when
 * planning. A `keep` changes the tag, so at most one of the two drops succeeds. A drop that arrives late fails in the same
 * way.
 */
async function dropSpare(map: ShardMap, version: WarmVersion, { surplus, spare }: ShardPlan): Promise<void> {
  await map.refresh();
  const isKept = (copy: ShardCopy): boolean =>
    !copy.isDamaged && !surplus.some((other) => other.shard === copy.shard && isSamePlace(other, copy));
  const kept = map.copiesOf(version).filter(isKept);
  const drop = async (copy: ShardCopy): Promise<void> => {
    const others = kept.filter(({ shard }) => shard === copy.shard);
    const areThere = await settleAll(others.map((other) => other.holder.host.keep(fileOf(other))));
    if (areThere.every(Boolean)) await copy.holder.host.drop(fileOf(copy), copy.tag);
  };
  await settleAll(spare.filter((copy) => mayDrop(version, map.holders.domain, copy, kept, map.zoneCount)).map(drop));
}

function fileOf({ group, id, shard, disk }: ShardFile): ShardFile {
  return { group, id, shard, disk };
}

/** Whether any shard of the group has to be rebuilt, moved or dropped. It does not refresh the shard map first. */
export function needsShards(store: StoreParts, group: number, waitMs: number): boolean {
  return store.warm.versionsOf(group).some((version) => !isEmpty(planShards(store.warm.map, version, waitMs)));
}

function isEmpty({ targets, spare }: ShardPlan): boolean {
  return targets.length + spare.length === 0;
}

/** Rebuilds the lost and damaged shards of the group's warm versions, and moves those that have a better place. */
export function repairShards(
  store: StoreParts,
  group: number,
  { waitMs, dryRun }: ShardOrder,
  control: JobControl,
): Promise<RepairOutcome[]> {
  const { map, repairing } = store.warm;
  return repairing.run(async () => {
    const outcomes: RepairOutcome[] = [];
    const versions = store.warm.versionsOf(group);
    if (versions.length > 0) await map.refresh();
    for (const version of versions) {
      const plan = planShards(map, version, waitMs);
      if (isEmpty(plan)) continue;
      const transfer = startTransfer(store.clock, control);
      const failure = dryRun ? undefined : await carryOut(store, version, plan, transfer).catch(keepFailure);
      const error = failure instanceof StoreError ? failure.message : undefined;
      outcomes.push({ description: describe(version, plan), group, fetchedBytes: transfer.fetchedBytes, error });
      await map.refresh();
    }
    return outcomes;
  });
}

/**
 * Drops the shards of each warm version in `names` that no present or future version of the group can point to. Returns false
 * if some have to wait for a merge.
 */
export async function dropUnusedShards(
  store: StoreParts,
  group: number,
  names: readonly WarmName[],
  { cluster }: Replicas,
): Promise<boolean> {
  const { cut, version: merged } = store.stateOf(group);
  const unused = names.filter(({ id }) => !merged?.facts.warm.some(({ version }) => version.id === id));
  if (unused.length === 0 || !store.warm.isAccountedFor(group)) return true;
  if (!((await cluster?.isSettled(group, cut)) ?? true)) return false;
  for (const name of unused.filter(({ id }) => id <= cut)) {
    await settleAll(store.warm.map.copiesOf(name).map((copy) => copy.holder.host.drop(fileOf(copy))));
    store.log.info({ group }, `Dropped the shards of ${labelOf(name)}.`);
  }
  return unused.every(({ id }) => id <= cut);
}
