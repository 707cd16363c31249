import { basename } from "node:path";
import { createPace } from "../engine/concurrency/pace.ts";
import { parseChunkName } from "../engine/file-names.ts";
import { compact } from "../engine/hot/compaction.ts";
import { writeIdentity } from "../engine/identity.ts";
import { mergeGroup } from "../engine/merge/merge.ts";
import type { Store } from "../engine/store.ts";
import { isVersionLost } from "../engine/version/group.ts";
import type { DamagedFile, DamageReport } from "./report.ts";
import { type VerifyOptions, verify } from "./verify.ts";

export interface RecoverOptions extends VerifyOptions {
  /** Of the chunks, only this one is repaired. */
  chunk?: number;
  dryRun?: boolean;
  /** Gives up what cannot be saved, so that it answers 404. */
  acceptLoss?: boolean;
}

export interface Repair {
  description: string;
  run(): Promise<unknown>;
}

export interface Recovery {
  found: DamageReport;
  /** What was done, or with `dryRun` what would be. */
  repairs: string[];
  /** What is still wrong. */
  left: DamageReport;
}

/** Verifies, rebuilds what can be rebuilt from this host's own volumes and chunks, and verifies again. */
export async function recover(store: Store, options: RecoverOptions): Promise<Recovery> {
  const repairs = options.dryRun ? [] : store.mendedAtStart.splice(0).map(({ message }) => `${message} Rebuild it.`);
  const found = await verify(store, options);
  const plan = [
    ...planStoreRepairs(store, found),
    ...planGroupRepairs(store, found, options),
    ...planVolumeRepairs(store, found, options),
  ];
  repairs.push(...plan.map((repair) => repair.description));
  if (options.dryRun || plan.length === 0) return { found, repairs, left: found };
  for (const repair of plan) await store.upkeep.run(repair.run);
  return { found, repairs, left: await verify(store, options) };
}

function planStoreRepairs(store: Store, found: DamageReport): Repair[] {
  const { disk, dataDir } = store.options;
  const has = (file: string): boolean => found.files.some((damaged) => damaged.file === file);
  const plan: Repair[] = [];
  if (has("store"))
    plan.push({ description: "Rewrite the store file.", run: () => writeIdentity(disk, dataDir, store.identity) });
  if (has("hash/index"))
    plan.push({ description: "Rebuild the hot index from the volumes.", run: () => store.rebuildIndex() });
  return plan;
}

function planGroupRepairs(store: Store, found: DamageReport, options: RecoverOptions): Repair[] {
  const filesByGroup = Map.groupBy(found.files, (damaged) => damaged.group);
  return store.groups.flatMap((group): Repair[] => {
    const { number, state } = group;
    const files = filesByGroup.get(number) ?? [];
    const isLossy = found.lossyGroups.has(number);
    if (isLossy && options.acceptLoss) {
      const run = (): Promise<unknown> => mergeGroup(store, number, { ...options, onLoss: "drop" });
      return [{ description: `Rewrite group ${number} without the blobs that cannot be read.`, run }];
    }
    if (isVersionLost(state)) return [];

    const isLog = ({ file }: DamagedFile): boolean => basename(file) === "global_version";
    // A chunk that has lost blobs stays as it is: rewriting cannot bring them back, and a backup of the file can.
    const isMendable = (damaged: DamagedFile): boolean => {
      const chunk = parseChunkName(basename(damaged.file));
      return chunk === undefined ? !isLog(damaged) : !isLossy && chunk === (options.chunk ?? chunk);
    };
    if (files.some(isMendable)) {
      return [
        {
          description: `Rebuild the files of group ${number} from its chunks.`,
          run: () => mergeGroup(store, number, options),
        },
      ];
    }
    const isChosen = options.groups?.includes(number) ?? true;
    if (!(files.some(isLog) || (state.damage && isChosen))) return [];
    return [{ description: `Load group ${number} again, and mend its global_version.`, run: () => group.load() }];
  });
}

function planVolumeRepairs(store: Store, found: DamageReport, options: RecoverOptions): Repair[] {
  const withGap = new Set(found.gaps.map(({ volume }) => volume));
  const mendable = [...found.files, ...found.gaps].filter(
    ({ volume, problem }) =>
      volume !== undefined && (options.acceptLoss || !(withGap.has(volume) || problem === "missing")),
  );
  return Array.from(
    Map.groupBy(mendable, ({ volume }) => volume as number),
    ([number, [{ file }]]) => ({
      description: `Copy the live needles of ${file} forward, and remove it.`,
      async run() {
        const {
          hot,
          options: { clock },
        } = store;
        if (hot.volumes.has(number)) await compact(hot, [hot.volumes.get(number)], createPace(clock, options));
        await hot.checkpoint();
      },
    }),
  );
}
