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

import { BufferPool } from "../disk/buffer-pool.ts";
import { CRC_BYTES, checkCrc, crc32, stampCrc } from "../disk/checksums.ts";
import type { ByteSource } from "../disk/disk.ts";
import { withFileHeader } from "../disk/file-header.ts";
import { DamageError } from "../errors.ts";
import { type AddressId, type IdRange, MAX_ID_BYTES } from "../needle/address.ts";
import type { Stamp } from "../needle/stamp.ts";
import {
  type NamedSummary,
  RECORDED_TIME_BYTES,
  readRecordedTime,
  readSummary,
  recordedBytesOf,
  SUMMARY_BYTES,
  writeRecordedTime,
  writeSummary,
} from "../needle/summary.ts";
import { endOf, type RecordBuffer, valueAtOf } from "../sort/records.ts";
import { BlockCursor, CHILD_BYTES } from "./filenames-cursor.ts";

const BLOCK_BYTES = 4096;
/** More than a block can hold. */
const MOST_BATCH_ENTRIES = 128;
const FOOTER_BYTES = 18;
const MAX_BLOCK_BYTES = BLOCK_BYTES + 3 + MAX_ID_BYTES + SUMMARY_BYTES + RECORDED_TIME_BYTES + CRC_BYTES;

/** A listing opens every run of every group, and allocating their blocks would take a third of its time. */
const blockRooms = new BufferPool(MAX_BLOCK_BYTES, 2048);

interface Child {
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

/** Encodes a needle's entry as a record whose key is the id, so that it can be sorted. Its value begins with the stamp. */
export function addName(records: RecordBuffer, summary: NamedSummary): void {
  const at = records.start(summary.id, SUMMARY_BYTES + recordedBytesOf(summary.flags));
  writeSummary(summary, records.bytes, at);
  writeRecordedTime(summary, records.bytes, at + SUMMARY_BYTES);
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

  /** Adds a needle's entry from a record of `addName`, whose key is `id`. Entries must come in the order of their ids. */
  add(id: AddressId, bytes: Buffer, record: number): void {
    const block = this.#startEntry(0, id);
    block.usedBytes += bytes.copy(block.bytes, block.usedBytes, valueAtOf(bytes, record), endOf(bytes, record));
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
    const mostShared = Math.min(255, id.length, block.lastId.length);
    while (shared < mostShared && id.charCodeAt(shared) === block.lastId.charCodeAt(shared)) shared++;
    block.bytes[block.usedBytes] = shared;
    block.bytes.writeUInt16LE(id.length - shared, block.usedBytes + 1);
    block.usedBytes += 3;
    for (let at = shared; at < id.length; at++) block.bytes[block.usedBytes++] = id.charCodeAt(at);
    block.firstId ||= id;
    block.lastId = id;
    return block;
  }

  #promote(level: number): void {
    const { firstId } = this.#levels[level];
    const child = this.#writeBlock(level);
    const parent = this.#startEntry(level + 1, firstId);
    writeChild(child, parent.bytes, parent.usedBytes);
    parent.usedBytes += CHILD_BYTES;
  }

  #writeBlock(level: number): Child {
    const block = this.#levels[level];
    const child = { offsetBytes: this.#sink.sizeBytes, lengthBytes: block.usedBytes + CRC_BYTES };
    this.#sink.add(stampCrc(block.bytes.subarray(0, child.lengthBytes), seedOf(this.#cut, child.offsetBytes)));
    Object.assign(block, { usedBytes: 1, firstId: "", lastId: "" });
    return child;
  }
}

function writeChild(child: Child, into: Buffer, at: number): void {
  into.writeUIntLE(child.offsetBytes, at, 6);
  into.writeUInt32LE(child.lengthBytes, at + 6);
}

function readChild(bytes: Buffer, at: number): Child {
  return { offsetBytes: bytes.readUIntLE(at, 6), lengthBytes: bytes.readUInt32LE(at + 6) };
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

  /**
   * Yields the entries of the range, in batches that start at `firstEntries` and grow. The caller may raise `range.startId` between
   * two batches. A damaged block throws, or is skipped if `onDamage` is given.
   */
  async *range(
    range: IdRange,
    firstEntries = MOST_BATCH_ENTRIES,
    onDamage?: () => void,
  ): AsyncGenerator<NamedSummary[]> {
    const path: BlockCursor[] = [];
    /** A buffer for each level of the path. */
    const rooms: Buffer[] = [];
    let child: Child | undefined = (this.#footer ?? (await this.#readFooter())).root;
    try {
      for (let limit = firstEntries; ; ) {
        if (child) rooms[path.length] ??= blockRooms.take();
        try {
          if (child) path.push(new BlockCursor(await this.#readBlock(child, rooms[path.length]), child.offsetBytes));
        } catch (error) {
          if (!(onDamage && error instanceof DamageError)) throw error;
          onDamage();
        }
        child = undefined;
        const cursor = path.at(-1);
        if (!cursor) return;
        const { startId, endId } = range;
        const isLeaf = cursor.block[0] === 0;
        // Above the leaves, the start is in the last child that begins at or before it.
        const passedAt = cursor.seek(isLeaf ? startId : `${startId}\0`);
        if (!isLeaf && passedAt > 0) child = childAt(cursor, passedAt);
        else if (cursor.id === undefined) path.pop();
        else if (cursor.id >= endId) return;
        else if (isLeaf) {
          yield takeEntries(cursor, endId, limit);
          limit = range.startId > (cursor.id ?? startId) ? 1 : Math.min(2 * limit, MOST_BATCH_ENTRIES);
        } else {
          child = childAt(cursor, cursor.valueAt);
          cursor.next();
        }
      }
    } finally {
      for (const room of rooms) blockRooms.give(room);
    }
  }

  /** The entries of those ids that the file has. The ids must be sorted. No block is read twice. */
  async find(ids: readonly AddressId[]): Promise<NamedSummary[]> {
    const found: NamedSummary[] = [];
    if (ids.length === 0) return found;
    const rest = { startId: ids[0], endId: `${ids[ids.length - 1]}\0` };
    let at = 0;
    for await (const entries of this.range(rest, 1)) {
      for (const entry of entries) {
        while (ids[at] < entry.id) at++;
        if (ids[at] !== entry.id) continue;
        found.push(entry);
        at++;
      }
      if (at === ids.length) break;
      rest.startId = ids[at];
    }
    return found;
  }

  async #readFooter(): Promise<{ root: Child; unnamedNeedles: number }> {
    if (this.#footer) return this.#footer;
    const bytes = await this.#source.read(Math.max(0, this.#sizeBytes - FOOTER_BYTES), FOOTER_BYTES);
    if (bytes.length < FOOTER_BYTES) throw new DamageError("The filenames file is cut short.");
    checkCrc(bytes, "The footer of filenames", seedOf(this.#cut, "footer"));
    this.#footer = { root: readChild(bytes, 0), unnamedNeedles: bytes.readUInt32LE(CHILD_BYTES) };
    return this.#footer;
  }

  async #readBlock({ offsetBytes, lengthBytes }: Child, room: Buffer): Promise<Buffer> {
    const block = await this.#source.read(offsetBytes, Math.min(lengthBytes, MAX_BLOCK_BYTES), room);
    checkCrc(block, "A block of filenames", seedOf(this.#cut, offsetBytes));
    return block;
  }
}

function takeEntries(cursor: BlockCursor, endId: AddressId, limit: number): NamedSummary[] {
  const entries: NamedSummary[] = [];
  for (; cursor.id !== undefined && cursor.id < endId && entries.length < limit; cursor.next()) {
    const { block, valueAt, id } = cursor;
    entries.push(readRecordedTime(readSummary(block, valueAt, id), block, valueAt + SUMMARY_BYTES));
  }
  return entries;
}

function childAt(parent: BlockCursor, at: number): Child {
  const child = readChild(parent.block, at);
  if (child.offsetBytes >= parent.offsetBytes) throw new DamageError("The blocks of filenames form a loop.");
  return child;
}
