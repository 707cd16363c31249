/**
 * The heavy half of a merge: it streams the old version and the hot needles into a new version of one run, in a staging directory. The
 * inputs are passed over twice, first to plan the layout and then to copy the needles. Overwritten, deleted and expired needles
 * are left out. Every copied needle is checked, and one that is damaged is reported and treated as the `LossPolicy` says.
 * Nothing outside the staging and scratch directories is changed, so a build that fails loses nothing.
 */

import type { Pace } from "../concurrency/pace.ts";
import type { Task } from "../concurrency/task.ts";
import { DamageError } from "../errors.ts";
import type { AddressId, Key } from "../needle/address.ts";
import type { Stamp } from "../needle/stamp.ts";
import { isExpired } from "../needle/summary.ts";
import { splitByBytes } from "../sort/merge-sorted.ts";
import { type SpillPlace, writeSpill } from "../sort/spill.ts";
import { MOST_COUNTED_BUCKETS, RowSums, rowOf } from "../usage/usage-rows.ts";
import type { Attributes, VersionFacts } from "../version/attributes.ts";
import { COPY_BATCH_BYTES, Inputs, type InputsOrder, type Source } from "./inputs.ts";
import { planLayout } from "./layout.ts";
import { type PlacedNeedle, RunWriter } from "./run-writer.ts";

const MOST_NAMED_LOSSES = 1000;

/**
 * What a merge does about needles that cannot be read. "carry" copies them into the new version, still damaged. "drop" leaves
 * them out and forgets the gaps, which accepts the loss. "refuse" carries damaged needles too, but fails rather than record a
 * new gap or pass over a file that is gone, because that file may yet be restored.
 */
export type LossPolicy = "carry" | "refuse" | "drop";

export interface BuildOrder extends InputsOrder {
  cut: Stamp;
  /** Needles that have expired by this time are left out. */
  nowMs: number;
  stagingDir: string;
  onLoss: LossPolicy;
  /** Whether the version records what each bucket holds, which format 1 does not allow. */
  countsUsage: boolean;
}

/** A needle that cannot be read. `id` is undefined if its name is lost too. */
export interface Loss {
  key: Key;
  stamp: Stamp;
  id?: AddressId;
}

export interface BuildResult {
  facts: VersionFacts;
  /** The first 1,000 of the unreadable needles, whether they were carried or dropped. */
  losses: Loss[];
  /** A scratch file that lists all the unreadable needles. */
  allLosses: SpillPlace;
  /** How many of the unreadable needles were in files that are missing or cut short. */
  absent: number;
}

export const buildVersion: Task<BuildOrder, BuildResult> = {
  name: "buildVersion",
  run: (environment, order) => Inputs.use(environment, order, (inputs) => build(inputs, order, environment.pace)),
};

async function build(inputs: Inputs, order: BuildOrder, pace: Pace): Promise<BuildResult> {
  const { identity, group, cut, stagingDir: dir, scratchDir, onLoss } = order;
  if (onLoss === "refuse" ? inputs.base?.hasNewGap : onLoss === "carry" && inputs.base?.hasUnrecordableGap) {
    throw new DamageError(`The index of group ${group} cannot be rebuilt in full from ${order.base?.dir}.`);
  }
  const planned = onLoss === "drop" ? readable(readSurvivors(inputs, order, pace)) : survivors(inputs, order);
  const layout = await planLayout(planned, identity.chunks, cut, pace);
  const gaps = onLoss === "drop" ? [] : (inputs.base?.gaps ?? []);
  const writer = new RunWriter(inputs.scratch, { dir, prefix: "", group, groups: identity.groups, cut, gaps, layout });

  const losses: Loss[] = [];
  let absent = 0;
  const usage = order.countsUsage ? new RowSums(MOST_COUNTED_BUCKETS) : undefined;
  const withUsage = (own: Attributes): Attributes =>
    usage ? { ...own, facts: { ...own.facts, hasUsage: true }, usage: usage.toUsage(0) } : own;
  async function* copyNeedles(): AsyncGenerator<Loss[]> {
    for await (const needles of readSurvivors(inputs, order, pace)) {
      const lost: Loss[] = [];
      for (const needle of needles) {
        if (needle.intact) continue;
        if (needle.isAbsent) absent++;
        needle.summary ??= await inputs.nameOf(needle.listed);
        lost.push({ key: needle.listed.key, stamp: needle.listed.stamp, id: needle.summary?.id });
      }
      const kept = onLoss === "drop" ? needles.filter((needle) => needle.intact) : needles;
      for (const { summary } of kept) usage?.add(summary && rowOf(summary), 1);
      await writer.add(kept);
      losses.push(...lost.slice(0, MOST_NAMED_LOSSES - losses.length));
      yield lost;
    }
  }
  try {
    const allLosses = await writeSpill(inputs.scratch.disk, `${scratchDir}/losses`, copyNeedles());
    return { facts: await writer.finish(pace, withUsage), losses, allLosses, absent };
  } finally {
    await writer.close();
  }
}

async function* survivors(inputs: Inputs, { nowMs }: BuildOrder): AsyncGenerator<Source[]> {
  for await (const sources of inputs.latest()) yield sources.filter((source) => !isExpired(source, nowMs));
}

async function* readSurvivors(inputs: Inputs, order: BuildOrder, pace: Pace): AsyncGenerator<PlacedNeedle[]> {
  for await (const sources of survivors(inputs, order)) {
    for (const batch of splitByBytes(sources, COPY_BATCH_BYTES)) {
      yield await inputs.read(batch);
      await pace(batch.reduce((bytes, source) => bytes + source.needleBytes, 0));
    }
  }
}

async function* readable(batches: AsyncIterable<PlacedNeedle[]>): AsyncGenerator<Source[]> {
  for await (const needles of batches) yield needles.filter((needle) => needle.intact).map((needle) => needle.listed);
}
