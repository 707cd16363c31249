import { mapBounded } from "../concurrency/settle.ts";
import type { Task, TaskEnvironment } from "../concurrency/task.ts";
import { BadSectors } from "../disk/bad-sectors.ts";
import type { ByteSource } from "../disk/disk.ts";
import { FileCache } from "../disk/file-cache.ts";
import { DamageError } from "../errors.ts";
import { volumePath } from "../file-names.ts";
import type { HotEntry } from "../hot/index-records.ts";
import type { Identity } from "../identity.ts";
import { type AddressId, type Key, keyOf } from "../needle/address.ts";
import { carryNeedle } from "../needle/carry.ts";
import type { Stamp } from "../needle/stamp.ts";
import { isExpired, isTombstone, summaryOf } from "../needle/summary.ts";
import { ExternalSort, type Scratch } from "../sort/external-sort.ts";
import { type Batches, mergeSorted, splitByBytes } from "../sort/merge-sorted.ts";
import { Spill } from "../sort/spill.ts";
import type { VersionFacts } from "../version/attributes.ts";
import type { ListedNeedle } from "../version/needle-list.ts";
import { planLayout } from "./layout.ts";
import type { VersionPlace } from "./names-by-key.ts";
import { StoredVersion } from "./stored-version.ts";
import { type PlacedNeedle, VersionWriter } from "./version-writer.ts";

const COPY_BATCH_BYTES = 2 * 1024 * 1024;
const PARALLEL_READS = 16;
const OPEN_FILES = 128;
const MOST_NAMED_LOSSES = 1000;

/** What to do about needles that cannot be read. "refuse" carries them too, but gives up rather than record a gap. */
export type LossPolicy = "carry" | "refuse" | "drop";

export interface BuildOrder {
  dataDir: string;
  identity: Identity;
  group: number;
  cut: Stamp;
  /** What has expired by this time is left out. */
  nowMs: number;
  base?: VersionPlace;
  /** A spill of the hot entries up to the cut. */
  changes: { path: string; endBytes: number };
  stagingDir: string;
  scratchDir: string;
  runBytes: number;
  onLoss: LossPolicy;
}

/** A needle that cannot be read. Where the name is lost too, only the key is left. */
export interface Loss {
  key: Key;
  id?: AddressId;
}

export interface BuildResult {
  facts: VersionFacts;
  /** The first of those that were carried or dropped. */
  losses: Loss[];
}

type Change = HotEntry & { key: Key };
type Source = ListedNeedle | Change;

function isChange(source: Source): source is Change {
  return "volume" in source;
}

/** The heavy half of a merge: streams the old version and the changes into a new version, in bounded memory. */
export const buildVersion: Task<BuildOrder, BuildResult> = {
  name: "buildVersion",
  async run(environment, order) {
    const build = new Build(environment, order);
    try {
      return await build.run();
    } finally {
      await build.close();
    }
  },
};

class Build {
  readonly #environment: TaskEnvironment;
  readonly #order: BuildOrder;
  readonly #scratch: Scratch;
  readonly #files: FileCache;
  readonly #badSectors = new BadSectors();
  readonly #volumes = new Map<number, ByteSource>();
  readonly #changes: ExternalSort<Change>;
  #base?: StoredVersion;
  #writer?: VersionWriter;

  constructor(environment: TaskEnvironment, order: BuildOrder) {
    this.#environment = environment;
    this.#order = order;
    this.#scratch = { disk: environment.disk, dir: order.scratchDir, runBytes: order.runBytes };
    this.#files = new FileCache(environment.disk, OPEN_FILES);
    this.#changes = new ExternalSort(this.#scratch, "changes-by-key", (change) => change.key);
  }

  async run(): Promise<BuildResult> {
    const { identity, group, cut, stagingDir, onLoss } = this.#order;
    const { pace } = this.#environment;
    await this.#sortChanges();
    await this.#openBase();

    const planned = onLoss === "drop" ? this.#readableSurvivors() : this.#survivors();
    const layout = await planLayout(planned, identity.chunks, cut, pace);
    const gaps = onLoss === "drop" ? [] : (this.#base?.gaps ?? []);
    this.#writer = new VersionWriter(this.#scratch, {
      dir: stagingDir,
      group,
      groups: identity.groups,
      cut,
      gaps,
      layout,
    });

    const losses: Loss[] = [];
    for await (const needles of this.#readSurvivors()) {
      for (const needle of needles) {
        if (needle.intact) continue;
        needle.summary ??= await this.#nameOf(needle.listed);
        if (losses.length < MOST_NAMED_LOSSES) losses.push({ key: needle.listed.key, id: needle.summary?.id });
      }
      await this.#writer.add(onLoss === "drop" ? needles.filter((needle) => needle.intact) : needles);
    }
    return { facts: await this.#writer.finish(pace), losses };
  }

  async close(): Promise<void> {
    await this.#writer?.close();
    await this.#base?.close();
    await this.#changes.close();
    await this.#files.close();
  }

  async #sortChanges(): Promise<void> {
    const { path, endBytes } = this.#order.changes;
    const spill = await Spill.open<HotEntry>(this.#environment.disk, path, endBytes);
    try {
      for await (const entries of spill.read()) {
        await this.#changes.add(entries.map((entry) => Object.assign(entry, { key: keyOf(entry.id) })));
      }
    } finally {
      await spill.close();
    }
  }

  async #openBase(): Promise<void> {
    const { base, group, identity, onLoss } = this.#order;
    if (!base) return;
    const { pace } = this.#environment;
    const shared = { scratch: this.#scratch, files: this.#files, badSectors: this.#badSectors, pace };
    this.#base = await StoredVersion.open({ ...shared, group, chunks: identity.chunks }, base);
    if (onLoss === "refuse" && this.#base.hasNewGap) {
      throw new DamageError(`The index of group ${group} cannot be rebuilt in full from ${base.dir}.`);
    }
  }

  /** The latest needle of each key, but for the deleted and the expired. */
  async *#survivors(): AsyncGenerator<Source[]> {
    const streams: Batches<Source>[] = [this.#changes.sorted()];
    if (this.#base) streams.push(this.#base.needles());
    for await (const sources of mergeSorted(streams, (source) => source.key)) {
      yield sources.filter(
        (source) => !(isChange(source) && isTombstone(source)) && !isExpired(source, this.#order.nowMs),
      );
    }
  }

  async *#readableSurvivors(): AsyncGenerator<ListedNeedle[]> {
    for await (const needles of this.#readSurvivors())
      yield needles.filter((needle) => needle.intact).map((needle) => needle.listed);
  }

  async *#readSurvivors(): AsyncGenerator<PlacedNeedle[]> {
    for await (const sources of this.#survivors()) {
      for (const batch of splitByBytes(sources, COPY_BATCH_BYTES)) {
        // Hot needles lie scattered, so they are read side by side. Those of the old version lie in order.
        const hot = await mapBounded(batch.filter(isChange), PARALLEL_READS, (change) => this.#readHot(change));
        const needles: PlacedNeedle[] = [];
        let nextHot = 0;
        let bytes = 0;
        for (const listed of batch) {
          const read = isChange(listed) ? hot[nextHot++] : await (this.#base as StoredVersion).read(listed);
          const { bytes: carried, intact, summary } = carryNeedle(read, listed);
          needles.push({ listed, bytes: carried, intact, summary });
          bytes += listed.needleBytes;
        }
        yield needles;
        await this.#environment.pace(bytes);
      }
    }
  }

  #readHot({ volume, offsetBytes, needleBytes }: Change): Promise<Buffer> {
    let source = this.#volumes.get(volume);
    if (!source) {
      const { dataDir, group, identity } = this.#order;
      const path = volumePath(dataDir, group % identity.lanes, volume);
      source = this.#badSectors.tolerate(this.#files.file(path), path);
      this.#volumes.set(volume, source);
    }
    return source.read(offsetBytes, needleBytes);
  }

  async #nameOf(source: Source): Promise<PlacedNeedle["summary"]> {
    const named = isChange(source) ? source : await this.#base?.names.find(source.key);
    return named && summaryOf(named);
  }
}
