import type { Pace } from "../concurrency/pace.ts";
import type { Task } from "../concurrency/task.ts";
import { DamageError } from "../errors.ts";
import type { AddressId, Key } from "../needle/address.ts";
import type { Stamp } from "../needle/stamp.ts";
import { isExpired } from "../needle/summary.ts";
import { splitByBytes } from "../sort/merge-sorted.ts";
import { type SpillPlace, writeSpill } from "../sort/spill.ts";
import type { VersionFacts } from "../version/attributes.ts";
import { COPY_BATCH_BYTES, Inputs, type InputsOrder, type Source } from "./inputs.ts";
import { planLayout } from "./layout.ts";
import { type PlacedNeedle, VersionWriter } from "./version-writer.ts";

const MOST_NAMED_LOSSES = 1000;

/**
 * What to do about needles that cannot be read. "refuse" carries damaged ones too, but gives up rather than record a gap or
 * pass over a file that is gone, since the file may yet be put back.
 */
export type LossPolicy = "carry" | "refuse" | "drop";

export interface BuildOrder extends InputsOrder {
  cut: Stamp;
  /** What has expired by this time is left out. */
  nowMs: number;
  stagingDir: string;
  onLoss: LossPolicy;
}

/** A needle that cannot be read. Where the name is lost too, only the key is left. */
export interface Loss {
  key: Key;
  stamp: Stamp;
  id?: AddressId;
}

export interface BuildResult {
  facts: VersionFacts;
  /** The first of those that were carried or dropped. */
  losses: Loss[];
  allLosses: SpillPlace;
  /** How many of them lay in files that are missing or cut short. */
  absent: number;
}

/** The heavy half of a merge: streams the old version and the changes into a new version, in bounded memory. */
export const buildVersion: Task<BuildOrder, BuildResult> = {
  name: "buildVersion",
  run: (environment, order) => Inputs.use(environment, order, (inputs) => build(inputs, order, environment.pace)),
};

async function build(inputs: Inputs, order: BuildOrder, pace: Pace): Promise<BuildResult> {
  const { identity, group, cut, stagingDir: dir, scratchDir, onLoss } = order;
  const isAllGone = inputs.base?.missingChunks.size === identity.chunks;
  if (inputs.base?.hasNewGap && (onLoss === "refuse" || (onLoss === "carry" && isAllGone))) {
    throw new DamageError(`The index of group ${group} cannot be rebuilt in full from ${order.base?.dir}.`);
  }
  const planned = onLoss === "drop" ? readable(readSurvivors(inputs, order, pace)) : survivors(inputs, order);
  const layout = await planLayout(planned, identity.chunks, cut, pace);
  const gaps = onLoss === "drop" ? [] : (inputs.base?.gaps ?? []);
  const writer = new VersionWriter(inputs.scratch, { dir, group, groups: identity.groups, cut, gaps, layout });

  const losses: Loss[] = [];
  let absent = 0;
  async function* copyNeedles(): AsyncGenerator<Loss[]> {
    for await (const needles of readSurvivors(inputs, order, pace)) {
      const lost: Loss[] = [];
      for (const needle of needles) {
        if (needle.intact) continue;
        if (needle.isAbsent) absent++;
        needle.summary ??= await inputs.nameOf(needle.listed);
        lost.push({ key: needle.listed.key, stamp: needle.listed.stamp, id: needle.summary?.id });
      }
      await writer.add(onLoss === "drop" ? needles.filter((needle) => needle.intact) : needles);
      losses.push(...lost.slice(0, MOST_NAMED_LOSSES - losses.length));
      yield lost;
    }
  }
  try {
    const allLosses = await writeSpill(inputs.scratch.disk, `${scratchDir}/losses`, copyNeedles());
    return { facts: await writer.finish(pace), losses, allLosses, absent };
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
