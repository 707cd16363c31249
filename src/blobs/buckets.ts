/**
 * Buckets and their settings, which are stored as records and so are replicated like blobs. A bucket exists if it has a record
 * or a blob. A native write therefore creates its bucket at no cost, and no blob is ever without one. Records are cached for a
 * second. With sites, those in use are read again before that second is over.
 */

import { Gauge } from "../../engine/concurrency/gauges.ts";
import { DamageError, keepFailure } from "../../engine/errors.ts";
import { type Address, ID_END, INNER_MARK, innerPrefix, nameOf, splitInner } from "../../engine/needle/address.ts";
import { storedMsOf } from "../../engine/needle/blob-time.ts";
import { Hints } from "./hints.ts";
import { ReadAhead } from "./read-ahead.ts";
import { type BlobService, prefixRange, startingWith } from "./service/blob-service.ts";
import { readRecord, recordWrite } from "./service/inner-records.ts";

/** A change that is made through another host shows here after at most this long. */
const CACHE_MS = 1000;
const MOST_CACHED = 10_000;
const ALL_RECORDS = startingWith("~bucket\0");

/** Each setting has a record of its own, so that two of them can be changed at once. */
const SETTINGS = ["acl", "cors", "lifecycle", "tagging"] as const;
export type Setting = (typeof SETTINGS)[number];

export interface Bucket {
  location: string;
}

export class Buckets {
  readonly #blobs: BlobService;
  readonly #cache = new Map<string, { atMs: number; value: Promise<unknown> }>();
  /** Counts the changes made through any thread of this host, each of which empties the cache. */
  readonly #changes = new Gauge("bucket changes");
  #changesSeen = 0;
  readonly #lifecycles: Hints<unknown>;
  readonly #ahead: ReadAhead;

  constructor(blobs: BlobService) {
    this.#blobs = blobs;
    this.#ahead = new ReadAhead(blobs.clock, () => blobs.hasSites);
    this.#lifecycles = new Hints(blobs.clock, (name) =>
      blobs.hasSites ? this.#read(name, "lifecycle") : this.#load(name, "lifecycle"),
    );
  }

  /** With `mayRecord`, a bucket that has only blobs gets its record, so that it outlives them. */
  async find(name: string, mayRecord = true): Promise<Bucket | undefined> {
    const recorded = await this.#read<Bucket>(name, "").catch((error) => {
      // A damaged record must not make the bucket's blobs unreachable.
      if (error instanceof DamageError) return { location: "" };
      throw error;
    });
    if (recorded) return recorded;
    this.#cache.delete(`${name}/`);
    if (await this.isEmpty(name)) return undefined;
    if (mayRecord) await this.create(name, { location: "" }).catch(keepFailure);
    return { location: "" };
  }

  async isEmpty(name: string): Promise<boolean> {
    return (await this.#blobs.first(prefixRange(name, ""), 1)).needles.length === 0;
  }

  create(name: string, bucket: Bucket): Promise<void> {
    return this.#write(name, [""], bucket);
  }

  /**
   * Deletes the settings both before and after the bucket's record, so that neither a crash nor a concurrent `set` leaves one
   * behind for a later bucket of that name.
   */
  async remove(name: string): Promise<void> {
    for (const labels of [SETTINGS, [""], SETTINGS]) await this.#write(name, labels, undefined);
  }

  setting<T>(name: string, setting: Setting): Promise<T | undefined> {
    return this.#read<T>(name, setting);
  }

  /** The bucket's lifecycle rules as a hint, which may be out of date while their record cannot be read. See hints.ts. */
  lifecycleHint<T>(name: string): T | undefined | Promise<T | undefined> {
    this.#dropIfChanged();
    return this.#lifecycles.of(name) as T | undefined | Promise<T | undefined>;
  }

  /** Stores a setting, or removes it if `value` is undefined. */
  async set(name: string, setting: Setting, value: unknown): Promise<void> {
    await this.#write(name, [setting], value);
    if (!(await this.find(name))) await this.#write(name, [setting], undefined);
  }

  /** Drops the bucket from the cache, so that the next read sees what other hosts have changed. */
  refresh(name: string): void {
    for (const label of ["", ...SETTINGS]) this.#cache.delete(`${name}/${label}`);
  }

  /** The buckets that have a record with this label, in order. */
  async *having(label: Setting | "", fromName = ""): AsyncGenerator<{ name: string; createdMs: number }> {
    for await (const page of this.#blobs.pages({ ...ALL_RECORDS, startId: ALL_RECORDS.startId + fromName })) {
      for (const record of page) {
        const inner = splitInner(record.id);
        if (inner.label === label) yield { name: nameOf(inner.owner).bucket, createdMs: storedMsOf(record) };
      }
    }
  }

  /** Lists up to `limit` buckets in order. A bucket that has no record takes its creation time from its first blob. */
  async list(fromName: string, limit: number): Promise<{ name: string; createdMs: number }[]> {
    const found = new Map<string, number>();
    for await (const { name, createdMs } of this.having("", fromName))
      if (found.set(name, createdMs).size === limit) break;
    for (let startId = fromName, count = 0; count < limit && startId < INNER_MARK; count++) {
      const [first] = (await this.#blobs.first({ startId, endId: INNER_MARK }, 1)).needles;
      if (!first) break;
      const { bucket } = nameOf(first.id);
      if (!found.has(bucket)) found.set(bucket, storedMsOf(first));
      startId = `${bucket}\0${ID_END}`;
    }
    return [...found.keys()]
      .sort()
      .slice(0, limit)
      .map((name) => ({ name, createdMs: found.get(name) as number }));
  }

  #addressOf(name: string, label: string): Address {
    return this.#blobs.addressOf(innerPrefix("bucket", `${name}\0\0`, `${label}\0`));
  }

  #dropIfChanged(): void {
    const changes = this.#changes.value;
    if (changes === this.#changesSeen) return;
    this.#changesSeen = changes;
    this.#cache.clear();
    this.#lifecycles.clear();
  }

  #read<T>(name: string, label: string): Promise<T | undefined> {
    const key = `${name}/${label}`;
    const atMs = this.#blobs.clock.monotonicMs();
    this.#dropIfChanged();
    const cached = this.#cache.get(key);
    this.#ahead.noteUse(key, atMs);
    if (cached && atMs - cached.atMs < CACHE_MS) return cached.value as Promise<T | undefined>;
    if (this.#cache.size >= MOST_CACHED) this.#cache.clear();
    const value = this.#load<T>(name, label);
    const entry = { atMs, value };
    this.#cache.set(key, entry);
    value.catch(() => this.#cache.delete(key));
    this.#ahead.keep(key, async () => {
      if (this.#cache.get(key) !== entry) return false;
      // An entry that is dropped meanwhile stays dropped, so this cannot bring back what a change has replaced.
      const startMs = this.#blobs.clock.monotonicMs();
      entry.value = Promise.resolve(await this.#load<T>(name, label));
      entry.atMs = startMs;
      return true;
    });
    return value;
  }

  async #load<T>(name: string, label: string): Promise<T | undefined> {
    return (await readRecord<T>(this.#blobs, this.#addressOf(name, label)))?.value;
  }

  async #write(name: string, labels: readonly string[], value: unknown): Promise<void> {
    try {
      await this.#blobs.write(labels.map((label) => recordWrite(this.#addressOf(name, label), value)));
    } finally {
      this.#changes.add(1);
    }
  }
}
