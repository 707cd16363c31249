/**
 * GNU tar's sparse files. The tar holds only a file's runs of data, and a map of their offsets and lengths:
 *
 *   old GNU   four runs at byte 386 of the header, and 21 in each extension block after it
 *   pax 0.0   the records GNU.sparse.offset and GNU.sparse.numbytes, once for each run
 *   pax 0.1   the record GNU.sparse.map, with commas between the numbers
 *   pax 1.0   lines at the start of the entry's data: the count of runs, then the numbers, padded to a block
 */
import type { ByteReader } from "./byte-reader.ts";
import { BLOCK_BYTES, decimalOf, numberAt } from "./tar-header.ts";

const MOST_RUNS = 250_000;
/**
 * Holes are stored as zeros, so without a limit one header could fill the disk. A file's holes may take up this much, or
 * `MOST_HOLE_RATIO` times its data if that is more.
 */
const MOST_HOLE_BYTES = 2 ** 30;
const MOST_HOLE_RATIO = 1000;
const ZEROS = Buffer.alloc(256 * 1024);

/** Collects one file's map, in any of the formats. */
export class SparseMap {
  /** The file's size, including its holes. */
  sizeBytes = Number.NaN;
  /** The runs' offsets and lengths, alternating. The list stops growing just past its limit. */
  readonly #numbers: number[] = [];
  #major = 0;

  addRecord(key: string, value: Buffer): void {
    const number = decimalOf(value.toString("latin1", 0, 16));
    if (key === "GNU.sparse.size" || key === "GNU.sparse.realsize") this.sizeBytes = number;
    else if (key === "GNU.sparse.major") this.#major = number;
    else if (key === "GNU.sparse.offset" || key === "GNU.sparse.numbytes") this.#add(number);
    else if (key === "GNU.sparse.map" && !this.#isTooLong)
      for (const text of value.toString("latin1").split(",", 2 * MOST_RUNS + 1)) this.#add(decimalOf(text));
  }

  /** Reads an old GNU map, including the header's extension blocks, which the entry's size does not count. */
  async readOldFormat(header: Buffer, reader: ByteReader): Promise<void> {
    this.sizeBytes = numberAt(header, 483);
    for (let [block, at, end] = [header, 386, 482]; ; [block, at, end] = [await reader.read(BLOCK_BYTES), 0, 504]) {
      for (; at < end && block[at] !== 0; at += 12) this.#add(numberAt(block, at));
      if (block[end] === 0) return;
    }
  }

  /**
   * Reads the map if the format is pax 1.0, and checks it. Returns a reason if the file, whose data ends at `endBytes`, cannot
   * be expanded.
   */
  async finish(reader: ByteReader, endBytes: number): Promise<string | undefined> {
    const isRead = this.#major === 0 || (this.#major === 1 && (await this.#readLines(reader, endBytes)));
    if (this.#isTooLong) return `a sparse file of over ${MOST_RUNS} runs. Make the tar without --sparse`;
    const dataBytes = endBytes - reader.offsetBytes;
    if (!isRead || !this.#describes(dataBytes)) return "a sparse file whose map is malformed";
    if (this.sizeBytes - dataBytes > Math.max(MOST_HOLE_BYTES, MOST_HOLE_RATIO * dataBytes))
      return `a sparse file of ${this.sizeBytes} bytes that is nearly all holes. To store it, make the tar without --sparse`;
    return undefined;
  }

  async *expand(reader: ByteReader): AsyncGenerator<Uint8Array> {
    const numbers = [...this.#numbers, this.sizeBytes, 0];
    for (let at = 0, doneBytes = 0; at < numbers.length; at += 2) {
      for (; doneBytes < numbers[at]; doneBytes += ZEROS.length) yield ZEROS.subarray(0, numbers[at] - doneBytes);
      yield* reader.stream(numbers[at + 1]);
      doneBytes = numbers[at] + numbers[at + 1];
    }
  }

  get #isTooLong(): boolean {
    return this.#numbers.length > 2 * MOST_RUNS;
  }

  #add(number: number): void {
    if (!this.#isTooLong) this.#numbers.push(number);
  }

  async #readLines(reader: ByteReader, endBytes: number): Promise<boolean> {
    let runs: number | undefined;
    for (let rest = ""; rest.length < 16 && reader.offsetBytes + BLOCK_BYTES <= endBytes && !this.#isTooLong; ) {
      const lines = (rest + (await reader.read(BLOCK_BYTES)).toString("latin1")).split("\n");
      rest = lines.pop() as string;
      for (const line of lines) {
        if (runs === undefined) runs = decimalOf(line);
        else this.#add(decimalOf(line));
        if (this.#numbers.length === 2 * runs) return true;
      }
    }
    return false;
  }

  /** Whether the runs are in order, lie within the file, and add up to the data. A NaN anywhere makes it false. */
  #describes(dataBytes: number): boolean {
    let [endBytes, sumBytes] = [0, 0];
    for (let at = 0; at < this.#numbers.length; at += 2) {
      if (!(this.#numbers[at] >= endBytes)) return false;
      endBytes = this.#numbers[at] + this.#numbers[at + 1];
      sumBytes += this.#numbers[at + 1];
    }
    return endBytes <= this.sizeBytes && sumBytes === dataBytes;
  }
}
