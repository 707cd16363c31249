/**
 * Presents a merge's inputs as one stream in key order. If several inputs have the same key, a replacement copy wins over a hot
 * needle, and a hot needle wins over the old version's. A merge that leaves one run drops each tombstone with its key.
 * That is safe because a version is complete up to its cut, so an older needle that it lacks is dead.
 */

import type { Pace } from "../concurrency/pace.ts";
import { mapBounded } from "../concurrency/settle.ts";
import type { TaskEnvironment } from "../concurrency/task.ts";
import { BadSectors } from "../disk/bad-sectors.ts";
import { BufferPool } from "../disk/buffer-pool.ts";
import type { ByteSource } from "../disk/disk.ts";
import { type CachedFile, FileCache } from "../disk/file-cache.ts";
import { keepFailure } from "../errors.ts";
import { volumePath } from "../file-names.ts";
import { entryIn, factsIn, idIn, stampIn } from "../hot/index-records.ts";
import type { Identity } from "../identity.ts";
import { type AddressId, type Key, keyOf } from "../needle/address.ts";
import { carryNeedle } from "../needle/carry.ts";
import { type NamedSummary, summaryOf } from "../needle/summary.ts";
import { ExternalSort, type Scratch } from "../sort/external-sort.ts";
import { type Batches, mergeSorted } from "../sort/merge-sorted.ts";
import { endOf, type RecordBuffer, valueAtOf } from "../sort/records.ts";
import { readBlocks, type SpillPlace } from "../sort/spill.ts";
import { DELETED_MS, type ListedNeedle, listedExpiryOf } from "../version/needle-list.ts";
import type { PlacedNeedle } from "./run-writer.ts";
import { StoredVersion, type VersionPlace } from "./stored-version.ts";
import { type Stretch, stretchesOf } from "./stretches.ts";

export const COPY_BATCH_BYTES = 2 * 1024 * 1024;

const PARALLEL_READS = 16;
const PROBED_STRETCHES = 128;
const OPEN_FILES = 128;
const rooms = new BufferPool(2 * COPY_BATCH_BYTES, 1);

/** Needles in a scratch file. */
export interface Copies {
  entries: SpillPlace;
  path: string;
}

/** Where a group's needles are on this host. */
export interface InputsOrder {
  dataDir: string;
  identity: Identity;
  group: number;
  base?: VersionPlace;
  /** How many of the base's oldest runs to leave out. */
  keptRuns?: number;
  /** A scratch file of the hot entries to merge. */
  changes: SpillPlace;
  /** Replacements for the needles with the same keys, such as stubs or valid copies from other replicas. Earlier ones win. */
  copies?: readonly Copies[];
  scratchDir: string;
  runBytes: number;
}

interface OpenVolume {
  file: CachedFile;
  tolerant: ByteSource;
}

/** A hot needle or a replacement copy. Its whole entry is the record at `record` of `records`. */
interface Change extends ListedNeedle {
  id: AddressId;
  volume: number;
  records: Buffer;
  record: number;
}

export type Source = ListedNeedle | Change;

/** Adds a record for each of the block's entries, with the needle's key and the entry's whole record as its value. */
function addByKey(sorted: RecordBuffer, block: Buffer): void {
  for (let record = 0; record < block.length; record = endOf(block, record)) {
    const valueAt = sorted.start(keyOf(idIn(block, record)), endOf(block, record) - record);
    block.copy(sorted.bytes, valueAt, record, endOf(block, record));
  }
}

/** Decodes a record of `addByKey`. With `copyFile`, the needle lies there and not in the entry's volume. */
function changeIn(records: Buffer, sorted: number, key: Key, copyFile?: number): Change {
  const record = valueAtOf(records, sorted);
  const facts = factsIn(records, record);
  return {
    key,
    stamp: stampIn(records, record),
    needleBytes: facts.needleBytes,
    offsetBytes: facts.offsetBytes,
    expiresMs: listedExpiryOf(facts),
    id: idIn(records, record),
    volume: copyFile ?? facts.volume,
    records,
    record,
  };
}

function isChange(source: Source): source is Change {
  return "volume" in source;
}

export function isCopy(source: Source): boolean {
  return isChange(source) && source.volume < 0;
}

/** A group's old version and hot needles as one stream in key order. */
export class Inputs {
  readonly scratch: Scratch;
  base?: StoredVersion;
  readonly #order: InputsOrder;
  readonly #files: FileCache;
  readonly #badSectors: BadSectors;
  readonly #volumes = new Map<number, OpenVolume>();
  #room = rooms.take();
  readonly #sorts: { sort: ExternalSort; copyFile?: number }[] = [];

  private constructor({ disk }: TaskEnvironment, order: InputsOrder) {
    this.#order = order;
    this.scratch = { disk, dir: order.scratchDir, runBytes: order.runBytes };
    this.#files = new FileCache(disk, OPEN_FILES);
    this.#badSectors = new BadSectors(disk);
  }

  static async use<T>(
    environment: TaskEnvironment,
    order: InputsOrder,
    action: (inputs: Inputs) => Promise<T>,
  ): Promise<T> {
    const { base, group, identity, copies = [], changes } = order;
    const inputs = new Inputs(environment, order);
    try {
      // The files of replacement copies are numbered like volumes, from -1 downwards.
      for (const [at, { entries }] of copies.entries())
        await inputs.#sort(`copies-by-key-${at}`, entries, environment.pace, -1 - at);
      await inputs.#sort("changes-by-key", changes, environment.pace);
      await inputs.#prefetch(environment.pace);
      const shared = {
        scratch: inputs.scratch,
        files: inputs.#files,
        badSectors: inputs.#badSectors,
        pace: environment.pace,
      };
      inputs.base =
        base && (await StoredVersion.open({ ...shared, group, chunks: identity.chunks }, base, order.keptRuns));
      return await action(inputs);
    } finally {
      await inputs.base?.close();
      for (const { sort } of inputs.#sorts) await sort.close();
      await inputs.#files.close();
      rooms.give(inputs.#room);
    }
  }

  /** Streams the latest needle of each key, which may be a tombstone. It may be called more than once. */
  withTombstones(): Batches<Source> {
    const streams: Batches<Source>[] = this.#sorts.map(({ sort, copyFile }) =>
      sort.sorted((records, record, key) => changeIn(records, record, key, copyFile)),
    );
    if (this.base) streams.push(this.base.needles());
    return mergeSorted(streams, (source) => source.key);
  }

  /** Like `withTombstones`, but without the deleted keys. */
  async *latest(): AsyncGenerator<Source[]> {
    for await (const sources of this.withTombstones())
      yield sources.filter(({ expiresMs }) => expiresMs !== DELETED_MS);
  }

  /** Reads and checks needles that come in key order. Their bytes are lent until the next call. */
  async read(sources: readonly Source[]): Promise<PlacedNeedle[]> {
    const neededBytes = sources.reduce((bytes, source) => bytes + source.needleBytes, 0);
    if (neededBytes > this.#room.length) this.#room = Buffer.allocUnsafe(neededBytes);
    let usedBytes = 0;
    const kept = (lent: Buffer): Buffer => {
      this.#room.set(lent, usedBytes);
      usedBytes += lent.length;
      return this.#room.subarray(usedBytes - lent.length, usedBytes);
    };

    const reads = new Array<Buffer>(sources.length);
    const misses: number[] = [];
    for (const [at, source] of sources.entries()) {
      const lent = isChange(source)
        ? this.#volumeOf(source).file.readCached(source.offsetBytes, source.needleBytes)
        : (this.base as StoredVersion).read(source);
      if (lent === undefined) misses.push(at);
      else reads[at] = kept(lent instanceof Promise ? await lent : lent);
    }
    // Hot needles are scattered over the volumes, so those that are not in the page cache are read concurrently.
    await mapBounded(misses, PARALLEL_READS, async (at) => {
      const change = sources[at] as Change;
      reads[at] = await this.#volumeOf(change).tolerant.read(change.offsetBytes, change.needleBytes);
    });
    return sources.map((listed, at) => {
      const { bytes, intact, isAbsent, summary } = carryNeedle(reads[at], listed);
      return { listed, bytes, intact, isAbsent, summary };
    });
  }

  /** Finds the name of a needle whose head cannot be read. Calls must come in key order. */
  async nameOf(source: Source): Promise<NamedSummary | undefined> {
    const named = isChange(source) ? entryIn(source.records, source.record) : await this.base?.nameOf(source);
    return named && summaryOf(named);
  }

  async #sort(name: string, place: SpillPlace, pace: Pace, copyFile?: number): Promise<void> {
    const sort = new ExternalSort(this.scratch, name);
    this.#sorts.push({ sort, copyFile });
    for await (const bytes of readBlocks(this.scratch.disk, place)) {
      addByKey(sort.records, bytes);
      await sort.spillIfFull();
      await pace(0);
    }
  }

  /** Whether a sample of the needles is in the page cache. Asking the kernel for pages that it has costs it a look at each. */
  async #areCached(sample: readonly Stretch[]): Promise<boolean> {
    for (const stretch of sample) {
      const { file } = this.#volumeOf(stretch);
      // This opens the file. Whatever goes wrong here shows again when the needle is read.
      await file.read(0, 0).catch(keepFailure);
      if (!file.readCached(stretch.probeBytes, 1)) return false;
    }
    return true;
  }

  async #prefetch(pace: Pace): Promise<void> {
    const stretches = await stretchesOf(readBlocks(this.scratch.disk, this.#order.changes));
    const step = Math.ceil(stretches.length / PROBED_STRETCHES);
    if (await this.#areCached(stretches.filter((_, at) => at % step === 0))) return;
    for (const [at, stretch] of stretches.entries()) {
      const { startBytes, endBytes } = stretch;
      // Whatever goes wrong here shows again when the needle is read.
      await this.#volumeOf(stretch)
        .file.prefetch(startBytes, endBytes - startBytes)
        .catch(keepFailure);
      if (at % 64 === 63) await pace(0);
    }
  }

  #volumeOf({ volume }: { volume: number }): OpenVolume {
    let open = this.#volumes.get(volume);
    if (!open) {
      const { dataDir, group, identity, copies } = this.#order;
      const path =
        copies && volume < 0 ? copies[-1 - volume].path : volumePath(dataDir, group % identity.lanes, volume);
      const file = this.#files.file(path);
      open = { file, tolerant: this.#badSectors.tolerate(file, path) };
      this.#volumes.set(volume, open);
    }
    return open;
  }
}
