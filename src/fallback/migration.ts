/**
 * Moves one bucket's old tree of files into the store while the bucket is in use. It walks the tree in order and saves its
 * cursor in a record, so it resumes after a restart. A file is stored only if its blob neither exists nor has been marked as
 * deleted, and never over a write that races with it, so a client's write or delete always wins. A pass that could not read
 * every file is followed by another.
 *
 * It works beneath `withFallbacks`, on what the store itself holds.
 */

import { Mutex } from "../../engine/concurrency/mutex.ts";
import type { Pace } from "../../engine/concurrency/pace.ts";
import { mapBounded } from "../../engine/concurrency/settle.ts";
import { BusyError, DiskError, keepDamage, keepFailure, StoreError } from "../../engine/errors.ts";
import type { Log } from "../../engine/log.ts";
import { type Address, GONE, idBytesOf, innerPrefix, MAX_NAME_BYTES, nameOf } from "../../engine/needle/address.ts";
import type { BlobContent } from "../../engine/needle/needle.ts";
import { type Stamp, stampAt } from "../../engine/needle/stamp.ts";
import type { LargeBlobs } from "../blobs/large/large-blobs.ts";
import type { BlobService } from "../blobs/service/blob-service.ts";
import { readRecord, recordWrite } from "../blobs/service/inner-records.ts";
import type { Storage } from "../blobs/storage.ts";
import { type Entry, EntryError, type Omission } from "../transfer/entries/entry.ts";
import { type Candidate, NOT_UTF8, walk } from "../transfer/entries/walk.ts";
import { descriptionOf } from "../transfer/importer.ts";
import { countFiles, type FileCount, forecastOf, resumeCount } from "./file-count.ts";
import type { Tree } from "./tree.ts";

const CACHE_MS = 1000;
/** This long after a migration has ended, every host has seen that it is done. */
const DONE_EVERYWHERE_MS = 60_000;
/** Files are stamped this long before the migration's start, so that they lose even to a write from a host with a slow clock. */
const HEAD_START_MS = 3600_000;
/** If a move has saved no progress for this long, `status` gives no estimate of the time left. */
const STANDSTILL_MS = 120_000;
const FILES_AT_ONCE = 16;
const LEAST_PACED_BYTES = 4096;

/** The bucket's `fallback` record. */
interface Progress {
  floor: Stamp;
  /** The root of the tree that the migration last read from. */
  root?: string;
  /** The bytes of the last path that has been dealt with in this pass over the tree. */
  cursor: string;
  files: number;
  bytes: number;
  /**
   * The files in this pass that can never be blobs (`unfit`), and those that could not be read and need another pass
   * (`failed`).
   */
  unfit: number;
  failed: number;
  isDone: boolean;
  count?: FileCount;
  savedMs?: number;
}

export interface MigrationStatus {
  bucket: string;
  dir: string;
  state: "running" | "done" | "unknown";
  moved: number;
  moved_bytes: number;
  /** The path that the move has reached. */
  at: string;
  /** The progress, by the count of files. `percent` and `seconds_left` are null until they are known. */
  percent: number | null;
  seconds_left: number | null;
  problem?: string;
}

export class Migration {
  readonly bucket: string;
  /** The old tree. Undefined if this host once had one for the bucket, but has been started without `--fallback-dir`. */
  readonly tree: Tree | undefined;
  readonly #blobs: BlobService;
  readonly #large: LargeBlobs;
  readonly #record: Address;
  readonly #moving = new Map<string, Promise<unknown>>();
  readonly #saving = new Mutex();
  #cached?: { atMs: number; progress: Promise<Progress | undefined> };
  #doneSinceMs?: number;
  #lastFailure?: string;

  constructor({ blobs, large }: Storage, bucket: string, tree: Tree | undefined) {
    this.bucket = bucket;
    this.tree = tree;
    this.#blobs = blobs;
    this.#large = large;
    this.#record = blobs.addressOf(innerPrefix("bucket", `${bucket}\0\0`, "fallback\0"));
  }

  /** Whether the migration ended so long ago that deletes need no mark any more. */
  get isOver(): boolean {
    return this.#doneSinceMs !== undefined && this.#blobs.clock.monotonicMs() - this.#doneSinceMs > DONE_EVERYWHERE_MS;
  }

  /** The old tree, or undefined once the migration is done. */
  async activeTree(): Promise<Tree | undefined> {
    return this.#doneSinceMs !== undefined || (await this.#progress())?.isDone ? undefined : this.tree;
  }

  /** Whether files are left in a tree that this host has not been given. */
  async lacksFiles(): Promise<boolean> {
    return !this.tree && (await this.#progress())?.isDone !== true;
  }

  /** The old tree's file for this address, unless the blob has been deleted. */
  async fileOf({ id }: Address, tree: Tree): Promise<Entry | undefined> {
    const entry = id.endsWith("\0") ? await tree.find(nameOf(id).name) : undefined;
    return entry && !(await this.#isGone(id)) ? entry : undefined;
  }

  /** Marks blobs as deleted, for good. A merge drops tombstones, so without this mark the old file would reappear. */
  async markGone(addresses: readonly Address[]): Promise<void> {
    const plain = addresses.filter(({ id }) => id.endsWith("\0"));
    if (plain.length > 0) await this.#blobs.write(plain.map(({ id }) => recordWrite(this.#goneMark(id), {})));
  }

  /** Stores the file, unless its blob exists or has been deleted. Returns whether it was stored. */
  async moveIn(address: Address, entry: Entry): Promise<boolean> {
    const { floor } = await this.#started();
    let isStored = false;
    const store = async (content: BlobContent | undefined): Promise<void> => {
      // The mark is read after the blob, because a delete writes the two in the opposite order.
      const decide = async (current: unknown): Promise<{ content: typeof content } | undefined> =>
        current || (await this.#isGone(address.id)) ? undefined : { content };
      const outcome = await this.#blobs.amend(address, decide, floor);
      if (outcome === "overtaken") throw new BusyError("A write or a merge has come before the move of a file.");
      isStored = outcome === "written";
    };
    const source = entry.body instanceof Uint8Array ? [entry.body] : entry.body;
    await this.#large.put({ address, source, sizeBytes: entry.sizeBytes, describe: () => descriptionOf(entry), store });
    return isStored;
  }

  /** Like `moveIn`, but concurrent readers of one file share a single move. */
  moveInOnce(address: Address, entry: Entry): Promise<unknown> {
    const moving =
      this.#moving.get(address.id) ?? this.moveIn(address, entry).finally(() => this.#moving.delete(address.id));
    this.#moving.set(address.id, moving);
    return moving;
  }

  /** Continues the pass over the tree from its cursor. Throws if files are left for another pass. */
  async run(tree: Tree, pace: Pace, log: Log): Promise<void> {
    this.#cached = undefined;
    const progress = { ...(await this.#started()) };
    if (progress.isDone) return;
    // A tree that lacks the file where the pass stopped is not the one that the pass has been through.
    if (progress.cursor !== "" && !(await tree.has(progress.cursor))) progress.cursor = "";
    if (progress.cursor === "") Object.assign(progress, { unfit: 0, failed: 0, count: undefined });
    const count = resumeCount(progress.count, progress.cursor, progress.files);
    progress.count = count;
    const moved = new AbortController();
    // If this save fails, so will the move's next save, which reports the failure.
    const counting = countFiles(tree.root, count, this.#blobs.clock, moved.signal)
      .then(() => this.#save(progress))
      .catch(keepFailure);
    try {
      await this.#pass(tree, progress, count, pace, log);
      await tree.checkPresent();
      if (progress.cursor === "") throw new StoreError(`${tree.root} holds no file. Is it mounted?`);
      Object.assign(progress, { cursor: "", isDone: progress.failed === 0 });
      if (!progress.isDone)
        throw new StoreError(`Files that could not be read, and will be tried again: ${progress.failed}.`);
      this.#lastFailure = undefined;
    } catch (error) {
      if (error instanceof StoreError && !(error instanceof BusyError)) this.#lastFailure = error.message;
      throw error;
    } finally {
      moved.abort();
      await counting;
      await this.#save(progress);
    }
    log.info(
      { bucket: this.bucket, files: progress.files, left_out: progress.unfit },
      "The old tree has been moved in, and is no longer read.",
    );
  }

  async status(): Promise<MigrationStatus> {
    const progress = await this.#progress().catch(() => null);
    const { files = 0, bytes = 0, cursor = "", unfit = 0, isDone = false } = progress ?? {};
    const unfinished =
      this.tree || isDone || !progress
        ? undefined
        : "its old tree is not all moved in. Start the host with --fallback-dir again.";
    // A finished migration cannot resume with another tree, because deletes have left no marks since it ended.
    const other =
      isDone && this.tree && this.tree.root !== progress?.root
        ? `it was moved in from ${progress?.root}, and ${this.tree.root} is not read. To add its files, use hayloft import.`
        : undefined;
    const left = this.tree && unfit > 0 ? `files whose names cannot be a blob's: ${unfit}.` : undefined;
    const { percent, secondsLeft } = forecastOf(progress?.count?.cursor === cursor ? progress.count : undefined);
    const isMoving = Math.abs(this.#blobs.time.nowMs() - (progress?.savedMs ?? 0)) < STANDSTILL_MS;
    return {
      bucket: this.bucket,
      dir: (isDone ? progress?.root : this.tree?.root) ?? "",
      state: progress === null ? "unknown" : isDone ? "done" : "running",
      moved: files,
      moved_bytes: bytes,
      at: Buffer.from(cursor, "latin1").toString(),
      percent: isDone ? 100 : percent,
      seconds_left: isDone ? 0 : isMoving ? secondsLeft : null,
      problem: (isDone ? undefined : this.#lastFailure) ?? unfinished ?? other ?? left,
    };
  }

  /** Moves the files after the cursor, and saves the progress about once a second. */
  async #pass(tree: Tree, progress: Progress, count: FileCount, pace: Pace, log: Log): Promise<void> {
    const { clock } = this.#blobs;
    const [startMs, passedBefore] = [clock.monotonicMs(), count.passed];
    let savedMs = startMs;
    const saveIfDue = async (): Promise<void> => {
      if (clock.monotonicMs() - savedMs < CACHE_MS) return;
      savedMs = clock.monotonicMs();
      count.filesPerSecond = (1000 * (count.passed + count.ahead - passedBefore)) / (savedMs - startMs);
      await this.#save(progress);
    };
    const take = async (found: Candidate | Omission): Promise<Omission | undefined> => {
      const omission = await this.#take(tree, found, progress, (bytes) => pace(bytes).then(saveIfDue));
      if (!("reason" in found)) count.ahead++;
      return omission;
    };
    for await (const batch of walk(tree.root, { from: progress.cursor && `${progress.cursor}\0` })) {
      for (let at = 0; at < batch.length; at += FILES_AT_ONCE) {
        const some = batch.slice(at, at + FILES_AT_ONCE);
        const omissions = await mapBounded(some, FILES_AT_ONCE, take);
        for (const { path, reason, failed } of omissions.filter((omission) => omission !== undefined)) {
          log.warn({ bucket: this.bucket, path, reason }, "A file of the old tree is left out.");
          if (failed) progress[reason === NOT_UTF8 || reason === TOO_LONG ? "unfit" : "failed"]++;
        }
        // An omission's path may be escaped, and so out of order.
        const last = some.findLast((found) => !("reason" in found));
        if (last) Object.assign(progress, { cursor: idBytesOf(last.path), root: tree.root });
        Object.assign(count, { cursor: progress.cursor, passed: count.passed + count.ahead, ahead: 0 });
        await saveIfDue();
      }
    }
  }

  async #take(tree: Tree, found: Candidate | Omission, progress: Progress, pace: Pace): Promise<Omission | undefined> {
    if ("reason" in found) return found.failed ? found : undefined;
    const { path } = found;
    if (Buffer.byteLength(path) > MAX_NAME_BYTES) return { path, reason: TOO_LONG, failed: true };
    const address = this.#blobs.locate({ bucket: this.bucket, name: path, alt: "" });
    await pace(0);
    // A blob that exists but is damaged has still replaced the file.
    if (await this.#blobs.read(address, "none").catch(keepDamage)) return undefined;
    let entry: Entry | undefined;
    try {
      entry = await tree.find(path);
    } catch (error) {
      if (!(error instanceof DiskError)) throw error;
      return { path, reason: `cannot be read (${error.code})`, failed: true };
    }
    if (!entry) return { path, reason: "no plain file, nor a link to one within the tree", failed: false };
    const { body, sizeBytes } = entry;
    if (body instanceof Uint8Array) await pace(Math.max(sizeBytes, LEAST_PACED_BYTES));
    try {
      if (!(await this.moveIn(address, { ...entry, body: body instanceof Uint8Array ? body : paced(body, pace) })))
        return undefined;
    } catch (error) {
      if (error instanceof EntryError) return { path, reason: error.message, failed: true };
      throw error;
    }
    progress.files++;
    progress.bytes += sizeBytes;
  }

  #goneMark(id: string): Address {
    return this.#blobs.addressOf(innerPrefix(GONE, id, "\0"));
  }

  async #isGone(id: string): Promise<boolean> {
    return (await this.#blobs.read(this.#goneMark(id), "none")) !== undefined;
  }

  #progress(): Promise<Progress | undefined> {
    const atMs = this.#blobs.clock.monotonicMs();
    if (this.#cached && atMs - this.#cached.atMs < CACHE_MS) return this.#cached.progress;
    const progress = readRecord<Progress>(this.#blobs, this.#record).then((record) => {
      if (record?.value.isDone) this.#doneSinceMs ??= atMs;
      if (this.tree && record?.value.root) this.tree.hasHadFiles = true;
      return record?.value;
    });
    this.#cached = { atMs, progress };
    return progress;
  }

  async #started(): Promise<Progress> {
    const floor = stampAt(this.#blobs.time.nowMs() - HEAD_START_MS);
    return (await this.#progress()) ?? { floor, cursor: "", files: 0, bytes: 0, unfit: 0, failed: 0, isDone: false };
  }

  async #save(progress: Progress): Promise<void> {
    await this.#saving.run(() =>
      this.#blobs.write([recordWrite(this.#record, { ...progress, savedMs: this.#blobs.time.nowMs() })]),
    );
    this.#cached = undefined;
  }
}

const TOO_LONG = `its path is over ${MAX_NAME_BYTES} bytes`;

async function* paced(source: AsyncIterable<Uint8Array>, pace: Pace): AsyncGenerator<Uint8Array> {
  for await (const bytes of source) {
    await pace(bytes.length);
    yield bytes;
  }
}
