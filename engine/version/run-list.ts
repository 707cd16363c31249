/**
 * A version is a short list of immutable runs, and the newest run that has an address decides it. The oldest run has the store's
 * number of chunks, and plain file names. Each upper run has one chunk, and file names that start with the cut beneath it and its
 * own. Those names form a chain, so the list can be read from the directory if `attributes` is lost, and a missing run shows.
 *
 * Only the oldest run holds stubs, damaged needles and gaps. Only upper runs hold tombstones.
 */
import type { Disk } from "../disk/disk.ts";
import { DamageError, keepDamage } from "../errors.ts";
import { chunkName, parseRunPrefix, runPrefix } from "../file-names.ts";
import { higher, type Stamp } from "../needle/stamp.ts";
import type { RunFacts, VersionFacts } from "./attributes.ts";
import { readChunkHeader } from "./chunk.ts";

/** Which files of a version's directory are one run's. */
export interface RunPlace {
  /** What its file names start with. It is empty for the oldest run. */
  prefix: string;
  cut: Stamp;
  chunks: number;
}

export interface DescribedRun extends RunPlace {
  facts: RunFacts;
}

/** The version's runs, newest first. */
export function runsOf(version: VersionFacts): DescribedRun[] {
  return (version.runs ?? [version]).map((facts, at, all) => ({
    prefix: at + 1 < all.length ? runPrefix(all[at + 1].cut, facts.cut) : "",
    cut: facts.cut,
    chunks: facts.chunkBytes.length,
    facts,
  }));
}

/**
 * The runs in a directory whose `attributes` cannot be read, newest first. A run of which no file is left is listed too, if its
 * neighbours show that it was there. `knownCut` is the version's cut, if another file has recorded it.
 */
export async function findRuns(disk: Disk, dir: string, chunks: number, knownCut?: Stamp): Promise<RunPlace[]> {
  const named = (await disk.list(dir)).flatMap((name) => parseRunPrefix(name) ?? []);
  const cuts = [...new Set(named.flatMap(({ below, cut }) => [below, cut]))].sort();
  const oldestCut = (await cutInChunks(disk, dir, chunks)) ?? cuts.at(0) ?? knownCut;
  if (oldestCut === undefined) return [];
  const runs: RunPlace[] = [];
  for (let cut = higher(cuts.at(-1) ?? oldestCut, oldestCut); cut > oldestCut; ) {
    // A backup may have brought back runs that were merged into this one. The run that reaches furthest down is the real one.
    const belows = named.flatMap((run) => (run.cut === cut && run.below < cut ? [run.below] : [])).sort();
    const below = belows.at(0) ?? higher(cuts.findLast((other) => other < cut) ?? oldestCut, oldestCut);
    runs.push({ prefix: runPrefix(below, cut), cut, chunks: 1 });
    cut = below;
  }
  return [...runs, { prefix: "", cut: oldestCut, chunks }];
}

async function cutInChunks(disk: Disk, dir: string, chunks: number): Promise<Stamp | undefined> {
  let cut: Stamp | undefined;
  for (let chunk = 0; chunk < chunks; chunk++) {
    const header = await readChunkHeader(disk, `${dir}/${chunkName(chunk)}`).catch(keepDamage);
    if (!(header instanceof DamageError) && header.cut > (cut ?? "")) cut = header.cut;
  }
  return cut;
}
