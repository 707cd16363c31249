/** Checks the files of a version against the hashes in its attributes. */
import { sha1 } from "../disk/checksums.ts";
import type { ByteSource, Disk } from "../disk/disk.ts";
import { readWhole } from "../disk/whole-file.ts";
import { DamageError } from "../errors.ts";
import { type FileHashes, HASH_BLOCK_BYTES, SHA1_BYTES } from "./attributes.ts";

function blockCountOf({ sizeBytes }: FileHashes): number {
  return Math.ceil(sizeBytes / HASH_BLOCK_BYTES);
}

export function allBlocksOf(hashes: FileHashes): number[] {
  return Array.from({ length: blockCountOf(hashes) }, (_, block) => block);
}

export function blockHashOf({ blocks }: FileHashes, block: number): string {
  return Buffer.from(blocks.subarray(block * SHA1_BYTES, (block + 1) * SHA1_BYTES)).toString("hex");
}

export function readBlock(
  source: ByteSource,
  { sizeBytes }: FileHashes,
  block: number,
  room?: Buffer,
): Promise<Buffer> {
  const offsetBytes = block * HASH_BLOCK_BYTES;
  return source.read(offsetBytes, Math.min(HASH_BLOCK_BYTES, sizeBytes - offsetBytes), room);
}

export function isValidBlock(hashes: FileHashes, block: number, bytes: Buffer): boolean {
  return sha1(bytes) === blockHashOf(hashes, block);
}

export async function* checkedBlocks(source: ByteSource, hashes: FileHashes, path: string): AsyncGenerator<Buffer> {
  for (let block = 0; block < blockCountOf(hashes); block++) {
    const bytes = await readBlock(source, hashes, block);
    if (!isValidBlock(hashes, block, bytes)) throw new DamageError(`${path} does not match its SHA-1.`);
    yield bytes;
  }
}

export async function readIntoSharedMemory(disk: Disk, path: string, hashes: FileHashes): Promise<SharedArrayBuffer> {
  const allocate = (sizeBytes: number): Buffer => Buffer.from(new SharedArrayBuffer(sizeBytes));
  const bytes = await readWhole(disk, path, hashes.sizeBytes, allocate);
  if (sha1(bytes) !== hashes.sha1) throw new DamageError(`${path} does not match its SHA-1.`);
  if (bytes.buffer instanceof SharedArrayBuffer && bytes.buffer.byteLength === bytes.length) return bytes.buffer;
  const copy = allocate(bytes.length);
  copy.set(bytes);
  return copy.buffer as SharedArrayBuffer;
}
