import {
  CHUNK_HEADER_BYTES,
  type ChunkHeader,
  encodeChunkHeader,
  SEAL_BYTES,
  sealOf,
  sealSeedOf,
  slotBytesOf,
} from "./chunk.ts";
import type { HashedWriter } from "./file-set-writer.ts";

const PADDINGS = Array.from({ length: 512 }, (_, length) => Buffer.alloc(length));
const seal = Buffer.alloc(SEAL_BYTES);

/** Lays needles out in one chunk. */
export class ChunkWriter {
  readonly header: ChunkHeader;
  readonly file: HashedWriter;
  readonly #sealSeed: number;

  constructor(file: HashedWriter, header: ChunkHeader) {
    this.header = header;
    this.file = file;
    this.#sealSeed = sealSeedOf(header.cut, header.group, header.chunk);
    file.add(encodeChunkHeader(header));
  }

  /** Whether the chunk holds as many bytes as its header says. */
  get isFull(): boolean {
    return this.file.sizeBytes === CHUNK_HEADER_BYTES + this.header.slotsBytes;
  }

  /** Appends a needle with its seal and padding, and returns the length of that slot. */
  add(needle: Buffer): number {
    const slotBytes = slotBytesOf(needle.length, this.header.alignment);
    seal.writeUInt32LE(sealOf(this.#sealSeed, this.file.sizeBytes, needle));
    this.file.add(seal);
    this.file.add(needle);
    this.file.add(PADDINGS[slotBytes - SEAL_BYTES - needle.length]);
    return slotBytes;
  }
}
