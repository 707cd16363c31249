import { settleAll } from "../concurrency/settle.ts";
import { type ByteSource, type Disk, memorySource } from "../disk/disk.ts";
import type { CachedFile, FileCache } from "../disk/file-cache.ts";
import { DamageError, keepDamage } from "../errors.ts";
import { BLOOM, chunkName, FILENAMES, LAYER_INDEX, NEEDLE_INDEX } from "../file-names.ts";
import { type Address, chunkOf, type Key, keyOf, prefixOf } from "../needle/address.ts";
import { decodeHead, type NeedleHead } from "../needle/needle.ts";
import {
  firstReadBytes,
  ONE_READ_BYTES,
  type ReadNeedle,
  readBody,
  type Span,
  wholeNeedle,
} from "../needle/read-needle.ts";
import type { FileHashes, RunFacts } from "./attributes.ts";
import { CHUNK_HEADER_BYTES, isSealed, SEAL_BYTES, sealSeedOf } from "./chunk.ts";
import { FilenamesReader } from "./filenames.ts";
import { readIntoSharedMemory } from "./hashed-file.ts";
import { KeyFilter } from "./key-filter.ts";
import { LayeredIndex, type Slot } from "./layered-index.ts";
import type { DescribedRun } from "./run-list.ts";

interface Chunk {
  path: string;
  file: CachedFile;
  sealSeed: number;
  /** The amount to add to a place in the index, in bytes, to get the offset in this chunk. */
  shiftBytes: number;
}

/** What a run keeps in RAM, where every thread can read it. The next version takes it over if it keeps the run. */
export type RunIndex = [layerIndex: SharedArrayBuffer, needleIndex: SharedArrayBuffer, bloom: SharedArrayBuffer];

/** The readers of the indexes that this thread has opened. Opening checks every layer, so it is done once. */
const readers = new WeakMap<RunIndex, { index: LayeredIndex; filter: KeyFilter }>();

function readersOf(run: RunIndex): { index: LayeredIndex; filter: KeyFilter } {
  return readers.getOrInsertComputed(run, () => {
    const [layerIndex, needleIndex, bloom] = run.map((memory) => Buffer.from(memory));
    return { index: new LayeredIndex({ layerIndex, needleIndex }), filter: new KeyFilter(bloom) };
  });
}

export async function loadRunIndex(
  disk: Disk,
  dir: string,
  prefix: string,
  hashes: Record<string, FileHashes>,
): Promise<RunIndex> {
  const loading = [LAYER_INDEX, NEEDLE_INDEX, BLOOM].map((name) =>
    readIntoSharedMemory(disk, `${dir}/${prefix}${name}`, hashes[prefix + name]),
  );
  return (await settleAll(loading)) as RunIndex;
}

export class Run {
  readonly facts: RunFacts;
  readonly filenames: FilenamesReader;
  readonly files: CachedFile[];
  readonly #index: LayeredIndex;
  readonly #filter: KeyFilter;
  readonly #chunks: Chunk[] = [];

  constructor(
    files: FileCache,
    dir: string,
    { prefix, facts }: DescribedRun,
    filenamesBytes: number,
    runIndex: RunIndex,
  ) {
    const { index, filter } = readersOf(runIndex);
    this.facts = facts;
    this.#index = index;
    this.#filter = filter;
    let shiftBytes = CHUNK_HEADER_BYTES;
    for (const [chunk, bytes] of facts.chunkBytes.entries()) {
      const sealSeed = sealSeedOf(facts.cut, facts.group, chunk);
      const path = `${dir}/${prefix}${chunkName(chunk)}`;
      this.#chunks.push({ path, file: files.file(path), sealSeed, shiftBytes });
      shiftBytes -= bytes;
    }
    const names = files.file(`${dir}/${prefix}${FILENAMES}`);
    this.filenames = new FilenamesReader(names, filenamesBytes, facts.cut);
    this.files = [names, ...this.#chunks.map((chunk) => chunk.file)];
  }

  get indexBytes(): number {
    return this.#index.sizeBytes + this.#filter.bytes.length;
  }

  /** Estimates the size of the key's slot, or gives 0. It uses only RAM, so now and then it gives a neighbour's size. */
  likelyBytesOf(key: Key): number {
    if (!this.#filter.mayHold(key)) return 0;
    return (this.#index.find(prefixOf(key))[0]?.sizeUnits ?? 0) * this.facts.alignment;
  }

  /** The file and the range of the slots that a read of the key would look through. There is nearly always one slot. */
  placeOf(key: Key): { path: string; offsetBytes: number; lengthBytes: number } | undefined {
    const slots = this.slotsOf(key, prefixOf(key));
    const { path, shiftBytes } = this.#chunks[chunkOf(prefixOf(key), this.#chunks.length)];
    const { alignment } = this.facts;
    const lengthBytes = slots.reduce((sum, slot) => sum + slot.sizeUnits * alignment, 0);
    return slots[0] && { path, offsetBytes: slots[0].placeUnits * alignment + shiftBytes, lengthBytes };
  }

  /** Reads a needle, which may be a tombstone. Returns undefined only if the run is known not to hold the address. */
  async read(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const prefix = prefixOf(address.key);
    const slots = this.slotsOf(address.key, prefix);
    if (slots.length > 0) {
      const chunk = this.#chunks[chunkOf(prefix, this.#chunks.length)];
      const found = await (slots.length === 1
        ? this.#readSlot(chunk, chunk.file, slots[0], address, span)
        : this.#readNeighbours(chunk, slots, address, span));
      if (found) return found;
    }
    for (const [first, last] of this.facts.gaps) {
      if (prefix >= first && prefix <= last)
        throw new DamageError("Blobs were lost from a chunk, and this may be one of them.");
    }
    return undefined;
  }

  /** Reads the needle in one of `slotsOf`, if that needs no wait for the disk. Undefined does not mean absent. */
  readCached(address: Address, prefix: number, slot: Slot): ReadNeedle | undefined {
    const { alignment } = this.facts;
    const chunk = this.#chunks[chunkOf(prefix, this.#chunks.length)];
    const offsetBytes = slot.placeUnits * alignment + chunk.shiftBytes;
    const bytes = chunk.file.readCached(offsetBytes, slot.sizeUnits * alignment);
    const head = bytes && headIn(chunk, offsetBytes, bytes, address);
    return head && wholeNeedle(bytes, SEAL_BYTES, head);
  }

  /** The slots that may hold the key. It uses only RAM. */
  slotsOf(key: Key, prefix: number): Slot[] {
    return this.#filter.mayHold(key) ? this.#index.find(prefix) : [];
  }

  async #readNeighbours(chunk: Chunk, slots: Slot[], address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const { alignment } = this.facts;
    const startBytes = slots[0].placeUnits * alignment + chunk.shiftBytes;
    const allBytes = slots.reduce((sum, slot) => sum + slot.sizeUnits * alignment, 0);
    const source =
      allBytes <= ONE_READ_BYTES ? memorySource(await chunk.file.read(startBytes, allBytes), startBytes) : chunk.file;
    let damage: DamageError | undefined;
    for (const slot of slots) {
      const found = await this.#readSlot(chunk, source, slot, address, span).catch(keepDamage);
      if (found instanceof DamageError) damage = found;
      else if (found) return found;
    }
    if (damage) throw damage;
    return undefined;
  }

  async #readSlot(
    chunk: Chunk,
    source: ByteSource,
    slot: Slot,
    address: Address,
    span: Span,
  ): Promise<ReadNeedle | undefined> {
    const { alignment } = this.facts;
    const offsetBytes = slot.placeUnits * alignment + chunk.shiftBytes;
    const bytes = await source.read(offsetBytes, firstReadBytes(slot.sizeUnits * alignment, span));
    const head = headIn(chunk, offsetBytes, bytes, address);
    return head && readBody(source, offsetBytes + SEAL_BYTES, bytes.subarray(SEAL_BYTES), head, span);
  }
}

/** Checks a slot and decodes its needle's head. Returns undefined if it holds a neighbour with the same prefix. */
function headIn(chunk: Chunk, offsetBytes: number, slot: Buffer, address: Address): NeedleHead | undefined {
  if (!isSealed(chunk.sealSeed, offsetBytes, slot))
    throw new DamageError("The needle is not in its place in the chunk.");
  const head = decodeHead(slot, SEAL_BYTES, address.id);
  if (head.summary.id === address.id) return head;
  if (prefixOf(keyOf(head.summary.id)) === prefixOf(address.key)) return undefined;
  throw new DamageError("Another needle lies in the needle's place.");
}
