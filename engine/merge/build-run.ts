/**
 * The heavy half of a merge that keeps older runs: it streams the hot needles and the newest runs into one upper run. Its cost
 * depends on those, and not on the size of the group. Tombstones and expired needles are copied too, because they still hide older
 * needles. It gives up at the first sign of damage, and leaves that to a merge of the whole group.
 */

import type { Task } from "../concurrency/task.ts";
import { sha1 } from "../disk/checksums.ts";
import { DamageError } from "../errors.ts";
import { runFileNames, runPrefix } from "../file-names.ts";
import { type Stamp, timeMsOf } from "../needle/stamp.ts";
import { isStub } from "../needle/summary.ts";
import { splitByBytes } from "../sort/merge-sorted.ts";
import { RowSums } from "../usage/usage-rows.ts";
import { type Attributes, dataBytesOf, readAttributes, type VersionFacts } from "../version/attributes.ts";
import { runsOf } from "../version/run-list.ts";
import type { Growth } from "./growth.ts";
import { COPY_BATCH_BYTES, Inputs, type InputsOrder } from "./inputs.ts";
import { planLayout } from "./layout.ts";
import { RunWriter } from "./run-writer.ts";
import type { VersionPlace } from "./stored-version.ts";

export interface RunOrder extends InputsOrder {
  base: VersionPlace;
  keptRuns: number;
  cut: Stamp;
  stagingDir: string;
  growth: Growth;
  /** Blobs that have expired by this time are no longer counted. */
  nowMs: number;
}

/** Writes the new run and the version's `attributes`. The caller adds the files of the runs that are kept. */
export const buildRun: Task<RunOrder, VersionFacts> = {
  name: "buildRun",
  run: (environment, order) =>
    Inputs.use(environment, order, async (inputs) => {
      const { disk, pace } = environment;
      const { identity, group, cut, stagingDir: dir } = order;
      const old = await readAttributes(disk, order.base.dir);
      if (inputs.base?.hasNewGap) throw new DamageError(`A run of group ${group} has lost blobs with their names.`);
      const prefix = runPrefix(runsOf(old.facts).slice(-order.keptRuns)[0].cut, cut);
      const layout = await planLayout(inputs.withTombstones(), 1, cut, pace);
      const writer = new RunWriter(inputs.scratch, {
        dir,
        prefix,
        group,
        groups: identity.groups,
        cut,
        gaps: [],
        layout,
      });
      try {
        for await (const sources of inputs.withTombstones()) {
          for (const batch of splitByBytes(sources, COPY_BATCH_BYTES)) {
            const needles = await inputs.read(batch);
            if (needles.some(({ intact, summary }) => !intact || !summary || isStub(summary)))
              throw new DamageError(`A needle of group ${group} is not fit for an upper run.`);
            await writer.add(needles);
            await pace(batch.reduce((bytes, source) => bytes + source.needleBytes, 0));
          }
        }
        return await writer.finish(pace, (own) => stack(own, old, order));
      } finally {
        await writer.close();
      }
    }),
};

/** The attributes of the version that has the new run on top of the runs that are kept. */
function stack(top: Attributes, old: Attributes, { keptRuns, growth, nowMs }: RunOrder): Attributes {
  const kept = runsOf(old.facts).slice(-keptRuns);
  const runs = [top.facts, ...kept.map(({ facts }) => facts)];
  const earliest = (times: (number | null)[]): number | null =>
    times.reduce((first, time) => (time && (!first || time < first) ? time : first), null);
  const facts: VersionFacts = {
    ...runs[runs.length - 1],
    digest: sha1(Buffer.from(runs.map(({ digest }) => digest).join(""))),
    cut: top.facts.cut,
    needles: Math.max(0, old.facts.needles + growth.needles),
    innerNeedles: Math.max(0, old.facts.innerNeedles + growth.innerNeedles),
    firstExpiryMs: earliest(runs.map(({ firstExpiryMs }) => firstExpiryMs)) ?? 0,
    expiries: runs.flatMap(({ expiries }) => expiries),
    oldestCoolableMs: earliest(runs.map(({ oldestCoolableMs }) => oldestCoolableMs)),
    runs,
  };
  for (const { needleFlags } of runs) if (needleFlags) facts.needleFlags = (facts.needleFlags ?? 0) | needleFlags;
  const before = old.facts.dead;
  const sinceMs = before?.sinceMs ?? (growth.firstOverwrite && timeMsOf(growth.firstOverwrite));
  if (sinceMs) {
    const freedBytes = Math.max(0, dataBytesOf(old.facts) + growth.bytes - dataBytesOf(facts));
    const bytes = Math.max(0, (before?.bytes ?? 0) + growth.deadBytes - freedBytes);
    facts.dead = { sinceMs, needles: (before?.needles ?? 0) + growth.deadNeedles, bytes };
  }
  const keptFiles = kept.flatMap(runFileNames).map((name) => [name, old.files[name]]);
  const usage = old.usage && RowSums.startingFrom(old.usage);
  for (const row of growth.usage) usage?.add(row, 1);
  return { facts, files: { ...top.files, ...Object.fromEntries(keptFiles) }, usage: usage?.toUsage(nowMs) };
}
