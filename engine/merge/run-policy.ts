/**
 * Decides how many of a version's runs a background merge rewrites. A run is rewritten, with all newer ones, once those together
 * are `fanout - 1` times its size. Runs of about one size are thus merged when there are `fanout` of them, and a byte is rewritten
 * once each time that its run grows by that factor.
 */
import { dataBytesOf, type VersionFacts } from "../version/attributes.ts";

export const RUN_FANOUT = 8;
/** Each run costs a lookup in RAM for every read, and open files. */
export const MOST_RUNS = 24;
/** A run that would lie beneath a new one of this many times its size joins it, or such stragglers would pile up. */
const STRAGGLER_RATIO = 2;

/** How many of the oldest runs stay as they are when `hotBytes` are merged in. 0 means that the whole group is rewritten. */
export function runsToKeep(facts: VersionFacts, hotBytes: number, fanout: number): number {
  return keptAmong((facts.runs ?? [facts]).map(dataBytesOf), hotBytes, fanout);
}

/** Like `runsToKeep`, for runs with those sizes, newest first. */
export function keptAmong(sizes: readonly number[], hotBytes: number, fanout: number): number {
  let newerBytes = hotBytes;
  // For each run, how many times its size the newer runs and the hot needles are.
  const ratios = sizes.map((bytes) => {
    newerBytes += bytes;
    return (newerBytes - bytes) / Math.max(bytes, 1);
  });
  let oldestRewritten = ratios.findLastIndex((ratio) => ratio >= fanout - 1);
  if (oldestRewritten < 0 && sizes.length >= MOST_RUNS) oldestRewritten = ratios.lastIndexOf(Math.max(...ratios));
  while (oldestRewritten >= 0 && ratios[oldestRewritten + 1] >= STRAGGLER_RATIO) oldestRewritten++;
  return sizes.length - oldestRewritten - 1;
}
