import { statSync } from "node:fs";
import { CancelledError, DamageError, InputError, keepDamage } from "../../engine/errors.ts";
import { idBytesOf } from "../../engine/needle/address.ts";
import { etagOf, type ListedBlob, type ListQuery, MAX_PAGE_BLOBS, md5Of, type Page } from "../blobs/blob-service.ts";
import { readCandidate } from "./read-file.ts";
import { type Omission, walk } from "./walk.ts";

const BATCH_FILES = 500;
const BATCH_BYTES = 4 * 1024 * 1024;
const PARALLEL_BATCHES = 4;
const MOST_LISTED_OMISSIONS = 10_000;

export interface FileUpload {
  name: string;
  body: Buffer;
  md5: string;
}

export interface ImportTarget {
  list(bucket: string, query: ListQuery): Promise<Page>;
  putFiles(bucket: string, files: readonly FileUpload[]): Promise<void>;
}

export interface ImportOptions {
  source: string;
  bucket: string;
  /** Also stores the files that the bucket has already. */
  force: boolean;
  /** A folder not to enter. */
  leaveOut?: string;
  signal: AbortSignal;
  onProgress(done: number, total: number): void;
  onOmission(omission: Omission): void;
}

export interface ImportAnswer {
  ok: boolean;
  imported: number;
  imported_bytes: number;
  unchanged: number;
  skipped: number;
  failed: number;
  /** The first of the skipped and the failed. */
  omissions: Omission[];
  seconds: number;
}

export function checkSource(source: string): void {
  let isFolder = false;
  try {
    isFolder = statSync(source).isDirectory();
  } catch (error) {
    throw new InputError(
      `Cannot import ${source}: it cannot be found or read (${(error as NodeJS.ErrnoException).code}).`,
    );
  }
  if (!isFolder) throw new InputError(`Cannot import ${source}: it is not a folder.`);
}

/** Stores each file under its path. Those that the bucket holds with the same MD5 are passed over. */
export async function importFolder(target: ImportTarget, options: ImportOptions): Promise<ImportAnswer> {
  const { source, bucket, leaveOut } = options;
  const startMs = performance.now();
  const answer: ImportAnswer = {
    ok: true,
    imported: 0,
    imported_bytes: 0,
    unchanged: 0,
    skipped: 0,
    failed: 0,
    omissions: [],
    seconds: 0,
  };
  const stored = options.force ? undefined : new StoredBlobs(target, bucket);
  const uploads = new Uploads((files) => target.putFiles(bucket, files));
  let total = 0;
  for (const _ of walk(source, leaveOut)) total++;

  let done = 0;
  try {
    for (const found of walk(source, leaveOut)) {
      const body = "reason" in found ? found : readCandidate(source, found);
      if ("reason" in body) {
        answer[body.failed ? "failed" : "skipped"]++;
        if (answer.omissions.length < MOST_LISTED_OMISSIONS) answer.omissions.push(body);
        options.onOmission(body);
      } else {
        const file = { name: found.path, body, md5: md5Of(body) };
        if (await stored?.holds(file)) {
          answer.unchanged++;
        } else {
          await uploads.add(file);
          answer.imported++;
          answer.imported_bytes += body.length;
        }
      }
      if (++done % 64 !== 0) continue;
      options.onProgress(done, total);
      // Files are read synchronously, so the batches under way need their turn.
      await new Promise(setImmediate);
      if (options.signal.aborted) throw new CancelledError("The import was interrupted. Run it again to go on.");
    }
    await uploads.finish();
  } finally {
    await uploads.settled();
  }
  return { ...answer, ok: answer.failed === 0, seconds: Math.round(performance.now() - startMs) / 1000 };
}

/** Gathers files into batches, and keeps a few of them under way. */
class Uploads {
  readonly #put: (files: FileUpload[]) => Promise<void>;
  readonly #running = new Set<Promise<void>>();
  #batch: FileUpload[] = [];
  #batchBytes = 0;
  #failure?: { error: unknown };

  constructor(put: (files: FileUpload[]) => Promise<void>) {
    this.#put = put;
  }

  async add(file: FileUpload): Promise<void> {
    this.#batch.push(file);
    this.#batchBytes += file.body.length;
    if (this.#batch.length >= BATCH_FILES || this.#batchBytes >= BATCH_BYTES) await this.#send();
  }

  async finish(): Promise<void> {
    if (this.#batch.length > 0) await this.#send();
    await this.settled();
    if (this.#failure) throw this.#failure.error;
  }

  async settled(): Promise<void> {
    await Promise.all(this.#running);
  }

  async #send(): Promise<void> {
    if (this.#running.size >= PARALLEL_BATCHES) await Promise.race(this.#running);
    if (this.#failure) throw this.#failure.error;
    const sending: Promise<void> = this.#put(this.#batch)
      .catch((error) => {
        this.#failure ??= { error };
      })
      .finally(() => this.#running.delete(sending));
    this.#running.add(sending);
    this.#batch = [];
    this.#batchBytes = 0;
  }
}

/** Follows the bucket's listing alongside the walk, one page at a time. */
class StoredBlobs {
  readonly #target: ImportTarget;
  readonly #bucket: string;
  #page = new Map<string, ListedBlob>();
  /** The page holds every name up to this one, as bytes. Undefined once it reaches the bucket's end. */
  #lastName: string | undefined = "";
  #previousFile = "";

  constructor(target: ImportTarget, bucket: string) {
    this.#target = target;
    this.#bucket = bucket;
  }

  /** Files must be asked for in order. */
  async holds(file: FileUpload): Promise<boolean> {
    let after = this.#previousFile;
    this.#previousFile = file.name;
    while (this.#lastName !== undefined && idBytesOf(file.name) > this.#lastName) {
      const page = await this.#target
        .list(this.#bucket, { prefix: "", after, limit: MAX_PAGE_BLOBS })
        .catch(keepDamage);
      // With a bucket that cannot be listed, every file is stored again.
      const { blobs, next } = page instanceof DamageError ? { blobs: [], next: null } : page;
      this.#page = new Map(blobs.filter((blob) => blob.alt === "").map((blob) => [blob.name, blob]));
      after = blobs.at(-1)?.name ?? "";
      this.#lastName = next === null ? undefined : idBytesOf(after);
    }
    const blob = this.#page.get(file.name);
    return blob?.etag === etagOf(file) && blob.expires === undefined;
  }
}
