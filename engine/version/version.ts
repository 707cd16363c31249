/**
 * Reads blobs from one immutable version of a group. The filter and the index are in RAM, so most absent blobs need no disk
 * access, and a small blob needs one. The index knows only a key's prefix, so every read checks the slot's seal and compares
 * the needle's full address. A blob that is not found is reported as damage, and not as absent, if its key falls into a gap.
 */
import { Holds } from "../concurrency/holds.ts";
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
import type { StoredAttributes, VersionFacts } from "./attributes.ts";
import { CHUNK_HEADER_BYTES, isSealed, SEAL_BYTES, sealSeedOf } from "./chunk.ts";
import { FilenamesReader } from "./filenames.ts";
import { readChecked } from "./hashed-file.ts";
import { KeyFilter } from "./key-filter.ts";
import { LayeredIndex, type Slot } from "./layered-index.ts";

interface Chunk {
  path: string;
  file: CachedFile;
  sealSeed: number;
  /** The amount to add to a place in the index, in bytes, to get the offset in this chunk. */
  shiftBytes: number;
}

/** One immutable version of a group, ready to be read. */
export class Version {
  readonly facts: VersionFacts;
  readonly filenames: FilenamesReader;
  readonly #holds = new Holds();
  readonly #index: LayeredIndex;
  readonly #filter: KeyFilter;
  readonly #chunks: Chunk[] = [];
  readonly #files: CachedFile[];

  private constructor(
    files: FileCache,
    dir: string,
    attributes: StoredAttributes,
    index: LayeredIndex,
    filter: KeyFilter,
  ) {
    const { facts } = attributes;
    this.facts = facts;
    this.#index = index;
    this.#filter = filter;
    let shiftBytes = CHUNK_HEADER_BYTES;
    for (const [chunk, bytes] of facts.chunkBytes.entries()) {
      const sealSeed = sealSeedOf(facts.cut, facts.group, chunk);
      const path = `${dir}/${chunkName(chunk)}`;
      this.#chunks.push({ path, file: files.file(path), sealSeed, shiftBytes });
      shiftBytes -= bytes;
    }
    const names = files.file(`${dir}/${FILENAMES}`);
    this.filenames = new FilenamesReader(names, attributes.files[FILENAMES].sizeBytes, facts.cut);
    this.#files = [names, ...this.#chunks.map((chunk) => chunk.file)];
  }

  /** Reads the index and the filter from `dir`, and no chunk. `servedFrom` is where the files will be when read. */
  static async load(
    disk: Disk,
    files: FileCache,
    dir: string,
    attributes: StoredAttributes,
    servedFrom = dir,
  ): Promise<Version> {
    const [layerIndex, needleIndex, bloom] = await settleAll(
      [LAYER_INDEX, NEEDLE_INDEX, BLOOM].map((name) => readChecked(disk, `${dir}/${name}`, attributes.files[name])),
    );
    return new Version(
      files,
      servedFrom,
      attributes,
      new LayeredIndex({ layerIndex, needleIndex }),
      new KeyFilter(bloom),
    );
  }

  get indexBytes(): number {
    return this.#index.sizeBytes + this.#filter.bytes.length;
  }

  get dataBytes(): number {
    return this.facts.chunkBytes.reduce((sum, bytes) => sum + bytes, 0);
  }

  /** Estimates the size of the key's slot, or gives 0. It uses only RAM, so now and then it gives a neighbour's size. */
  likelyBytesOf(key: Key): number {
    if (!this.#filter.mayHold(key)) return 0;
    return (this.#index.find(prefixOf(key))[0]?.sizeUnits ?? 0) * this.facts.alignment;
  }

  /** The file and the range of the slots that a read of the key would look through. There is nearly always one slot. */
  placeOf(key: Key): { path: string; offsetBytes: number; lengthBytes: number } | undefined {
    const slots = this.#slotsOf(key, prefixOf(key));
    const { path, shiftBytes } = this.#chunks[chunkOf(prefixOf(key), this.#chunks.length)];
    const { alignment } = this.facts;
    const lengthBytes = slots.reduce((sum, slot) => sum + slot.sizeUnits * alignment, 0);
    return slots[0] && { path, offsetBytes: slots[0].placeUnits * alignment + shiftBytes, lengthBytes };
  }

  /** Reads a needle. Returns undefined only if the version is known not to hold the address. */
  async read(address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const prefix = prefixOf(address.key);
    const slots = this.#slotsOf(address.key, prefix);
    if (slots.length > 0) {
      const chunk = this.#chunks[chunkOf(prefix, this.#chunks.length)];
      this.#holds.take();
      try {
        const found = await (slots.length === 1
          ? this.#readSlot(chunk, chunk.file, slots[0], address, span)
          : this.#readRun(chunk, slots, address, span));
        if (found) return found;
      } finally {
        this.#holds.release();
      }
    }
    for (const [first, last] of this.facts.gaps) {
      if (prefix >= first && prefix <= last)
        throw new DamageError("Blobs were lost from a chunk, and this may be one of them.");
    }
    return undefined;
  }

  /** Reads a needle if that needs no wait for the disk. As in `Store.readCached`, undefined does not mean absent. */
  readCached(address: Address): ReadNeedle | undefined {
    const prefix = prefixOf(address.key);
    const slots = this.#slotsOf(address.key, prefix);
    if (slots.length !== 1) return undefined;
    const { alignment } = this.facts;
    const chunk = this.#chunks[chunkOf(prefix, this.#chunks.length)];
    const offsetBytes = slots[0].placeUnits * alignment + chunk.shiftBytes;
    const bytes = chunk.file.readCached(offsetBytes, slots[0].sizeUnits * alignment);
    const head = bytes && headIn(chunk, offsetBytes, bytes, address);
    return head && wholeNeedle(bytes, SEAL_BYTES, head);
  }

  /** Opens every file and keeps it open, so that reads go on while the directory is renamed. */
  async pin(): Promise<void> {
    await settleAll(this.#files.map((file) => file.pin().catch(keepDamage)));
  }

  /** Waits for the current readers, and closes the files. No new read may start. */
  async close(): Promise<void> {
    await this.#holds.drained();
    for (const file of this.#files) await file.close();
  }

  #slotsOf(key: Key, prefix: number): Slot[] {
    return this.#filter.mayHold(key) ? this.#index.find(prefix) : [];
  }

  async #readRun(chunk: Chunk, slots: Slot[], address: Address, span: Span): Promise<ReadNeedle | undefined> {
    const { alignment } = this.facts;
    const startBytes = slots[0].placeUnits * alignment + chunk.shiftBytes;
    const runBytes = slots.reduce((sum, slot) => sum + slot.sizeUnits * alignment, 0);
    const source =
      runBytes <= ONE_READ_BYTES ? memorySource(await chunk.file.read(startBytes, runBytes), startBytes) : chunk.file;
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
