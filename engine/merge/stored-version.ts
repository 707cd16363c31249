/**
 * Reads the runs of a version on disk as one stream of needles in key order, whatever state their files are in. Of several needles
 * with one key, only the newest is in the stream, and that may be a tombstone.
 */
import { DamageError, keepDamage } from "../errors.ts";
import { NEEDLE_LIST } from "../file-names.ts";
import type { Stamp } from "../needle/stamp.ts";
import { type Batches, mergeSorted } from "../sort/merge-sorted.ts";
import { readAttributes } from "../version/attributes.ts";
import type { Gap } from "../version/chunk.ts";
import type { ListedNeedle } from "../version/needle-list.ts";
import { type DescribedRun, findRuns, type RunPlace, runsOf } from "../version/run-list.ts";
import type { KeyedSummary } from "./names-by-key.ts";
import { StoredRun, type StoredRunContext } from "./stored-run.ts";

export interface VersionPlace {
  dir: string;
  cut: Stamp;
}

export class StoredVersion {
  /** Newest first. */
  readonly #runs: { place: RunPlace; run: StoredRun }[] = [];

  /** `chunks` is the store's number of chunks. The oldest `keptRuns` are left out. */
  static async open(
    context: StoredRunContext & { chunks: number },
    { dir, cut }: VersionPlace,
    keptRuns = 0,
  ): Promise<StoredVersion> {
    const { disk } = context.scratch;
    const attributes = await readAttributes(disk, dir).catch(keepDamage);
    const isKnown = !(attributes instanceof DamageError);
    const places = isKnown ? runsOf(attributes.facts) : await findRuns(disk, dir, context.chunks, cut);
    const version = new StoredVersion();
    try {
      for (const place of places.slice(0, Math.max(0, places.length - keptRuns))) {
        const described = isKnown
          ? { gaps: (place as DescribedRun).facts.gaps, list: attributes.files[place.prefix + NEEDLE_LIST] }
          : undefined;
        version.#runs.push({ place, run: await StoredRun.open(context, { ...place, dir }, described) });
      }
      return version;
    } catch (error) {
      await version.close();
      throw error;
    }
  }

  get gaps(): Gap[] {
    return this.#runs.flatMap(({ run }) => run.gaps);
  }

  /** True if needles are lost with their names, and the version had not recorded that. */
  get hasNewGap(): boolean {
    return this.#runs.some(({ run }) => run.hasNewGap);
  }

  /**
   * Whether a new gap must not even be recorded. A needle that is lost from an upper run may have replaced an older one, which
   * would pass for current afterwards. A run of which no chunk is left is better put back from a backup.
   */
  get hasUnrecordableGap(): boolean {
    return this.#runs.some(
      ({ place, run }) => run.hasNewGap && (place.prefix !== "" || run.missingChunks.size === place.chunks),
    );
  }

  /** Streams the needles in key order. It may be called more than once. */
  needles(): Batches<ListedNeedle> {
    const streams = this.#runs.map(({ run }) => run.needles());
    return streams.length === 1 ? streams[0] : mergeSorted(streams, ({ key }) => key);
  }

  /** Like `StoredRun.read`. */
  read(needle: ListedNeedle): Buffer | Promise<Buffer> {
    return this.#runOf(needle).read(needle);
  }

  /** Finds the name of a needle whose head cannot be read. Calls must come in key order. */
  nameOf(needle: ListedNeedle): Promise<KeyedSummary | undefined> {
    return this.#runOf(needle).names.find(needle.key);
  }

  async close(): Promise<void> {
    for (const { run } of this.#runs) await run.close();
  }

  /** A run holds only needles that are stamped after the cut beneath it, and at or before its own. */
  #runOf({ stamp }: ListedNeedle): StoredRun {
    let at = this.#runs.length - 1;
    while (at > 0 && stamp > this.#runs[at].place.cut) at--;
    return this.#runs[at].run;
  }
}
