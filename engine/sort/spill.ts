/**
 * A scratch file of plain objects, for what a job cannot keep in memory. It never outlives the job.
 *
 *   file header, then blocks of:  length u32 | CRC-32 of the JSON | a JSON array
 */
import { crc32 } from "../disk/checksums.ts";
import type { Disk, DiskFile } from "../disk/disk.ts";
import { FILE_HEADER_BYTES, withFileHeader } from "../disk/file-header.ts";
import { DamageError } from "../errors.ts";
import type { Batches } from "./merge-sorted.ts";

const BLOCK_ITEMS = 256;
const BLOCK_HEADER_BYTES = 8;

export class Spill<T> {
  readonly #file: DiskFile;
  #endBytes: number;

  constructor(file: DiskFile, endBytes: number) {
    this.#file = file;
    this.#endBytes = endBytes;
  }

  static async create<T>(disk: Disk, path: string): Promise<Spill<T>> {
    return new Spill(await disk.open(path, "create"), FILE_HEADER_BYTES);
  }

  get endBytes(): number {
    return this.#endBytes;
  }

  async append(items: readonly T[]): Promise<void> {
    if (items.length === 0) return;
    const isFirst = this.#endBytes === FILE_HEADER_BYTES;
    const parts = isFirst ? [withFileHeader("spill")] : [];
    let endBytes = this.#endBytes;
    for (let at = 0; at < items.length; at += BLOCK_ITEMS) {
      const json = Buffer.from(JSON.stringify(items.slice(at, at + BLOCK_ITEMS)));
      const header = Buffer.allocUnsafe(BLOCK_HEADER_BYTES);
      header.writeUInt32LE(json.length, 0);
      header.writeUInt32LE(crc32(json), 4);
      parts.push(header, json);
      endBytes += BLOCK_HEADER_BYTES + json.length;
    }
    await this.#file.write(isFirst ? 0 : this.#endBytes, parts);
    this.#endBytes = endBytes;
  }

  /** Reads the items between two offsets. Each offset must be a value that `endBytes` has had. */
  async *read(startBytes = FILE_HEADER_BYTES, endBytes = this.#endBytes): AsyncGenerator<T[]> {
    for (let at = startBytes; at < endBytes; ) {
      const header = await this.#file.read(at, BLOCK_HEADER_BYTES);
      const lengthBytes = header.length === BLOCK_HEADER_BYTES ? header.readUInt32LE(0) : 0;
      at += BLOCK_HEADER_BYTES;
      const json = lengthBytes > 0 && at + lengthBytes <= endBytes && (await this.#file.read(at, lengthBytes));
      if (!json || crc32(json) !== header.readUInt32LE(4)) {
        throw new DamageError("A scratch file did not read back as it was written. Check the disk.");
      }
      at += lengthBytes;
      yield JSON.parse(json.toString()) as T[];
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
  /** The items, if they were so few that no file was written. */
  held?: readonly (readonly unknown[])[];
}

/** Writes the items to a scratch file, unless their sizes add up to at most `hold.mostBytes`. */
export async function writeSpill<T>(
  disk: Disk,
  path: string,
  batches: Batches<T>,
  hold = { mostBytes: 0, bytesOf: (_item: T): number => 1 },
): Promise<SpillPlace> {
  const held: (readonly T[])[] = [];
  let heldBytes = 0;
  let spill: Spill<T> | undefined;
  try {
    for await (const items of batches) {
      if (items.length > 0) held.push(items);
      for (const item of items) heldBytes += hold.bytesOf(item);
      if (heldBytes <= hold.mostBytes) continue;
      spill ??= await Spill.create<T>(disk, path);
      await spill.append(held.splice(0).flat());
    }
    return spill ? { path, endBytes: spill.endBytes } : { path, endBytes: 0, held };
  } finally {
    await spill?.close();
  }
}

export async function* readSpill<T>(disk: Disk, { path, endBytes, held }: SpillPlace): AsyncGenerator<readonly T[]> {
  if (held) return yield* held as T[][];
  const spill = new Spill<T>(await disk.open(path, "read"), endBytes);
  try {
    yield* spill.read();
  } finally {
    await spill.close();
  }
}
