/**
 * The top of a repair, whether `hayloft recover` or a background loop has started it. It verifies the store, plans the
 * repairs, runs them one at a time, and verifies again. A repair that fails is reported in the result, and does not stop the
 * others. `plan-group.ts` plans the repairs of each group, and this file those of the `store` file, the hot index and the
 * volumes.
 */

import { createPace } from "../engine/concurrency/pace.ts";
import { mapBounded } from "../engine/concurrency/settle.ts";
import { keepFailure, StoreError } from "../engine/errors.ts";
import { compact } from "../engine/hot/compaction.ts";
import type { Store } from "../engine/store.ts";
import type { DamageReport } from "./check/report.ts";
import { groupsOf, type VerifyOptions, verify } from "./check/verify.ts";
import { startTransfer } from "./peers/transfer.ts";
import { GroupPlanner } from "./plan-group.ts";
import type { Repair, RepairOptions, RepairStep } from "./repair.ts";

const GROUPS_PLANNED_AT_ONCE = 32;

export interface RecoverOptions extends VerifyOptions, RepairOptions {
  dryRun?: boolean;
  /** Is called with the number of bytes that are about to be fetched. */
  onExpected?(bytes: number): void;
}

export interface RepairOutcome extends RepairStep {
  fetchedBytes: number;
  error?: string;
}

export interface Recovery {
  found: DamageReport;
  /** What was done, or with `dryRun` what would be. */
  repairs: RepairOutcome[];
  /** Why some peers could not be asked. */
  unheard: string[];
  /** What is still wrong. */
  left: DamageReport;
}

/** Repairs from this host's own files and from its peers. `bytesPerSecond` limits the repairs, but not the verification. */
export async function recover(store: Store, options: RecoverOptions): Promise<Recovery> {
  const { cluster } = options.replicas;
  const groups = groupsOf(store, options.groups).filter(
    (group) => !store.isDown(group) && (cluster?.holds(group) ?? true),
  );
  const checking = { ...options, groups, bytesPerSecond: undefined };
  const found = await verify(store, checking);

  const planners = groups.map((group) => new GroupPlanner(store, group, found, options));
  const ofGroups = await mapBounded(planners, GROUPS_PLANNED_AT_ONCE, (planner) => planner.plan());
  const plan = [...planStoreRepairs(store, found), ...ofGroups.flat(), ...planVolumeRepairs(store, found, options)];
  const unheard = [...new Set(planners.flatMap(({ failures }) => failures.map(({ message }) => message)))];

  const repairs: RepairOutcome[] = [];
  for (const { message } of options.dryRun ? [] : store.rebuiltAtStart.splice(0)) {
    repairs.push({ description: `${message} Rebuild it.`, fetchedBytes: 0 });
  }
  for (const { run, ...step } of plan) {
    const transfer = startTransfer(store.clock, options, options.onExpected);
    const outcome = options.dryRun ? undefined : await run(transfer).catch(keepFailure);
    const error = outcome instanceof StoreError ? outcome.message : undefined;
    repairs.push({ ...step, fetchedBytes: transfer.fetchedBytes, error });
  }
  const mayDiffer = !options.dryRun && plan.length > 0 && !found.isHealthy;
  return { found, repairs, unheard, left: mayDiffer ? await verify(store, checking) : found };
}

function planStoreRepairs(store: Store, found: DamageReport): Repair[] {
  return store.drives.live.flatMap((drive) => {
    const repairs = {
      store: { description: "Rewrite the store file.", run: () => store.drives.save() },
      "hash/index": {
        description: "Rebuild the hot index from the volumes.",
        run: () => store.upkeep.run(() => store.rebuildIndex([drive])),
      },
    };
    const isDamaged = (name: string): boolean =>
      found.files.some(({ disk, file }) => disk === drive.path && file.endsWith(name));
    return Object.entries(repairs).flatMap(([name, repair]) => (isDamaged(name) ? [repair] : []));
  });
}

function planVolumeRepairs(
  store: Store,
  found: DamageReport,
  { acceptLoss, replicas, groups }: RecoverOptions,
): Repair[] {
  const withGap = new Set(found.gaps.map(({ file }) => file));
  // A gap may have held needles of any group in its lane, so its loss is accepted only if the repair covers all of those groups.
  const acceptsGaps = acceptLoss && (groups === undefined || store.identity.groups <= store.identity.lanes);
  const mayRefetch = acceptLoss || replicas.cluster !== undefined || replicas.peersOf(0).length > 0;
  const repairable = [...found.files, ...found.gaps].filter(
    ({ file, volume, problem }) =>
      volume !== undefined && (withGap.has(file) ? acceptsGaps : mayRefetch || problem !== "missing"),
  );
  return Array.from(
    Map.groupBy(repairable, ({ file }) => file),
    ([file, [{ disk, volume: number = 0 }]]) => ({
      description: `Copy the live needles of ${file} forward, and remove it.`,
      run: ({ control }) =>
        store.upkeep.run(async () => {
          const hot = store.drives.live.find(({ path }) => path === disk)?.hot;
          if (hot?.volumes.has(number)) await compact(hot, [hot.volumes.get(number)], createPace(store.clock, control));
          await hot?.checkpoint();
        }),
    }),
  );
}
