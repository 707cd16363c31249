/**
 * Lets one job, such as a merge, read past a few bad sectors. A page that cannot be read comes back as zeros, so its data fails
 * its checksum like any other damage. Many bad pages suggest a failing disk or cable whose data may well come back, so then the
 * read throws and the job stops. So it does if the disk cannot sync either: a small job may read only a few pages while the whole
 * disk is away, and would then replace valid needles with zeros.
 */
import { dirname } from "node:path";
import { DamageError, isReadFault } from "../errors.ts";
import type { ByteSource, Disk } from "./disk.ts";

const PAGE_BYTES = 4096;
export const READ_TRIES = 3;
const MOST_BAD_PAGES = 64;

export class BadSectors {
  readonly #disk: Disk;
  readonly #pages = new Set<string>();

  constructor(disk: Disk) {
    this.#disk = disk;
  }

  /** Wraps `source` so that bad pages read as zeros, and a missing file reads as an empty one. */
  tolerate(source: ByteSource, path: string): ByteSource {
    return {
      read: async (offsetBytes, lengthBytes, room) => {
        try {
          return await source.read(offsetBytes, lengthBytes, room);
        } catch (error) {
          if (error instanceof DamageError) return Buffer.alloc(0);
          if (!isReadFault(error)) throw error;
          return this.#readByPage(source, path, offsetBytes, offsetBytes + lengthBytes);
        }
      },
    };
  }

  async #readByPage(source: ByteSource, path: string, startBytes: number, endBytes: number): Promise<Buffer> {
    const pieces: Buffer[] = [];
    for (let at = startBytes; at < endBytes; ) {
      const lengthBytes = Math.min(endBytes - at, PAGE_BYTES - (at % PAGE_BYTES));
      const piece = await this.#readPage(source, path, at, lengthBytes);
      pieces.push(piece);
      if (piece.length < lengthBytes) break;
      at += lengthBytes;
    }
    return Buffer.concat(pieces);
  }

  async #readPage(source: ByteSource, path: string, offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    for (let tries = 1; ; tries++) {
      try {
        return await source.read(offsetBytes, lengthBytes);
      } catch (error) {
        if (!isReadFault(error)) throw error;
        // A sync reaches the device, whereas a read of another page might be answered from the page cache.
        await this.#disk.syncDirectory(dirname(path));
        if (tries < READ_TRIES) continue;
        this.#pages.add(`${path}:${Math.floor(offsetBytes / PAGE_BYTES)}`);
        if (this.#pages.size > MOST_BAD_PAGES) throw error;
        return Buffer.alloc(lengthBytes);
      }
    }
  }
}
