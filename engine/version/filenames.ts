/**
 * `filenames`: a version's ids in byte order with their listing fields, as a B-tree that is written once, leaves first.
 *
 *   file     file header | blocks | footer
 *   block    level, u8 | entries | CRC-32, seeded with the cut and the block's offset
 *   entry    bytes shared with the id before, u8 | length of the rest, u16 | the rest
 *            then, at level 0:  summary (47) | the recorded time, u48, if the needle has one
 *            or above:  the child's offset, u48 | its length, u32
 *   footer   root's offset, u48 | root's length, u32 | needles with no name, u32 | CRC-32, seeded with the cut
 *
 * An entry above level 0 has the first id of its child. The seeds keep a block from another version or offset from passing.
 */
import { CRC_BYTES, checkCrc, crc32, stampCrc } from "../disk/checksums.ts";
import type { ByteSource } from "../disk/disk.ts";
import { withFileHeader } from "../disk/file-header.ts";
import { DamageError } from "../errors.ts";
import { type AddressId, MAX_ID_BYTES } from "../needle/address.ts";
import type { Stamp } from "../needle/stamp.ts";
import {
  FLAGS_AT,
  type NamedSummary,
  RECORDED_TIME_BYTES,
  readRecordedTime,
  readSummary,
  recordedBytesOf,
  SUMMARY_BYTES,
  writeRecordedTime,
  writeSummary,
} from "../needle/summary.ts";

const BLOCK_BYTES = 4096;
const CHILD_BYTES = 10;
const FOOTER_BYTES = 18;
const MAX_BLOCK_BYTES = BLOCK_BYTES + 3 + MAX_ID_BYTES + SUMMARY_BYTES + RECORDED_TIME_BYTES + CRC_BYTES;

interface Child {
  id: AddressId;
  offsetBytes: number;
  lengthBytes: number;
}

interface OpenBlock {
  bytes: Buffer;
  usedBytes: number;
  firstId: AddressId;
  lastId: AddressId;
}

export interface ByteSink {
  readonly sizeBytes: number;
  add(bytes: Buffer): void;
}

function seedOf(cut: Stamp, offsetBytes: number | "footer"): number {
  return crc32(Buffer.from(`${cut}:${offsetBytes}`));
}

export class FilenamesWriter {
  readonly #sink: ByteSink;
  readonly #cut: Stamp;
  readonly #levels: OpenBlock[] = [];

  constructor(sink: ByteSink, cut: Stamp) {
    this.#sink = sink;
    this.#cut = cut;
    sink.add(withFileHeader("filenames"));
  }

  /** Adds a needle's entry. Entries must come in the order of their ids. */
  add(summary: NamedSummary): void {
    const block = this.#startEntry(0, summary.id);
    writeSummary(summary, block.bytes, block.usedBytes);
    block.usedBytes = writeRecordedTime(summary, block.bytes, block.usedBytes + SUMMARY_BYTES);
  }

  finish(unnamedNeedles: number): void {
    this.#blockAt(0);
    for (let level = 0; level < this.#levels.length - 1; level++) this.#promote(level);
    const root = this.#writeBlock(this.#levels.length - 1);
    const footer = Buffer.alloc(FOOTER_BYTES);
    writeChild(root, footer, 0);
    footer.writeUInt32LE(unnamedNeedles, CHILD_BYTES);
    this.#sink.add(stampCrc(footer, seedOf(this.#cut, "footer")));
  }

  #blockAt(level: number): OpenBlock {
    this.#levels[level] ??= { bytes: Buffer.alloc(MAX_BLOCK_BYTES, level), usedBytes: 1, firstId: "", lastId: "" };
    return this.#levels[level];
  }

  #startEntry(level: number, id: AddressId): OpenBlock {
    const block = this.#blockAt(level);
    if (block.usedBytes >= BLOCK_BYTES) this.#promote(level);
    let shared = 0;
    while (shared < 255 && shared < id.length && id.charCodeAt(shared) === block.lastId.charCodeAt(shared)) shared++;
    block.bytes[block.usedBytes] = shared;
    block.bytes.writeUInt16LE(id.length - shared, block.usedBytes + 1);
    block.usedBytes += 3 + block.bytes.write(id.slice(shared), block.usedBytes + 3, "latin1");
    block.firstId ||= id;
    block.lastId = id;
    return block;
  }

  #promote(level: number): void {
    const child = this.#writeBlock(level);
    const parent = this.#startEntry(level + 1, child.id);
    writeChild(child, parent.bytes, parent.usedBytes);
    parent.usedBytes += CHILD_BYTES;
  }

  #writeBlock(level: number): Child {
    const block = this.#levels[level];
    const child = { id: block.firstId, offsetBytes: this.#sink.sizeBytes, lengthBytes: block.usedBytes + CRC_BYTES };
    this.#sink.add(stampCrc(block.bytes.subarray(0, child.lengthBytes), seedOf(this.#cut, child.offsetBytes)));
    Object.assign(block, { usedBytes: 1, firstId: "", lastId: "" });
    return child;
  }
}

function writeChild(child: Child, into: Buffer, at: number): void {
  into.writeUIntLE(child.offsetBytes, at, 6);
  into.writeUInt32LE(child.lengthBytes, at + 6);
}

function readChild(bytes: Buffer, at: number, id: AddressId): Child {
  return { id, offsetBytes: bytes.readUIntLE(at, 6), lengthBytes: bytes.readUInt32LE(at + 6) };
}

/** Calls `visit` with each entry's id and the offset of its value, until it returns false. */
function forEachEntry(block: Buffer, visit: (id: AddressId, at: number) => boolean): void {
  let id = "";
  for (let at = 1, valueBytes = 0; at < block.length - CRC_BYTES; at += valueBytes) {
    const valueAt = at + 3 + block.readUInt16LE(at + 1);
    valueBytes = block[0] === 0 ? SUMMARY_BYTES + recordedBytesOf(block[valueAt + FLAGS_AT]) : CHILD_BYTES;
    if (valueAt + valueBytes > block.length - CRC_BYTES) throw new DamageError("A block of filenames is malformed.");
    id = id.slice(0, block[at]) + block.toString("latin1", at + 3, valueAt);
    at = valueAt;
    if (!visit(id, at)) return;
  }
}

export class FilenamesReader {
  readonly #source: ByteSource;
  readonly #sizeBytes: number;
  readonly #cut: Stamp;
  #footer?: { root: Child; unnamedNeedles: number };

  constructor(source: ByteSource, sizeBytes: number, cut: Stamp) {
    this.#source = source;
    this.#sizeBytes = sizeBytes;
    this.#cut = cut;
  }

  async unnamedNeedles(): Promise<number> {
    return (await this.#readFooter()).unnamedNeedles;
  }

  /** Yields the entries from `startId` up to `endId`. A damaged block throws, or is skipped if `onDamage` is given. */
  async *range(startId: AddressId, endId: AddressId, onDamage?: () => void): AsyncGenerator<NamedSummary[]> {
    const waiting = [(await this.#readFooter()).root];
    for (let next = waiting.pop(); next; next = waiting.pop()) {
      let block: Buffer;
      try {
        block = await this.#readBlock(next);
      } catch (error) {
        if (!(onDamage && error instanceof DamageError)) throw error;
        onDamage();
        continue;
      }
      if (block[0] === 0) yield entriesOf(block, startId, endId);
      else waiting.push(...childrenOf(block, next, startId, endId).reverse());
    }
  }

  async #readFooter(): Promise<{ root: Child; unnamedNeedles: number }> {
    if (this.#footer) return this.#footer;
    const bytes = await this.#source.read(Math.max(0, this.#sizeBytes - FOOTER_BYTES), FOOTER_BYTES);
    if (bytes.length < FOOTER_BYTES) throw new DamageError("The filenames file is cut short.");
    checkCrc(bytes, "The footer of filenames", seedOf(this.#cut, "footer"));
    this.#footer = { root: readChild(bytes, 0, ""), unnamedNeedles: bytes.readUInt32LE(CHILD_BYTES) };
    return this.#footer;
  }

  async #readBlock({ offsetBytes, lengthBytes }: Child): Promise<Buffer> {
    const block = await this.#source.read(offsetBytes, Math.min(lengthBytes, MAX_BLOCK_BYTES));
    checkCrc(block, "A block of filenames", seedOf(this.#cut, offsetBytes));
    return block;
  }
}

function entriesOf(block: Buffer, startId: AddressId, endId: AddressId): NamedSummary[] {
  const entries: NamedSummary[] = [];
  forEachEntry(block, (id, at) => {
    if (id >= endId) return false;
    if (id >= startId) entries.push(readRecordedTime(readSummary(block, at, id), block, at + SUMMARY_BYTES));
    return true;
  });
  return entries;
}

function childrenOf(block: Buffer, parent: Child, startId: AddressId, endId: AddressId): Child[] {
  const children: Child[] = [];
  forEachEntry(block, (id, at) => {
    if (id >= endId) return false;
    // All of the children so far end before this one starts.
    if (id <= startId) children.length = 0;
    const child = readChild(block, at, id);
    if (child.offsetBytes >= parent.offsetBytes) throw new DamageError("The blocks of filenames form a loop.");
    children.push(child);
    return true;
  });
  return children;
}
