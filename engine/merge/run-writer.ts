/**
 * Writes all the files of a run from its needles, which come in key order. Nothing in the files depends on the host or on
 * its clock, so the same needles and cut give the same bytes on every replica. The `attributes` file comes last, and holds the
 * hashes of all the others. If the needles do not match the planned layout, the writer throws.
 */

import type { Pace } from "../concurrency/pace.ts";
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
  runFileNames,
} from "../file-names.ts";
import { type AddressId, chunkOf, isInner, prefixOf } from "../needle/address.ts";
import type { CarriedNeedle } from "../needle/carry.ts";
import { spellHex } from "../needle/hex.ts";
import { STAMP_BYTES, type Stamp } from "../needle/stamp.ts";
import { FORMAT_2_FLAGS } from "../needle/summary.ts";
import { ExternalSort, type Scratch } from "../sort/external-sort.ts";
import { KEY_AT, valueAtOf } from "../sort/records.ts";
import {
  type Attributes,
  encodeAttributes,
  type FileHashes,
  HASH_BLOCK_BYTES,
  type VersionFacts,
} from "../version/attributes.ts";
import { chunkHeaderOf, type Gap } from "../version/chunk.ts";
import { ChunkWriter } from "../version/chunk-writer.ts";
import { FileSetWriter, type HashedWriter } from "../version/file-set-writer.ts";
import { addName, FilenamesWriter } from "../version/filenames.ts";
import { KeyFilter } from "../version/key-filter.ts";
import { LayeredIndexBuilder } from "../version/layered-index.ts";
import { encodeListed, type ListedNeedle } from "../version/needle-list.ts";
import { WarmTally } from "../warm/stub.ts";
import type { Layout } from "./layout.ts";

export interface RunTarget {
  dir: string;
  /** What the names of the run's files start with. */
  prefix: string;
  group: number;
  groups: number;
  cut: Stamp;
  gaps: Gap[];
  layout: Layout;
}

/** A needle for the new run. It lacks a summary only if its name is lost. */
export interface PlacedNeedle extends CarriedNeedle {
  listed: ListedNeedle;
}

export class RunWriter {
  readonly #target: RunTarget;
  readonly #index: LayeredIndexBuilder;
  readonly #filter: KeyFilter;
  readonly #names: ExternalSort;
  readonly #files: FileSetWriter;
  readonly #hashes = new Map<string, FileHashes>();
  readonly #list: HashedWriter;
  readonly #warm = new WarmTally();
  #chunk: ChunkWriter;
  #added = 0;
  #damaged = 0;
  #unnamed = 0;
  #inner = 0;
  #needleFlags = 0;

  constructor(scratch: Scratch, target: RunTarget) {
    this.#target = target;
    this.#index = new LayeredIndexBuilder(target.layout.needles, target.layout.sizeCode);
    this.#filter = KeyFilter.sizedFor(target.layout.needles);
    this.#names = new ExternalSort(scratch, "names");
    this.#files = new FileSetWriter(scratch.disk, target.dir);
    this.#list = this.#create(NEEDLE_LIST);
    this.#list.add(withFileHeader("needle_list"));
    this.#chunk = this.#startChunk(0);
  }

  async add(needles: readonly PlacedNeedle[]): Promise<void> {
    const { alignment, chunkBytes } = this.#target.layout;
    this.#added += needles.length;
    if (this.#added > this.#target.layout.needles) throw changedUnderfoot();
    for (const { listed, bytes, intact, summary } of needles) {
      const prefix = prefixOf(listed.key);
      this.#advanceTo(chunkOf(prefix, chunkBytes.length));
      this.#list.add(encodeListed(listed, this.#chunk.file.sizeBytes));
      this.#index.add(prefix, this.#chunk.add(bytes) / alignment);
      this.#filter.add(listed.key);
      if (!intact) this.#damaged++;
      else if (summary) this.#warm.add(summary, bytes);
      if (summary && isInner(summary.id)) this.#inner++;
      this.#needleFlags |= (summary?.flags ?? 0) & FORMAT_2_FLAGS;
      if (summary) addName(this.#names.records, summary);
      else this.#unnamed++;
    }
    await this.#files.keepPace();
    await this.#names.spillIfFull();
  }

  /**
   * Writes the index files and `attributes`. `toVersion` adds any older runs to the attributes of this one. When it returns, every
   * file is synced.
   */
  async finish(pace: Pace, toVersion = (own: Attributes): Attributes => own): Promise<VersionFacts> {
    const { group, cut, gaps, layout, prefix } = this.#target;
    const { needles, alignment, chunkBytes, firstExpiryMs, expiries } = layout;
    if (this.#added !== needles) throw changedUnderfoot();
    this.#advanceTo(chunkBytes.length - 1);
    this.#finishChunk();
    this.#hashes.set(NEEDLE_LIST, this.#list.finish());
    const { layerIndex, needleIndex } = this.#index.finish();
    await this.#writeWhole(NEEDLE_INDEX, needleIndex);
    await this.#writeWhole(LAYER_INDEX, layerIndex);
    await this.#writeWhole(BLOOM, this.#filter.bytes);
    const digest = await this.#writeFilenames(pace);

    const counts = { needles, innerNeedles: this.#inner, damagedNeedles: this.#damaged, unnamedNeedles: this.#unnamed };
    const { uses: warm, oldestCoolableMs } = this.#warm;
    const facts = {
      group,
      digest,
      cut,
      ...counts,
      alignment,
      chunkBytes,
      gaps,
      firstExpiryMs,
      expiries,
      warm,
      oldestCoolableMs,
      ...(this.#needleFlags > 0 && { needleFlags: this.#needleFlags }),
    };
    const names = runFileNames({ prefix: "", chunks: chunkBytes.length });
    const files = Object.fromEntries(names.map((name) => [prefix + name, this.#hashes.get(name) as FileHashes]));
    const attributes = toVersion({ facts, files });
    await this.#writeWhole(ATTRIBUTES, encodeAttributes(attributes));
    await this.#files.sync();
    return attributes.facts;
  }

  async close(): Promise<void> {
    await this.#files.close();
    await this.#names.close();
  }

  #create(name: string): HashedWriter {
    return this.#files.create(name === ATTRIBUTES ? name : this.#target.prefix + name);
  }

  #startChunk(chunk: number): ChunkWriter {
    return new ChunkWriter(
      this.#create(chunkName(chunk)),
      chunkHeaderOf({ ...this.#target, ...this.#target.layout }, chunk),
    );
  }

  /** Moves on to `chunk`, and writes any empty chunks before it. */
  #advanceTo(chunk: number): void {
    while (this.#chunk.header.chunk < chunk) {
      this.#finishChunk();
      this.#chunk = this.#startChunk(this.#chunk.header.chunk + 1);
    }
  }

  #finishChunk(): void {
    if (!this.#chunk.isFull) throw changedUnderfoot();
    this.#hashes.set(chunkName(this.#chunk.header.chunk), this.#chunk.file.finish());
  }

  async #writeWhole(name: string, bytes: Buffer): Promise<void> {
    const writer = this.#create(name);
    for (let at = 0; at < bytes.length; at += HASH_BLOCK_BYTES) {
      writer.add(bytes.subarray(at, at + HASH_BLOCK_BYTES));
      await this.#files.keepPace();
    }
    this.#hashes.set(name, writer.finish());
  }

  /** Returns the run's digest: the SHA-1 over each id, a NUL and its stamp in hex, in the ids' order. */
  async #writeFilenames(pace: Pace): Promise<string> {
    const writer = this.#create(FILENAMES);
    const filenames = new FilenamesWriter(writer, this.#target.cut);
    const digest = new Bun.CryptoHasher("sha1");
    let seen = 0;
    for await (const names of this.#names.sorted((bytes, record, key) => ({ bytes, record, key }))) {
      for (const { key, bytes, record } of names) filenames.add(key, bytes, record);
      digest.update(spellNames(names));
      await this.#files.keepPace();
      if (++seen % 16 === 0) await pace(0);
    }
    filenames.finish(this.#unnamed);
    this.#hashes.set(FILENAMES, writer.finish());
    return digest.digest("hex");
  }
}

/** Each record's id, a NUL and its stamp in hex. */
function spellNames(names: readonly { bytes: Buffer; record: number; key: AddressId }[]): Buffer {
  const spelled = Buffer.allocUnsafe(names.reduce((bytes, { key }) => bytes + key.length + 1 + 2 * STAMP_BYTES, 0));
  let at = 0;
  for (const { bytes, record } of names) {
    const stampAt = valueAtOf(bytes, record);
    for (let from = record + KEY_AT; from < stampAt; from++) spelled[at++] = bytes[from];
    spelled[at++] = 0;
    at = spellHex(bytes, stampAt, stampAt + STAMP_BYTES, spelled, at);
  }
  return spelled;
}

function changedUnderfoot(): DamageError {
  return new DamageError("The merge read its input twice and got different results. Check the disk.");
}
