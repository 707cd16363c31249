/**
 * Builds a version that keeps the older runs of the current one. Their files are hard-linked into the staging directory, so a
 * version is still one directory that is installed with one rename, and removing the old version frees only what was rewritten.
 */

import type { JobControl } from "../concurrency/pace.ts";
import { mapBounded } from "../concurrency/settle.ts";
import type { Disk } from "../disk/disk.ts";
import { DamageError, DiskError, isReadFault } from "../errors.ts";
import { ATTRIBUTES, isRunFileName, runFileNames } from "../file-names.ts";
import type { Store } from "../store.ts";
import type { VersionFacts } from "../version/attributes.ts";
import { type RunPlace, runsOf } from "../version/run-list.ts";
import type { Version } from "../version/version.ts";
import { buildRun } from "./build-run.ts";
import type { BuildOrder } from "./build-version.ts";
import { estimateGrowth } from "./growth.ts";
import { runSizesOf, runsToKeep } from "./run-policy.ts";

type StoreParts = Pick<Store, "disk" | "runFanout" | "runTask">;

const LINKS_AT_ONCE = 4;
/** The errors of a filesystem that has no hard links, and of a file that has gone. */
const CANNOT_LINK = new Set(["EPERM", "ENOTSUP", "EOPNOTSUPP", "ENOSYS", "EXDEV", "ENOENT"]);

/** Returns undefined if the whole group should be merged instead. The staging directory is then as it was. */
export async function addRun(
  store: StoreParts,
  version: Version,
  order: BuildOrder,
  control: JobControl & { mostRewrittenBytes?: number },
): Promise<VersionFacts | undefined> {
  const { disk } = store;
  const { base, changes, identity, stagingDir } = order;
  const growth = await store
    .runTask(estimateGrowth, { version: version.shared, changes, groups: identity.groups }, control)
    .catch((error) => {
      if (!(error instanceof DamageError || isReadFault(error))) throw error;
    });
  if (!growth) return undefined;
  const keptRuns = runsToKeep(runSizesOf(version.facts), growth.bytes, store.runFanout, control.mostRewrittenBytes);
  if (keptRuns === 0 || !base) return undefined;
  try {
    const facts = await store.runTask(buildRun, { ...order, base, keptRuns, growth }, control);
    if (await linkRuns(disk, runsOf(facts).slice(1), base.dir, stagingDir)) return facts;
  } catch (error) {
    if (!(error instanceof DamageError)) throw error;
  }
  // The links have to go before those names are written again, or the current version's files would be overwritten.
  for (const name of await disk.list(stagingDir))
    if (name === ATTRIBUTES || isRunFileName(name)) await disk.remove(`${stagingDir}/${name}`);
  return undefined;
}

/** Returns false if some file cannot be linked. Others may have been. */
export async function linkRuns(disk: Disk, runs: readonly RunPlace[], from: string, to: string): Promise<boolean> {
  try {
    await mapBounded(runs.flatMap(runFileNames), LINKS_AT_ONCE, (name) =>
      disk.link(`${from}/${name}`, `${to}/${name}`),
    );
    return true;
  } catch (error) {
    if (error instanceof DiskError && CANNOT_LINK.has(error.code)) return false;
    throw error;
  }
}
