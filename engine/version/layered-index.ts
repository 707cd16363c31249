/**
 * The index that is held in RAM, exactly as it lies on disk. It knows only the first four bytes of each key.
 *
 * The keys that share their leading bits form a layer. Places are counted in alignment units, through all the chunks'
 * slots end to end.
 *
 *   layer_index    0  file header    16  layer bits, u8    17  size bits, u8    20  size base, u32
 *                 24  outliers, u32
 *                 28  for each layer and one more:  first entry, u32 | place of its slot, u48
 *                     for each outlier:             entry, u32 | size, u32
 *   needle_index   0  file header
 *                 16  for each needle, bit-packed:  the rest of the prefix | size minus the base
 *
 * A needle's place is its layer's plus the sizes before it. A size that does not fit its bits is written as all ones and
 * kept among the outliers, so that one large blob does not widen every entry.
 */
import { checkFileHeader, FILE_HEADER_BYTES, withFileHeader } from "../disk/file-header.ts";
import { assert, DamageError } from "../errors.ts";

const LAYERS_AT = 28;
const LAYER_BYTES = 10;
const OUTLIER_BYTES = 8;
/** Lets the last entry be read with the same wide loads as any other. */
const SLACK_BYTES = 8;
/**
 * A layer holds on average this many to twice as many entries. Fewer would need more layers, and more would need longer entries
 * and scans.
 */
const LAYER_ENTRIES = 32;
const MAX_LAYER_BITS = 27;
const MAX_SIZE_BITS = 25;

export interface Slot {
  placeUnits: number;
  sizeUnits: number;
}

export interface SizeCode {
  base: number;
  bits: number;
}

export interface IndexFiles {
  layerIndex: Buffer;
  needleIndex: Buffer;
}

/** Chooses the base and the number of bits that encode sizes like those in `sample` most compactly. */
export function chooseSizeCode(sample: readonly number[]): SizeCode {
  const sizes = Uint32Array.from(sample).sort();
  let best = { base: 0, bits: 1, costBits: Number.POSITIVE_INFINITY };
  for (let bits = 1; bits <= MAX_SIZE_BITS; bits++) {
    const allOnes = (1 << bits) - 1;
    for (let first = 0, end = 0; first < sizes.length; first++) {
      while (end < sizes.length && sizes[end] - sizes[first] < allOnes) end++;
      const costBits = sizes.length * bits + (sizes.length - (end - first)) * OUTLIER_BYTES * 8;
      if (costBits < best.costBits) best = { base: sizes[first], bits, costBits };
    }
  }
  return { base: best.base, bits: best.bits };
}

function needleIndexBytes(entries: number, entryBits: number): number {
  return FILE_HEADER_BYTES + Math.ceil((entries * entryBits) / 8) + SLACK_BYTES;
}

function outliersAt(layerBits: number): number {
  return LAYERS_AT + (2 ** layerBits + 1) * LAYER_BYTES;
}

export class LayeredIndexBuilder {
  readonly #code: SizeCode;
  readonly #entries: number;
  readonly #layerBits: number;
  /** How many prefixes a layer covers. */
  readonly #layerPrefixes: number;
  readonly #layers: Buffer;
  readonly #needles: Buffer;
  readonly #outliers: number[] = [];
  #added = 0;
  #nextLayer = 0;
  #placeUnits = 0;
  #atBits = FILE_HEADER_BYTES * 8;

  constructor(entries: number, code: SizeCode) {
    this.#code = code;
    this.#entries = entries;
    this.#layerBits = Math.min(32 - Math.clz32(entries / (2 * LAYER_ENTRIES)), MAX_LAYER_BITS);
    this.#layerPrefixes = 2 ** (32 - this.#layerBits);
    this.#layers = withFileHeader("layer_index", outliersAt(this.#layerBits));
    this.#needles = withFileHeader("needle_index", needleIndexBytes(entries, 32 - this.#layerBits + code.bits));
  }

  /** Adds a needle's entry. Entries must come in the order of their prefixes. */
  add(prefix: number, sizeUnits: number): void {
    const layer = Math.floor(prefix / this.#layerPrefixes);
    this.#openLayersThrough(layer);
    const allOnes = (1 << this.#code.bits) - 1;
    const coded = sizeUnits - this.#code.base;
    const fits = coded >= 0 && coded < allOnes;
    if (!fits) this.#outliers.push(this.#added, sizeUnits);
    this.#writeBits(prefix - layer * this.#layerPrefixes, 32 - this.#layerBits);
    this.#writeBits(fits ? coded : allOnes, this.#code.bits);
    this.#added++;
    this.#placeUnits += sizeUnits;
  }

  finish(): IndexFiles {
    assert(this.#added === this.#entries, "the index gets the entries that it was sized for");
    this.#openLayersThrough(2 ** this.#layerBits);
    this.#layers[16] = this.#layerBits;
    this.#layers[17] = this.#code.bits;
    this.#layers.writeUInt32LE(this.#code.base, 20);
    this.#layers.writeUInt32LE(this.#outliers.length / 2, 24);
    const outliers = Buffer.alloc(this.#outliers.length * 4);
    for (const [at, value] of this.#outliers.entries()) outliers.writeUInt32LE(value, at * 4);
    return { layerIndex: Buffer.concat([this.#layers, outliers]), needleIndex: this.#needles };
  }

  #openLayersThrough(layer: number): void {
    for (; this.#nextLayer <= layer; this.#nextLayer++) {
      const at = LAYERS_AT + this.#nextLayer * LAYER_BYTES;
      this.#layers.writeUInt32LE(this.#added, at);
      this.#layers.writeUIntLE(this.#placeUnits, at + 4, 6);
    }
  }

  #writeBits(value: number, bits: number): void {
    const at = Math.floor(this.#atBits / 8);
    this.#needles.writeUIntLE(this.#needles[at] + value * (1 << (this.#atBits % 8)), at, 5);
    this.#atBits += bits;
  }
}

/** Reads a number of up to 32 bits, which starts `atBits` after `baseBytes`. */
function readBits(view: DataView, baseBytes: number, atBits: number, bits: number): number {
  const at = baseBytes + (atBits >>> 3);
  const shift = atBits & 7;
  let value = view.getUint32(at, true) >>> shift;
  if (shift + bits > 32) value |= view.getUint8(at + 4) << (32 - shift);
  return (value & (0xffffffff >>> (32 - bits))) >>> 0;
}

export class LayeredIndex {
  readonly #layers: Buffer;
  readonly #needles: DataView;
  readonly #restBits: number;
  readonly #sizeBits: number;
  readonly #sizeBase: number;
  readonly #outliersAt: number;
  readonly #outliers: number;

  constructor({ layerIndex, needleIndex }: IndexFiles) {
    checkFileHeader(layerIndex, "layer_index");
    checkFileHeader(needleIndex, "needle_index");
    const malformed = new DamageError("The layered index is malformed.");
    if (layerIndex.length < LAYERS_AT) throw malformed;
    const layerBits = layerIndex[16];
    this.#layers = layerIndex;
    this.#needles = new DataView(needleIndex.buffer, needleIndex.byteOffset, needleIndex.length);
    this.#restBits = 32 - layerBits;
    this.#sizeBits = layerIndex[17];
    this.#sizeBase = layerIndex.readUInt32LE(20);
    this.#outliers = layerIndex.readUInt32LE(24);
    this.#outliersAt = outliersAt(layerBits);
    if (layerBits > MAX_LAYER_BITS || this.#sizeBits < 1 || this.#sizeBits > MAX_SIZE_BITS) throw malformed;
    if (layerIndex.length !== this.#outliersAt + this.#outliers * OUTLIER_BYTES) throw malformed;

    let entries = 0;
    for (let at = LAYERS_AT; at < this.#outliersAt; at += LAYER_BYTES) {
      if (layerIndex.readUInt32LE(at) < entries) throw malformed;
      entries = layerIndex.readUInt32LE(at);
    }
    if (needleIndex.length !== needleIndexBytes(entries, this.#restBits + this.#sizeBits)) throw malformed;
  }

  get sizeBytes(): number {
    return this.#layers.length + this.#needles.byteLength;
  }

  /** The slots of the needles whose keys start with `prefix`. They are neighbours, and nearly always there is one. */
  find(prefix: number): Slot[] {
    const restBits = this.#restBits;
    const sizeBits = this.#sizeBits;
    const wanted = (prefix & (0xffffffff >>> (32 - restBits))) >>> 0;
    const layerAt = LAYERS_AT + (restBits === 32 ? 0 : prefix >>> restBits) * LAYER_BYTES;
    const first = this.#layers.readUInt32LE(layerAt);
    const end = this.#layers.readUInt32LE(layerAt + LAYER_BYTES);
    const firstBit = first * (restBits + sizeBits);
    const baseBytes = FILE_HEADER_BYTES + Math.floor(firstBit / 8);
    const allOnes = (1 << sizeBits) - 1;

    const slots: Slot[] = [];
    let placeUnits = this.#layers.readUIntLE(layerAt + 4, 6);
    for (let entry = first, atBits = firstBit & 7; entry < end; entry++, atBits += restBits + sizeBits) {
      const rest = readBits(this.#needles, baseBytes, atBits, restBits);
      if (rest > wanted) break;
      const coded = readBits(this.#needles, baseBytes, atBits + restBits, sizeBits);
      const sizeUnits = coded === allOnes ? this.#outlierSize(entry) : this.#sizeBase + coded;
      if (rest === wanted) slots.push({ placeUnits, sizeUnits });
      placeUnits += sizeUnits;
    }
    return slots;
  }

  #outlierSize(entry: number): number {
    for (let low = 0, high = this.#outliers; low < high; ) {
      const middle = (low + high) >>> 1;
      const at = this.#outliersAt + middle * OUTLIER_BYTES;
      const found = this.#layers.readUInt32LE(at);
      if (found === entry) return this.#layers.readUInt32LE(at + 4);
      if (found < entry) low = middle + 1;
      else high = middle;
    }
    throw new DamageError("The layered index lacks a size.");
  }
}
