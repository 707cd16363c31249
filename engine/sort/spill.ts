/**
 * A scratch file, for what a job cannot keep in memory. It never outlives the job. A block holds records (see records.ts), or a
 * JSON array of plain objects.
 *
 *   file header, then blocks of:  length u32 | CRC-32 of the bytes | the bytes
 */
import { crc32 } from "../disk/checksums.ts";
import type { Disk, DiskFile } from "../disk/disk.ts";
import { FILE_HEADER_BYTES, withFileHeader } from "../disk/file-header.ts";
import { DamageError } from "../errors.ts";
import type { Batches } from "./merge-sorted.ts";

const BLOCK_ITEMS = 256;
const BLOCK_HEADER_BYTES = 8;

export class Spill {
  readonly #file: DiskFile;
  #endBytes: number;

  constructor(file: DiskFile, endBytes: number) {
    this.#file = file;
    this.#endBytes = endBytes;
  }

  static async create(disk: Disk, path: string): Promise<Spill> {
    return new Spill(await disk.open(path, "create"), FILE_HEADER_BYTES);
  }

  get endBytes(): number {
    return this.#endBytes;
  }

  /** No block may be empty. */
  async append(blocks: readonly Buffer[]): Promise<void> {
    if (blocks.length === 0) return;
    const isFirst = this.#endBytes === FILE_HEADER_BYTES;
    const parts = isFirst ? [withFileHeader("spill")] : [];
    let endBytes = this.#endBytes;
    for (const block of blocks) {
      const header = Buffer.allocUnsafe(BLOCK_HEADER_BYTES);
      header.writeUInt32LE(block.length, 0);
      header.writeUInt32LE(crc32(block), 4);
      parts.push(header, block);
      endBytes += BLOCK_HEADER_BYTES + block.length;
    }
    await this.#file.write(isFirst ? 0 : this.#endBytes, parts);
    this.#endBytes = endBytes;
  }

  /** Reads the blocks between two offsets. Each offset must be a value that `endBytes` has had. */
  async *read(startBytes = FILE_HEADER_BYTES, endBytes = this.#endBytes): AsyncGenerator<Buffer> {
    for (let at = startBytes; at < endBytes; ) {
      const header = await this.#file.read(at, BLOCK_HEADER_BYTES);
      const lengthBytes = header.length === BLOCK_HEADER_BYTES ? header.readUInt32LE(0) : 0;
      at += BLOCK_HEADER_BYTES;
      const block = lengthBytes > 0 && at + lengthBytes <= endBytes && (await this.#file.read(at, lengthBytes));
      if (!block || crc32(block) !== header.readUInt32LE(4)) {
        throw new DamageError("A scratch file did not read back as it was written. Check the disk.");
      }
      at += lengthBytes;
      yield block;
    }
  }

  close(): Promise<void> {
    return this.#file.close();
  }
}

/** Names a finished spill, so that another thread can read it. The length is included so that a truncated file is noticed. */
export interface SpillPlace {
  path: string;
  endBytes: number;
  /** The blocks, if they were so few that no file was written. */
  held?: readonly Uint8Array[];
}

/** Writes the blocks to a scratch file, unless they add up to at most `mostHeldBytes`. Empty blocks are left out. */
export async function writeBlocks(
  disk: Disk,
  path: string,
  blocks: AsyncIterable<Buffer>,
  mostHeldBytes = 0,
): Promise<SpillPlace> {
  const held: Buffer[] = [];
  let totalBytes = 0;
  let spill: Spill | undefined;
  try {
    for await (const block of blocks) {
      if (block.length > 0) held.push(block);
      totalBytes += block.length;
      if (totalBytes <= mostHeldBytes) continue;
      spill ??= await Spill.create(disk, path);
      await spill.append(held.splice(0));
    }
    return spill ? { path, endBytes: spill.endBytes } : { path, endBytes: 0, held };
  } finally {
    await spill?.close();
  }
}

export async function* readBlocks(disk: Disk, { path, endBytes, held }: SpillPlace): AsyncGenerator<Buffer> {
  // A Buffer that has been sent to another thread arrives as a plain Uint8Array.
  if (held) return yield* held.map(({ buffer, byteOffset, length }) => Buffer.from(buffer, byteOffset, length));
  const spill = new Spill(await disk.open(path, "read"), endBytes);
  try {
    yield* spill.read();
  } finally {
    await spill.close();
  }
}

export function jsonBlocksOf(items: readonly unknown[]): Buffer[] {
  const blocks: Buffer[] = [];
  for (let at = 0; at < items.length; at += BLOCK_ITEMS)
    blocks.push(Buffer.from(JSON.stringify(items.slice(at, at + BLOCK_ITEMS))));
  return blocks;
}

export async function* parseJsonBlocks<T>(blocks: AsyncIterable<Buffer>): AsyncGenerator<T[]> {
  for await (const block of blocks) yield JSON.parse(block.toString()) as T[];
}

/** Writes plain objects to a scratch file. */
export function writeSpill<T>(disk: Disk, path: string, batches: Batches<T>): Promise<SpillPlace> {
  async function* blocks(): AsyncGenerator<Buffer> {
    for await (const items of batches) yield* jsonBlocksOf(items);
  }
  return writeBlocks(disk, path, blocks());
}

export function readSpill<T>(disk: Disk, place: SpillPlace): AsyncGenerator<T[]> {
  return parseJsonBlocks(readBlocks(disk, place));
}
