import { sha1 } from "../disk/checksums.ts";
import type { ByteSource, Disk, DiskFile } from "../disk/disk.ts";
import { readWhole } from "../disk/whole-file.ts";
import { DamageError } from "../errors.ts";
import { type FileHashes, HASH_BLOCK_BYTES, SHA1_BYTES } from "./attributes.ts";

/** Syncing as it goes keeps a large file from stalling the uploads' syncs at its end. */
const SYNC_EVERY_BYTES = 16 * 1024 * 1024;

/** Writes one file of a version from start to end, and hashes it on the way. */
export class HashedWriter {
  readonly #file: DiskFile;
  readonly #whole = new Bun.CryptoHasher("sha1");
  readonly #blockHashes: string[] = [];
  readonly #full: Buffer[] = [];
  readonly #spare: Buffer[];
  #block?: Buffer;
  #filledBytes = 0;
  #sizeBytes = 0;
  #writtenBytes = 0;

  /** `spare` is a pool of blocks that the writers of one job share. */
  constructor(file: DiskFile, spare: Buffer[]) {
    this.#file = file;
    this.#spare = spare;
  }

  get sizeBytes(): number {
    return this.#sizeBytes;
  }

  get hasFullBlock(): boolean {
    return this.#full.length > 0;
  }

  /** Only copies: call `drain` often. */
  add(bytes: Buffer): void {
    this.#sizeBytes += bytes.length;
    for (let at = 0; at < bytes.length; ) {
      this.#block ??= this.#spare.pop() ?? Buffer.allocUnsafe(HASH_BLOCK_BYTES);
      const copiedBytes = bytes.copy(this.#block, this.#filledBytes, at);
      at += copiedBytes;
      this.#filledBytes += copiedBytes;
      if (this.#filledBytes < HASH_BLOCK_BYTES) return;
      this.#full.push(this.#block);
      this.#block = undefined;
      this.#filledBytes = 0;
    }
  }

  async drain(): Promise<void> {
    for (const block of this.#full.splice(0)) {
      await this.#write(block);
      this.#spare.push(block);
      if (this.#writtenBytes % SYNC_EVERY_BYTES === 0) await this.#file.sync();
    }
  }

  /** Writes the rest. The file is not yet synced. */
  async finish(): Promise<FileHashes> {
    await this.drain();
    if (this.#block) {
      await this.#write(this.#block.subarray(0, this.#filledBytes));
      this.#spare.push(this.#block);
    }
    const blocks = Buffer.from(this.#blockHashes.join(""), "hex");
    return { sizeBytes: this.#sizeBytes, sha1: this.#whole.digest("hex"), blocks };
  }

  async #write(block: Buffer): Promise<void> {
    const writing = this.#file.write(this.#writtenBytes, [block]);
    this.#writtenBytes += block.length;
    this.#whole.update(block);
    this.#blockHashes.push(sha1(block));
    await writing;
  }
}

function blockCountOf({ sizeBytes }: FileHashes): number {
  return Math.ceil(sizeBytes / HASH_BLOCK_BYTES);
}

export function allBlocksOf(hashes: FileHashes): number[] {
  return Array.from({ length: blockCountOf(hashes) }, (_, block) => block);
}

export function blockHashOf({ blocks }: FileHashes, block: number): string {
  return Buffer.from(blocks.subarray(block * SHA1_BYTES, (block + 1) * SHA1_BYTES)).toString("hex");
}

export function readBlock(source: ByteSource, { sizeBytes }: FileHashes, block: number): Promise<Buffer> {
  const offsetBytes = block * HASH_BLOCK_BYTES;
  return source.read(offsetBytes, Math.min(HASH_BLOCK_BYTES, sizeBytes - offsetBytes));
}

export function isSoundBlock(hashes: FileHashes, block: number, bytes: Buffer): boolean {
  return sha1(bytes) === blockHashOf(hashes, block);
}

export async function* checkedBlocks(source: ByteSource, hashes: FileHashes, path: string): AsyncGenerator<Buffer> {
  for (let block = 0; block < blockCountOf(hashes); block++) {
    const bytes = await readBlock(source, hashes, block);
    if (!isSoundBlock(hashes, block, bytes)) throw new DamageError(`${path} does not match its SHA-1.`);
    yield bytes;
  }
}

export async function readChecked(disk: Disk, path: string, hashes: FileHashes): Promise<Buffer> {
  const bytes = await readWhole(disk, path, hashes.sizeBytes);
  if (sha1(bytes) !== hashes.sha1) throw new DamageError(`${path} does not match its SHA-1.`);
  return bytes;
}
