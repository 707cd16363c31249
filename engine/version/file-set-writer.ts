import { Backlog } from "../concurrency/backlog.ts";
import { BufferPool } from "../disk/buffer-pool.ts";
import { sha1 } from "../disk/checksums.ts";
import type { Disk, DiskFile } from "../disk/disk.ts";
import { type FileHashes, HASH_BLOCK_BYTES } from "./attributes.ts";

/** A large file is synced this often, because one long sync at its end would stall the syncs of uploads. */
const SYNC_EVERY_BYTES = 8 * 1024 * 1024;
const MOST_WAITING_STEPS = 8;

const blocks = new BufferPool(HASH_BLOCK_BYTES, MOST_WAITING_STEPS + 4);

/** Writes the files of one version. Writes and syncs run in the background, while the caller prepares the next blocks. */
export class FileSetWriter {
  readonly #disk: Disk;
  readonly #dir: string;
  readonly #writes = new Backlog();
  readonly #syncs = new Backlog();
  readonly #open = new Set<DiskFile>();

  constructor(disk: Disk, dir: string) {
    this.#disk = disk;
    this.#dir = dir;
  }

  create(name: string): HashedWriter {
    let file: DiskFile;
    this.#writes.add(async () => {
      file = await this.#disk.open(`${this.#dir}/${name}`, "create");
      this.#open.add(file);
    });
    return new HashedWriter({
      write: (offsetBytes, block, lengthBytes) =>
        this.#writes.add(async () => {
          await file.write(offsetBytes, [block.subarray(0, lengthBytes)]);
          blocks.give(block);
          if ((offsetBytes + lengthBytes) % SYNC_EVERY_BYTES !== 0) return;
          await this.#syncs.shrinkTo(0);
          this.#syncs.add(() => file.sync());
        }),
      end: () => this.#writes.add(async () => this.#syncs.add(() => file.sync())),
    });
  }

  /** Waits if the disk has fallen behind. Call it after every few MiB. */
  keepPace(): Promise<void> {
    return this.#writes.shrinkTo(MOST_WAITING_STEPS);
  }

  /** When it returns, every file that has been finished is synced. */
  async sync(): Promise<void> {
    await this.#writes.shrinkTo(0);
    await this.#syncs.shrinkTo(0);
  }

  async close(): Promise<void> {
    await this.#writes.settled();
    await this.#syncs.settled();
    await Promise.all(Array.from(this.#open, (file) => file.close()));
  }
}

export interface BlockSink {
  /** Writes a block. The sink takes ownership of the buffer. */
  write(offsetBytes: number, block: Buffer, lengthBytes: number): void;
  end(): void;
}

/** Cuts one file into blocks, and hashes it on the way. */
export class HashedWriter {
  readonly #sink: BlockSink;
  readonly #whole = new Bun.CryptoHasher("sha1");
  readonly #blockHashes: string[] = [];
  #block?: Buffer;
  #filledBytes = 0;

  constructor(sink: BlockSink) {
    this.#sink = sink;
  }

  get sizeBytes(): number {
    return this.#blockHashes.length * HASH_BLOCK_BYTES + this.#filledBytes;
  }

  add(bytes: Buffer): void {
    if (this.#block && this.#filledBytes + bytes.length < HASH_BLOCK_BYTES) {
      this.#block.set(bytes, this.#filledBytes);
      this.#filledBytes += bytes.length;
      return;
    }
    for (let at = 0; at < bytes.length; ) {
      this.#block ??= blocks.take();
      const copiedBytes = bytes.copy(this.#block, this.#filledBytes, at);
      at += copiedBytes;
      this.#filledBytes += copiedBytes;
      if (this.#filledBytes === HASH_BLOCK_BYTES) this.#flush(this.#block);
    }
  }

  finish(): FileHashes {
    const { sizeBytes } = this;
    if (this.#block) this.#flush(this.#block);
    this.#sink.end();
    return { sizeBytes, sha1: this.#whole.digest("hex"), blocks: Buffer.from(this.#blockHashes.join(""), "hex") };
  }

  #flush(block: Buffer): void {
    const offsetBytes = this.#blockHashes.length * HASH_BLOCK_BYTES;
    const bytes = block.subarray(0, this.#filledBytes);
    this.#whole.update(bytes);
    // The first block's hash is the file's so far.
    this.#blockHashes.push(offsetBytes === 0 ? this.#whole.copy().digest("hex") : sha1(bytes));
    this.#sink.write(offsetBytes, block, bytes.length);
    this.#block = undefined;
    this.#filledBytes = 0;
  }
}
