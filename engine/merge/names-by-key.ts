import type { ByteSource } from "../disk/disk.ts";
import { openStored, withFile } from "../disk/whole-file.ts";
import { DamageError, keepDamage } from "../errors.ts";
import { FILENAMES } from "../file-names.ts";
import { ID_END, type Key, keyOf } from "../needle/address.ts";
import type { NamedSummary } from "../needle/summary.ts";
import { ExternalSort, type Scratch } from "../sort/external-sort.ts";
import { type Batches, Cursor } from "../sort/merge-sorted.ts";
import { valueIn } from "../sort/records.ts";
import { FilenamesReader } from "../version/filenames.ts";
import type { RunPlace } from "../version/run-list.ts";

export interface KeyedSummary extends NamedSummary {
  key: Key;
}

/** A run, and the directory of its version. */
export interface RunInDirectory extends RunPlace {
  dir: string;
}

/**
 * The readable entries of a run's `filenames`, sorted by key. They are needed only after damage, so they load on first use.
 */
export class NamesByKey {
  readonly #scratch: Scratch;
  readonly #run: RunInDirectory;
  readonly #tolerate: (source: ByteSource, path: string) => ByteSource;
  readonly #sort: ExternalSort;
  #loading?: Promise<boolean>;
  #cursor?: Cursor<KeyedSummary>;

  constructor(scratch: Scratch, run: RunInDirectory, tolerate: (source: ByteSource, path: string) => ByteSource) {
    this.#scratch = scratch;
    this.#run = run;
    this.#tolerate = tolerate;
    this.#sort = new ExternalSort(scratch, `${run.prefix}old-names`);
  }

  /** Whether the names cover every needle of the run. */
  isComplete(): Promise<boolean> {
    this.#loading ??= this.#load();
    return this.#loading;
  }

  async all(): Promise<Batches<KeyedSummary>> {
    await this.isComplete();
    return this.#sort.sorted((bytes, record) => JSON.parse(valueIn(bytes, record).toString()) as KeyedSummary);
  }

  /** Finds the name of the needle with that key. Calls must come in key order. */
  async find(key: Key): Promise<KeyedSummary | undefined> {
    this.#cursor ??= await Cursor.open(await this.all());
    while (this.#cursor.current && this.#cursor.current.key < key) await this.#cursor.advance();
    return this.#cursor.current?.key === key ? this.#cursor.current : undefined;
  }

  close(): Promise<void> {
    return this.#sort.close();
  }

  async #load(): Promise<boolean> {
    const path = `${this.#run.dir}/${this.#run.prefix}${FILENAMES}`;
    const outcome = await withFile(openStored(this.#scratch.disk, path, "read"), async (file) => {
      const reader = new FilenamesReader(this.#tolerate(file, path), await file.sizeBytes(), this.#run.cut);
      let isWhole = (await reader.unnamedNeedles()) === 0;
      const onDamage = (): void => {
        isWhole = false;
      };
      for await (const names of reader.range({ startId: "", endId: ID_END }, undefined, onDamage)) {
        for (const named of names) {
          const key = keyOf(named.id);
          this.#sort.records.add(key, Buffer.from(JSON.stringify({ ...named, key })));
        }
        await this.#sort.spillIfFull();
      }
      return isWhole;
    }).catch(keepDamage);
    return !(outcome instanceof DamageError) && outcome;
  }
}
