/**
 * `bloom`: the file header, then the filter's raw bits, 9.6 for each key, for 1% false positives.
 *
 * Bit `i` of a key is (a + i * b) mod the number of bits, for `i` below 7, where a and b are the key's bytes 4 to 9 and
 * 10 to 15, big-endian. The index uses bytes 0 to 3, so the two err independently.
 */
import { BloomFilter, Hashing } from "bloom-filters";
import { checkFileHeader, FILE_HEADER_BYTES, withFileHeader } from "../disk/file-header.ts";
import { DamageError } from "../errors.ts";
import type { Key } from "../needle/address.ts";
import { hexBetween } from "../needle/hex.ts";

const BITS_PER_KEY = 9.6;
const HASHES = 7;
const FEWEST_BYTES = 8;

/** Exact for the 48 bits that it gets. The operator would call into native code, and leave every index a float. */
function remainderOf(value: number, divisor: number): number {
  return Math.floor(value - Math.floor(value / divisor) * divisor);
}

/** A key is a hash already, and hashing it again would cost ten times the rest of the lookup. */
class KeyBits extends Hashing {
  readonly #indexes = new Array<number>(HASHES).fill(0);
  /** The last key and its two numbers, because a read asks the filter of each run in turn. */
  #key = "";
  #first = 0;
  #step = 0;

  override getIndexes(key: Key, bits: number): number[] {
    if (key !== this.#key) {
      this.#key = key;
      this.#first = hexBetween(key, 8, 20);
      this.#step = hexBetween(key, 20, 32);
    }
    let index = remainderOf(this.#first, bits);
    const step = remainderOf(this.#step, bits);
    for (let at = 0; at < HASHES; at++) {
      this.#indexes[at] = index;
      index += step;
      if (index >= bits) index -= bits;
    }
    return this.#indexes;
  }
}

const keyBits = new KeyBits();

export class KeyFilter {
  /** The bytes of the `bloom` file. The filter reads and sets its bits in place. */
  readonly bytes: Buffer;
  readonly #filter: BloomFilter;

  constructor(bytes: Buffer) {
    checkFileHeader(bytes, "bloom");
    const bits = bytes.subarray(FILE_HEADER_BYTES);
    if (bits.length < FEWEST_BYTES) throw new DamageError("The bloom file is cut short.");
    this.bytes = bytes;
    // The library's public way to load bits is base64 in JSON, which copies them and hashes each key anew. So its private fields
    // are set on the smallest filter that it will make. key-filter.test.ts fails if a new release stops going by them.
    this.#filter = new BloomFilter(8, HASHES);
    this.#filter._size = bits.length * 8;
    this.#filter._filter.array = bits;
    this.#filter._hashing = keyBits;
  }

  static sizedFor(keys: number): KeyFilter {
    const bitBytes = Math.max(FEWEST_BYTES, Math.ceil((keys * BITS_PER_KEY) / 8));
    return new KeyFilter(withFileHeader("bloom", FILE_HEADER_BYTES + bitBytes));
  }

  add(key: Key): void {
    this.#filter.add(key);
  }

  mayHold(key: Key): boolean {
    return this.#filter.has(key);
  }
}
