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

/** The sizes of the version's runs, newest first. */
export function runSizesOf(facts: VersionFacts | undefined): number[] {
  return facts ? (facts.runs ?? [facts]).map(dataBytesOf) : [];
}

/**
 * How many of the oldest runs stay as they are when `hotBytes` are merged into runs of those sizes. 0 means that the whole group is
 * rewritten. No more than `mostRewrittenBytes` are rewritten, unless that would leave too many runs.
 */
export function runsToKeep(
  sizes: readonly number[],
  hotBytes: number,
  fanout: number,
  mostRewrittenBytes = Number.POSITIVE_INFINITY,
): number {
  const kept = keptAmong(sizes, hotBytes, fanout);
  if (rewrittenBytesOf(sizes, kept) <= mostRewrittenBytes) return kept;
  const newest = sizes.filter((_, at) => rewrittenBytesOf(sizes, sizes.length - at - 1) <= mostRewrittenBytes);
  const keptForNow = sizes.length - newest.length + keptAmong(newest, hotBytes, fanout);
  return keptForNow < MOST_RUNS ? keptForNow : kept;
}

export function rewrittenBytesOf(sizes: readonly number[], keptRuns: number): number {
  return sizes.slice(0, sizes.length - keptRuns).reduce((sum, bytes) => sum + bytes, 0);
}

function keptAmong(sizes: readonly number[], hotBytes: number, fanout: number): number {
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
