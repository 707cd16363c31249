/**
 * Rebuilds, moves and drops the shards of a group's warm versions, as plan-shards.ts decides. This is the work of the
 * coordinator and rebuilder nodes in Facebook's f4. New shards are committed before any spare copy is dropped, and `dropSpare`
 * keeps two leaders from each dropping the copy that the other relies on. The shards of a whole warm version are dropped only
 * when no present or future version of the group can point to them.
 */

import type { JobControl } from "../../engine/concurrency/pace.ts";
import { settleAll } from "../../engine/concurrency/settle.ts";
import { keepFailure, StoreError } from "../../engine/errors.ts";
import type { Store } from "../../engine/store.ts";
import { partOf } from "../../engine/warm/code/parts.ts";
import { isSamePlace } from "../../engine/warm/placement.ts";
import type { ShardFile } from "../../engine/warm/shard-host.ts";
import type { ShardCopy, ShardMap } from "../../engine/warm/shard-map.ts";
import { labelOf, type WarmName, type WarmVersion } from "../../engine/warm/warm-version.ts";
import type { Replicas } from "../peers/peer.ts";
import type { RepairOutcome } from "../recover.ts";
import { buildShards } from "./build-shards.ts";
import { mayDropCopy, planShards, type ShardPlan } from "./plan-shards.ts";

type StoreParts = Pick<Store, "clock" | "log" | "stateOf" | "warm">;

export interface ShardOrder {
  /** A missing shard is not rebuilt while it may be on a host or disk that has been away for less than this. */
  waitMs: number;
  dryRun?: boolean;
}

function describe(version: WarmVersion, { targets, spare }: ShardPlan): string {
  const { rebuild = [], move = [] } = Object.groupBy(targets, ({ isRebuilt }) => (isRebuilt ? "rebuild" : "move"));
  const steps = Object.entries({ rebuild, move }).flatMap(([verb, own]) =>
    own.length > 0 ? [`${verb} shard${own.length > 1 ? "s" : ""} ${own.map(({ shard }) => shard).join(", ")}`] : [],
  );
  return `Group ${version.group}: ${steps.join(" and ") || `drop ${spare.length} spare shards`} of warm version ${version.id}.`;
}

/** Returns about how many bytes were read. */
async function carryOut(
  store: StoreParts,
  version: WarmVersion,
  plan: ShardPlan,
  control: JobControl,
): Promise<number> {
  const { holders } = store.warm.map;
  let fetchedBytes = 0;
  for (const targets of Map.groupBy(plan.targets, ({ shard }) => partOf(version, shard)).values()) {
    const rebuilt = targets.filter(({ isRebuilt }) => isRebuilt).length;
    const order = {
      version,
      targets: targets.map(({ shard, spot }) => ({ shard, holder: spot.holder.id, disk: spot.disk })),
      // Each shard that its part's parity cannot make up for takes two from other sites.
      unitsRead: rebuilt > 0 ? version.data + Math.max(0, rebuilt - version.parity) : targets.length,
    };
    const { id, site } = targets[0].spot.holder;
    fetchedBytes += await (version.spansSites && site !== holders.site && holders.buildOn
      ? holders.buildOn(id, order, control)
      : buildShards(store, order, control));
  }
  await dropSpare(store.warm.map, version, plan);
  return fetchedBytes;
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
  await settleAll(spare.filter((copy) => mayDropCopy(map, version, copy, kept)).map(drop));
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
      const outcome = dryRun ? 0 : await carryOut(store, version, plan, control).catch(keepFailure);
      const [fetchedBytes, error] = outcome instanceof StoreError ? [0, outcome.message] : [outcome];
      outcomes.push({ description: describe(version, plan), group, fetchedBytes, error });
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
