/**
 * Reads blobs from one immutable version of a group. A read asks the runs from newest to oldest. Their filters and indexes rule out
 * the wrong ones in RAM, so it still takes one disk read. A read never returns a tombstone: to it, a version is simply all
 * the needles that were live at its cut.
 */

import { Holds } from "../concurrency/holds.ts";
import { settleAll } from "../concurrency/settle.ts";
import type { Disk } from "../disk/disk.ts";
import type { FileCache } from "../disk/file-cache.ts";
import { keepDamage } from "../errors.ts";
import { BLOOM, FILENAMES, LAYER_INDEX, NEEDLE_INDEX } from "../file-names.ts";
import { type Address, type AddressId, type IdRange, type Key, keyOf, prefixOf } from "../needle/address.ts";
import { tombstoneBytesOf } from "../needle/needle.ts";
import type { ReadNeedle, Span } from "../needle/read-needle.ts";
import { isTombstone, type NamedSummary } from "../needle/summary.ts";
import type { Batches } from "../sort/merge-sorted.ts";
import type { VersionUsage } from "../usage/usage-rows.ts";
import { dataBytesOf, type StoredAttributes, type VersionFacts } from "./attributes.ts";
import { slotBytesOf } from "./chunk.ts";
import { loadRunIndex, Run, type RunIndex } from "./run.ts";
import { runsOf } from "./run-list.ts";

const LIKELY_STUB_BYTES = 768;

export interface LoadOptions {
  /** Where the files will be when they are read, if that is not where they are now. */
  servedFrom?: string;
  /** A version whose indexes need not be loaded again, as far as the two have the same runs. */
  previous?: Version;
}

/** All that a thread needs in order to read a version. Sending it to another thread does not copy the indexes. */
export interface SharedVersion {
  dir: string;
  facts: VersionFacts;
  /** Newest first. `hashes` are those of the index's files. */
  runs: { hashes: string; index: RunIndex; filenamesBytes: number }[];
}

export class Version {
  readonly shared: SharedVersion;
  readonly facts: VersionFacts;
  readonly dataBytes: number;
  /** What each bucket holds, if the version has counted that. It is not shared with other threads. */
  readonly usage?: VersionUsage;
  /** Newest first. */
  readonly #runs: Run[];
  readonly #holds = new Holds();

  constructor(files: FileCache, shared: SharedVersion, usage?: VersionUsage) {
    const { dir, facts, runs } = shared;
    this.shared = shared;
    this.facts = facts;
    this.usage = usage;
    this.dataBytes = dataBytesOf(facts);
    this.#runs = runsOf(facts).map((place, at) => new Run(files, dir, place, runs[at].filenamesBytes, runs[at].index));
  }

  /** Reads the indexes and the filters from `dir`, and no chunk. */
  static async load(
    disk: Disk,
    files: FileCache,
    dir: string,
    attributes: StoredAttributes,
    { servedFrom = dir, previous }: LoadOptions = {},
  ): Promise<Version> {
    const runs = await settleAll(
      runsOf(attributes.facts).map(async ({ prefix }) => {
        const hashes = [LAYER_INDEX, NEEDLE_INDEX, BLOOM].map((name) => attributes.files[prefix + name].sha1).join();
        const known = previous?.shared.runs.find((run) => run.hashes === hashes)?.index;
        const index = known ?? (await loadRunIndex(disk, dir, prefix, attributes.files));
        return { hashes, index, filenamesBytes: attributes.files[prefix + FILENAMES].sizeBytes };
      }),
    );
    return new Version(files, { dir: servedFrom, facts: attributes.facts, runs }, attributes.usage);
  }

  get indexBytes(): number {
    return this.#runs.reduce((sum, run) => sum + run.indexBytes, 0);
  }

  /**
   * Estimates the size of the address's live needle, which is 0 after a delete, and undefined if no run has the key. It uses only
   * RAM, so now and then it gives a neighbour's size, or takes a tiny blob for a tombstone.
   */
  likelyBytesOf({ id, key }: Pick<Address, "id" | "key">): number | undefined {
    for (const [at, run] of this.#runs.entries()) {
      const bytes = run.likelyBytesOf(key);
      if (bytes === 0) continue;
      const isUpper = at + 1 < this.#runs.length;
      return isUpper && bytes === slotBytesOf(tombstoneBytesOf(id), run.facts.alignment) ? 0 : bytes;
    }
    return undefined;
  }

  /** False only if no run has a needle for the key. It uses only RAM. */
  mayHold(key: Key): boolean {
    return this.#runs.some((run) => run.likelyBytesOf(key) > 0);
  }

  /** False only if the version has no stub for the key, live or dead. It uses only RAM. */
  mayHoldStub(key: Key): boolean {
    return this.#runs[this.#runs.length - 1].likelyBytesOf(key) > 0;
  }

  /** Guesses from RAM whether the key's needle is a stub. It misses a stub with much metadata, and may take a tiny blob for one. */
  isLikelyStub(key: Key): boolean {
    const bytes = this.facts.warm.length > 0 ? this.#runs[this.#runs.length - 1].likelyBytesOf(key) : 0;
    return bytes > 0 && bytes <= LIKELY_STUB_BYTES;
  }

  /** The file and the range of the slots that a read of the key would look through first. There is nearly always one slot. */
  placeOf(key: Key): ReturnType<Run["placeOf"]> {
    return this.#runs.map((run) => run.placeOf(key)).find((place) => place !== undefined);
  }

  /** Reads a needle. Returns undefined only if the version is known not to hold the address. */
  async read(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    this.#holds.take();
    try {
      for (const run of this.#runs) {
        const found = await run.read(address, span);
        if (found) return isTombstone(found.head.summary) ? undefined : found;
      }
      return undefined;
    } finally {
      this.#holds.release();
    }
  }

  /** Reads a needle if that needs no wait for the disk. As in `Store.readCached`, undefined does not mean absent. */
  readCached(address: Address): ReadNeedle | undefined {
    const prefix = prefixOf(address.key);
    for (const run of this.#runs) {
      const slots = run.slotsOf(address.key, prefix);
      if (slots.length === 0) continue;
      const found = slots.length === 1 ? run.readCached(address, prefix, slots[0]) : undefined;
      return found && !isTombstone(found.head.summary) ? found : undefined;
    }
    return undefined;
  }

  /** For each run, newest first, a function that lists a range of its needles, tombstones included. See `FilenamesReader.range`. */
  names(expected: number): ((range: IdRange) => Batches<NamedSummary>)[] {
    return this.#runs.map(
      ({ filenames, facts }) =>
        (range) =>
          filenames.range(range, Math.ceil((expected * facts.needles) / (this.facts.needles + 1)) + 1),
    );
  }

  /**
   * The summaries of the needles that the version has for these ids, which must be sorted. They come from `filenames`, so names
   * that are close together share a read.
   */
  async summariesOf(ids: readonly AddressId[]): Promise<NamedSummary[]> {
    const found = new Map<AddressId, NamedSummary>();
    const keys = ids.map(keyOf);
    for (const run of this.#runs) {
      const likely = ids.filter((id, at) => !found.has(id) && run.likelyBytesOf(keys[at]) > 0);
      for (const needle of await run.filenames.find(likely)) found.set(needle.id, needle);
    }
    return [...found.values()].filter((needle) => !isTombstone(needle));
  }

  /** Opens every file and keeps it open, so that reads go on while the directory is renamed. */
  async pin(): Promise<void> {
    await settleAll(this.#runs.flatMap(({ files }) => files).map((file) => file.pin().catch(keepDamage)));
  }

  /** Waits for the current readers, and closes the files. No new read may start. */
  async close(): Promise<void> {
    await this.#holds.drained();
    for (const file of this.#runs.flatMap(({ files }) => files)) await file.close();
  }
}
