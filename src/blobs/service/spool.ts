/**
 * Collects the bytes of uploads until there are enough of them to store, in bounded memory however many uploads there are.
 *
 * An upload's bytes stay in memory while all uploads together hold little. Past that, those that have waited longest are moved
 * to unnamed files, which disappear with the process. Complete bodies and pieces then take turns at being loaded and stored.
 */

import type { Clock } from "../../../engine/clock.ts";
import { noteSpent, SHORT_LIVED_BYTES } from "../../../engine/concurrency/garbage.ts";
import { Gauge, turnsOf } from "../../../engine/concurrency/gauges.ts";
import { Mutex } from "../../../engine/concurrency/mutex.ts";
import type { DiskFile } from "../../../engine/disk/disk.ts";
import { DiskError } from "../../../engine/errors.ts";
import { uploadBuffers } from "../../net/upload-buffers.ts";
import { Gathered } from "./gathered.ts";

const MOST_WAITING_BYTES = 48 * 1024 * 1024;
const MOST_MOVING_BYTES = 8 * 1024 * 1024;
const MOST_STORING_BYTES = 64 * 1024 * 1024;
const MOST_STORING_PARTS = 32_000;
/** A body this small waits for no turn, so that it is not held up by large ones. */
const SMALL_BYTES = 64 * 1024;
/** One turn of the event loop hands over about this much to be hashed and stored. */
const TURN_BYTES = 1024 * 1024;
/** When no more than this is left in a spool's file, the file is used from its start again. */
const REWIND_BYTES = 1024 * 1024;

export type Bytes = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

export type SpoolFile = Pick<DiskFile, "read" | "write" | "close">;

/** Bytes that have been loaded into memory. They count against the shared budget until `release` is called. */
export interface Loaded {
  bytes: Buffer;
  release(): void;
}

/** The memory budgets that all uploads of a process share. */
export class Spools {
  readonly openFile: () => Promise<SpoolFile>;
  readonly turns = turnsOf("storing bytes", MOST_STORING_BYTES);
  /** A parsed part takes far more memory than a tiny blob's bytes, so forms also take turns by their number of parts. */
  readonly partTurns = turnsOf("storing parts", MOST_STORING_PARTS);
  /** How many bytes each spool has in memory. The spool that has waited longest comes first. */
  readonly #waiting = new Map<Spool, number>();
  readonly #waitingBytes = new Gauge("waiting bytes");
  #movingBytes = 0;
  #moves = Promise.resolve();
  readonly #clock: Pick<Clock, "sleep">;
  #lastTurn = Promise.resolve();
  #turnBytes = 0;

  constructor(clock: Pick<Clock, "sleep">, openFile: () => Promise<SpoolFile>) {
    this.#clock = clock;
    this.openFile = openFile;
  }

  async with<T>(source: Bytes, use: (spool: Spool) => Promise<T>): Promise<T> {
    const spool = new Spool(this, source);
    try {
      return await use(spool);
    } finally {
      await spool.close();
    }
  }

  /** Collects the whole source and passes it to `use`. The caller must limit the source's size. */
  whole<T>(source: Bytes, use: (body: Buffer) => Promise<T>): Promise<T> {
    return this.with(source, async (spool) => {
      await spool.fill(Number.POSITIVE_INFINITY);
      return spool.useAll(use);
    });
  }

  /** Runs work that stores a body which has not come through a spool, once the memory budget has room for that body. */
  inTurn<T>(lengthBytes: number, work: () => Promise<T>): Promise<T> {
    return lengthBytes > SMALL_BYTES ? this.turns.run(lengthBytes, work) : work();
  }

  /**
   * Spreads long bodies over turns of the event loop. If many were hashed in one turn, the disk would get no work until the turn had
   * ended, and small requests would wait as long.
   */
  pace(lengthBytes: number): Promise<void> {
    this.#turnBytes += lengthBytes;
    if (this.#turnBytes >= TURN_BYTES) {
      this.#turnBytes = 0;
      this.#lastTurn = this.#lastTurn.then(() => this.#clock.sleep(0));
    }
    return this.#lastTurn;
  }

  note(spool: Spool, memoryBytes: number): void {
    this.#waitingBytes.add(memoryBytes - (this.#waiting.get(spool) ?? 0));
    if (memoryBytes > 0) this.#waiting.set(spool, memoryBytes);
    else this.#waiting.delete(spool);
  }

  /**
   * Moves spools to their files until the rest fit the budget. Returns a promise if reading should pause until those moves end.
   */
  makeRoom(): Promise<unknown> | undefined {
    for (const [spool, memoryBytes] of this.#waitingBytes.value > MOST_WAITING_BYTES ? this.#waiting : []) {
      this.note(spool, 0);
      this.#movingBytes += memoryBytes;
      const moving = spool.spill().then(() => {
        this.#movingBytes -= memoryBytes;
      });
      this.#moves = Promise.all([this.#moves, moving]).then(() => {});
      if (this.#waitingBytes.value <= MOST_WAITING_BYTES) break;
    }
    return this.#movingBytes > MOST_MOVING_BYTES ? this.#moves : undefined;
  }
}

/** One upload's bytes, first in and first out. The older ones may be in its file, and the newer ones are in memory. */
export class Spool {
  sizeBytes = 0;
  readonly #spools: Spools;
  readonly #source: AsyncIterator<Uint8Array> | Iterator<Uint8Array>;
  readonly #moving = new Mutex();
  #memory = new Gathered();
  #file?: SpoolFile;
  #fileStartBytes = 0;
  #fileEndBytes = 0;
  #failure?: { error: unknown };
  #hasEnded = false;

  constructor(spools: Spools, source: Bytes) {
    this.#spools = spools;
    this.#source = Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]();
  }

  /** Reads the source until the spool holds that many bytes. False if the source has ended short of that. */
  async fill(wantedBytes: number): Promise<boolean> {
    while (this.sizeBytes < wantedBytes && !this.#hasEnded) {
      await this.#readOnce();
      // A small body does not wait while other uploads are moved to disk.
      const making = this.sizeBytes > SMALL_BYTES ? this.#spools.makeRoom() : undefined;
      if (making !== undefined) await making;
      if (this.#failure) throw this.#failure.error;
    }
    return this.sizeBytes >= wantedBytes;
  }

  /** Removes and returns the oldest bytes, once the memory budget has room for them. */
  async take(lengthBytes: number): Promise<Loaded> {
    const release = lengthBytes > SMALL_BYTES ? await this.#spools.turns.take(lengthBytes) : () => {};
    try {
      const bytes = await this.#moving.run(() => this.#load(lengthBytes));
      if (lengthBytes > SHORT_LIVED_BYTES) noteSpent(lengthBytes);
      if (lengthBytes > SMALL_BYTES) await this.#spools.pace(lengthBytes);
      return { bytes, release };
    } catch (error) {
      release();
      throw error;
    }
  }

  async useAll<T>(use: (body: Buffer) => Promise<T>): Promise<T> {
    const { bytes, release } = await this.take(this.sizeBytes);
    try {
      return await use(bytes);
    } finally {
      release();
    }
  }

  /**
   * Moves the bytes in memory to the file. A failure is kept for this spool's own upload, and is not thrown at the upload that
   * needed the room.
   */
  spill(): Promise<void> {
    return this.#moving
      .run(async () => {
        const runs = this.#takeMemory().reverse();
        for (let run = runs.pop(); run && !this.#failure; run = runs.pop()) {
          this.#file ??= await this.#spools.openFile();
          await this.#file.write(this.#fileEndBytes, [run]);
          this.#fileEndBytes += run.length;
        }
      })
      .catch((error) => {
        this.#failure ??= { error };
      });
  }

  async close(): Promise<void> {
    this.#takeMemory();
    if (this.#file || this.#moving.isHeld) await this.#moving.run(async () => this.#file?.close());
    if (!this.#hasEnded) await this.#source.return?.();
  }

  /** This is a separate function so that no variable keeps the buffer alive while `fill` waits. */
  async #readOnce(): Promise<void> {
    const next = await this.#source.next();
    if (next.done) this.#hasEnded = true;
    else {
      this.sizeBytes += next.value.length;
      this.#memory.add(next.value);
      this.#spools.note(this, this.#memory.sizeBytes);
    }
  }

  #takeMemory(): Uint8Array[] {
    const runs = this.#memory.takeRuns();
    this.#memory = new Gathered();
    this.#spools.note(this, 0);
    return runs;
  }

  async #load(lengthBytes: number): Promise<Buffer> {
    if (this.#failure) throw this.#failure.error;
    const inFileBytes = this.#fileEndBytes - this.#fileStartBytes;
    const readBytes = inFileBytes - lengthBytes <= REWIND_BYTES ? inFileBytes : lengthBytes;
    const runs: Uint8Array[] = [];
    if (readBytes > 0) {
      runs.push(await (this.#file as SpoolFile).read(this.#fileStartBytes, readBytes));
      if (runs[0].length < readBytes) throw new DiskError("EIO", "An upload's temporary file has lost its end.");
      this.#fileStartBytes += readBytes;
      if (readBytes === inFileBytes) [this.#fileStartBytes, this.#fileEndBytes] = [0, 0];
    }
    if (readBytes === inFileBytes) runs.push(...this.#takeMemory());
    const [only] = runs;
    const isExact = runs.length === 1 && only.length === lengthBytes;
    const bytes = isExact ? Buffer.from(only.buffer, only.byteOffset, lengthBytes) : this.#join(runs, lengthBytes);
    this.#spools.note(this, this.#memory.sizeBytes);
    this.sizeBytes -= lengthBytes;
    return bytes;
  }

  /** Copies the first bytes of the runs into one buffer. The rest return to memory as copies, and so keep no long run alive. */
  #join(runs: Uint8Array[], lengthBytes: number): Buffer {
    const joined = uploadBuffers.add(Buffer.concat(runs, lengthBytes));
    let skippedBytes = lengthBytes;
    for (const run of runs) {
      if (run.length > skippedBytes) this.#memory.add(uploadBuffers.add(Buffer.from(run.subarray(skippedBytes))));
      skippedBytes = Math.max(0, skippedBytes - run.length);
      uploadBuffers.free(run);
    }
    return joined;
  }
}
