import type { Pace } from "../concurrency/pace.ts";
import { settleAll } from "../concurrency/settle.ts";
import type { DiskFile } from "../disk/disk.ts";
import { withFileHeader } from "../disk/file-header.ts";
import { DamageError } from "../errors.ts";
import {
  ATTRIBUTES,
  BLOOM,
  chunkName,
  FILENAMES,
  LAYER_INDEX,
  NEEDLE_INDEX,
  NEEDLE_LIST,
  versionFileNames,
} from "../file-names.ts";
import { chunkOf, prefixOf } from "../needle/address.ts";
import type { CarriedNeedle } from "../needle/carry.ts";
import type { Stamp } from "../needle/stamp.ts";
import type { NamedSummary } from "../needle/summary.ts";
import { ExternalSort, type Scratch } from "../sort/external-sort.ts";
import { encodeAttributes, type FileHashes, type VersionFacts } from "../version/attributes.ts";
import { chunkHeaderOf, type Gap } from "../version/chunk.ts";
import { ChunkWriter } from "../version/chunk-writer.ts";
import { FilenamesWriter } from "../version/filenames.ts";
import { HashedWriter } from "../version/hashed-file.ts";
import { KeyFilter } from "../version/key-filter.ts";
import { LayeredIndexBuilder } from "../version/layered-index.ts";
import { encodeListed, type ListedNeedle } from "../version/needle-list.ts";
import type { Layout } from "./layout.ts";

export interface VersionTarget {
  dir: string;
  group: number;
  groups: number;
  cut: Stamp;
  gaps: Gap[];
  layout: Layout;
}

/** A needle for the new version. It lacks a summary only if its name is lost. */
export interface PlacedNeedle extends CarriedNeedle {
  listed: ListedNeedle;
}

/** Writes all the files of a version from its needles, in key order. Nothing in them depends on the host or the time. */
export class VersionWriter {
  readonly #scratch: Scratch;
  readonly #target: VersionTarget;
  readonly #index: LayeredIndexBuilder;
  readonly #filter: KeyFilter;
  readonly #names: ExternalSort<NamedSummary>;
  readonly #files: DiskFile[] = [];
  readonly #hashes = new Map<string, FileHashes>();
  readonly #spareBlocks: Buffer[] = [];
  #list?: HashedWriter;
  #chunk?: ChunkWriter;
  #added = 0;
  #damaged = 0;
  #unnamed = 0;

  constructor(scratch: Scratch, target: VersionTarget) {
    this.#scratch = scratch;
    this.#target = target;
    this.#index = new LayeredIndexBuilder(target.layout.needles, target.layout.sizeCode);
    this.#filter = KeyFilter.sizedFor(target.layout.needles);
    this.#names = new ExternalSort(scratch, "names", (named) => named.id);
  }

  async add(needles: readonly PlacedNeedle[]): Promise<void> {
    const { alignment, chunkBytes } = this.#target.layout;
    const list = await this.#needleList();
    const names: NamedSummary[] = [];
    this.#added += needles.length;
    if (this.#added > this.#target.layout.needles) throw changedUnderfoot();
    for (const { listed, bytes, intact, summary } of needles) {
      const prefix = prefixOf(listed.key);
      const number = chunkOf(prefix, chunkBytes.length);
      const chunk = this.#chunk?.header.chunk === number ? this.#chunk : await this.#advanceTo(number);
      list.add(encodeListed(listed, chunk.file.sizeBytes));
      this.#index.add(prefix, chunk.add(bytes) / alignment);
      this.#filter.add(listed.key);
      if (!intact) this.#damaged++;
      if (summary) names.push(summary);
      else this.#unnamed++;
    }
    await this.#chunk?.file.drain();
    await list.drain();
    await this.#names.add(names);
  }

  /** When it returns, every file and its directory entry are synced. */
  async finish(pace: Pace): Promise<VersionFacts> {
    const { dir, group, cut, gaps, layout } = this.#target;
    const { needles, alignment, chunkBytes, firstExpiryMs, expiries } = layout;
    if (this.#added !== needles) throw changedUnderfoot();
    await this.#advanceTo(chunkBytes.length - 1);
    await this.#finishChunk();
    this.#hashes.set(NEEDLE_LIST, await (await this.#needleList()).finish());
    const { layerIndex, needleIndex } = this.#index.finish();
    await this.#writeWhole(NEEDLE_INDEX, needleIndex);
    await this.#writeWhole(LAYER_INDEX, layerIndex);
    await this.#writeWhole(BLOOM, this.#filter.bytes);
    const digest = await this.#writeFilenames(pace);

    const counts = { needles, damagedNeedles: this.#damaged, unnamedNeedles: this.#unnamed };
    const facts = { group, digest, cut, ...counts, alignment, chunkBytes, gaps, firstExpiryMs, expiries };
    const names = versionFileNames(chunkBytes.length);
    const files = Object.fromEntries(names.map((name) => [name, this.#hashes.get(name) as FileHashes]));
    await this.#writeWhole(ATTRIBUTES, encodeAttributes({ facts, files }));
    // Side by side, so that they share the filesystem's journal commits.
    await settleAll(this.#files.map((file) => file.sync()));
    await this.#scratch.disk.syncDirectory(dir);
    return facts;
  }

  async close(): Promise<void> {
    await this.#names.close();
    await settleAll(this.#files.splice(0).map((file) => file.close()));
  }

  async #create(name: string): Promise<HashedWriter> {
    const file = await this.#scratch.disk.open(`${this.#target.dir}/${name}`, "create");
    this.#files.push(file);
    return new HashedWriter(file, this.#spareBlocks);
  }

  async #needleList(): Promise<HashedWriter> {
    if (!this.#list) {
      this.#list = await this.#create(NEEDLE_LIST);
      this.#list.add(withFileHeader("needle_list"));
    }
    return this.#list;
  }

  /** Also writes the empty chunks on the way. */
  async #advanceTo(number: number): Promise<ChunkWriter> {
    while (!this.#chunk || this.#chunk.header.chunk < number) {
      await this.#finishChunk();
      const chunk: number = (this.#chunk?.header.chunk ?? -1) + 1;
      const header = chunkHeaderOf({ ...this.#target, ...this.#target.layout }, chunk);
      this.#chunk = new ChunkWriter(await this.#create(chunkName(chunk)), header);
    }
    return this.#chunk;
  }

  async #finishChunk(): Promise<void> {
    if (!this.#chunk) return;
    if (!this.#chunk.isFull) throw changedUnderfoot();
    this.#hashes.set(chunkName(this.#chunk.header.chunk), await this.#chunk.file.finish());
  }

  async #writeWhole(name: string, bytes: Buffer): Promise<void> {
    const writer = await this.#create(name);
    for (let at = 0; at < bytes.length; at += 1024 * 1024) {
      writer.add(bytes.subarray(at, at + 1024 * 1024));
      await writer.drain();
    }
    this.#hashes.set(name, await writer.finish());
  }

  /** Returns the version's digest: the SHA-1 over each id, a NUL and its stamp in hex, in the ids' order. */
  async #writeFilenames(pace: Pace): Promise<string> {
    const writer = await this.#create(FILENAMES);
    const filenames = new FilenamesWriter(writer, this.#target.cut);
    const digest = new Bun.CryptoHasher("sha1");
    let seen = 0;
    for await (const names of this.#names.sorted()) {
      for (const named of names) filenames.add(named);
      digest.update(Buffer.from(names.map(({ id, stamp }) => `${id}\0${stamp}`).join(""), "latin1"));
      await writer.drain();
      if (++seen % 16 === 0) await pace(0);
    }
    filenames.finish(this.#unnamed);
    this.#hashes.set(FILENAMES, await writer.finish());
    return digest.digest("hex");
  }
}

function changedUnderfoot(): DamageError {
  return new DamageError("The merge's input read differently the second time. Check the disk.");
}
