/**
 * The writing side of an import, for both folders and tars. It gathers small entries into batches and keeps a few batches in
 * flight, while large entries are streamed one at a time. If two entries have the same name, the later one wins.
 */

import { CancelledError, TooLargeError } from "../../engine/errors.ts";
import type { Address } from "../../engine/needle/address.ts";
import type { Description } from "../blobs/large/uploads.ts";
import { type ListQuery, md5Of, type Page } from "../blobs/service/blob-service.ts";
import { contentTypeOfName } from "../blobs/service/content-type.ts";
import type { Storage } from "../blobs/storage.ts";
import {
  type Entry,
  EntryError,
  Ledger,
  labelOf,
  type Observer,
  type Outcome,
  type WholeEntry,
} from "./entries/entry.ts";

const BATCH_FILES = 500;
const BATCH_BYTES = 4 * 1024 * 1024;
const PARALLEL_BATCHES = 4;

export interface ImportTarget {
  /** The store's time. Only a store in this process gives it. */
  nowMs?(): number;
  list(bucket: string, query: ListQuery): Promise<Page>;
  putBatch(bucket: string, entries: readonly WholeEntry[]): Promise<void>;
  putLarge(bucket: string, entry: Entry<AsyncIterable<Uint8Array>>): Promise<void>;
}

export interface ImportOptions extends Observer {
  bucket: string;
}

export interface ImportAnswer extends Outcome {
  imported: number;
  imported_bytes: number;
  unchanged: number;
}

export function descriptionOf({
  name,
  description,
  modifiedMs,
}: Pick<Entry, "name" | "description" | "modifiedMs">): Description {
  const given = description ?? { contentType: contentTypeOfName(name), cookie: "", headers: [], expiresMs: 0 };
  return { ...given, fileMs: modifiedMs };
}

export function localTarget({ blobs, large }: Storage): ImportTarget {
  const addressOf = (bucket: string, { name, alt }: Entry): Address => blobs.locate({ bucket, name, alt });
  return {
    nowMs: () => blobs.time.nowMs(),
    list: (bucket, query) => blobs.list(bucket, query),
    putBatch: (bucket, entries) =>
      blobs.write(
        entries.map((entry) => ({
          address: addressOf(bucket, entry),
          content: { ...descriptionOf(entry), body: entry.body, md5: entry.md5 },
        })),
      ),
    async putLarge(bucket, entry) {
      await large.put({
        address: addressOf(bucket, entry),
        source: entry.body,
        sizeBytes: entry.sizeBytes,
        describe: () => descriptionOf(entry),
      });
    },
  };
}

/** Runs an import. Returns once everything that `feed` has added is synced. */
export async function runImport(
  target: ImportTarget,
  options: ImportOptions,
  feed: (importer: Importer) => Promise<void>,
): Promise<ImportAnswer> {
  const importer = new Importer(target, options);
  try {
    await feed(importer);
    await importer.flush();
  } finally {
    await importer.settled();
  }
  const { ledger, unchanged } = importer;
  return { imported: ledger.count, imported_bytes: ledger.bytes, unchanged, ...ledger.outcome };
}

class Importer {
  readonly ledger: Ledger;
  unchanged = 0;
  readonly #target: ImportTarget;
  readonly #options: ImportOptions;
  readonly #running = new Set<Promise<void>>();
  /** The labels of the entries that are not synced yet. */
  readonly #labels = new Set<string>();
  #batch: WholeEntry[] = [];
  #batchBytes = 0;
  #failure?: { error: unknown };

  constructor(target: ImportTarget, options: ImportOptions) {
    this.ledger = new Ledger(options);
    this.#target = target;
    this.#options = options;
  }

  async add(entry: Entry): Promise<void> {
    const { body } = entry;
    // Sync an earlier entry of the same name first, so that this one wins.
    if (this.#labels.has(labelOf(entry))) await this.flush();
    if (!(body instanceof Uint8Array)) return this.#addLarge({ ...entry, body });
    entry.md5 ??= md5Of(body);
    this.#batch.push(entry as WholeEntry);
    this.#labels.add(labelOf(entry));
    this.#batchBytes += body.length;
    this.ledger.add(entry);
    if (this.#batch.length >= BATCH_FILES || this.#batchBytes >= BATCH_BYTES) await this.#send();
  }

  /** Reports progress, lets other work run, and throws once the import is interrupted. */
  async pause(done: number, total: number): Promise<void> {
    this.#options.onProgress?.(done, total);
    await new Promise(setImmediate);
    if (this.#options.signal?.aborted) throw new CancelledError("The import was interrupted. Run it again to go on.");
  }

  async flush(): Promise<void> {
    if (this.#batch.length > 0) await this.#send();
    await this.settled();
    if (this.#failure) throw this.#failure.error;
  }

  async settled(): Promise<void> {
    await Promise.all(this.#running);
  }

  async #addLarge(entry: Entry<AsyncIterable<Uint8Array>>): Promise<void> {
    try {
      await this.#target.putLarge(this.#options.bucket, entry);
      this.ledger.add(entry);
    } catch (error) {
      if (!(error instanceof EntryError || error instanceof TooLargeError)) throw error;
      this.ledger.omit({ path: labelOf(entry), reason: error.message, failed: true });
    }
  }

  async #send(): Promise<void> {
    if (this.#running.size >= PARALLEL_BATCHES) await Promise.race(this.#running);
    if (this.#failure) throw this.#failure.error;
    const batch = this.#batch;
    const sending: Promise<void> = this.#target
      .putBatch(this.#options.bucket, batch)
      .catch((error) => {
        this.#failure ??= { error };
      })
      .finally(() => {
        for (const entry of batch) this.#labels.delete(labelOf(entry));
        this.#running.delete(sending);
      });
    this.#running.add(sending);
    this.#batch = [];
    this.#batchBytes = 0;
  }
}
