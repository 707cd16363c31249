/**
 * Chooses where a disk's hot index is kept, and moves it when that changes. In format 2 it is in memory, with a journal. It moves
 * to LMDB if it outgrows its share of memory, which happens when merges are held back, and returns when it has shrunk. In format 1
 * it stays in LMDB. If a crash during a move leaves both, the journal counts, because it is complete whenever it exists.
 */

import { dirname } from "node:path";
import type { Clock } from "../../clock.ts";
import type { Disk } from "../../disk/disk.ts";
import { ensureDirectory } from "../../disk/whole-file.ts";
import { catchDamage, DamageError, ignoreDiskError, keepDamage } from "../../errors.ts";
import { indexDir, JOURNAL, temporary } from "../../file-names.ts";
import { keyIn, RecordBuffer, type RecordList } from "../../sort/records.ts";
import { CHECKPOINT_KEY, readCheckpoint } from "../index-records.ts";
import type { IndexFile, IndexFileOpener } from "./index-file.ts";
import { JournalIndexFile, type JournalPlace } from "./journal-index-file.ts";

/** An index returns to memory below this share of the limit, so that it does not move back and forth. */
const RETURN_SHARE = 3 / 4;
const MOVED_PER_TURN = 4096;
const RETRY_MS = 60_000;

export interface IndexHome {
  disk: Disk;
  clock: Clock;
  dataDir: string;
  readOnly: boolean;
  /** Opens the index in LMDB. */
  database: IndexFileOpener;
  /** The most that the index may take in memory. It is 0 while the store is in format 1. */
  mostMemoryBytes(): number;
}

export function switchingOpener(home: IndexHome): IndexFileOpener {
  const { disk, readOnly, database } = home;
  const dir = indexDir(home.dataDir);
  return {
    async open() {
      const hasJournal = (await disk.list(dir)).includes(JOURNAL);
      const file = await (hasJournal ? openJournal(home) : database.open());
      if (file instanceof DamageError) return file;
      if (readOnly) return file;
      await (hasJournal ? removeDatabase(home) : disk.remove(temporary(journalOf(home).path))).catch(ignoreDiskError);
      return new SwitchingIndexFile(home, file);
    },

    async create() {
      if (readOnly) return database.create();
      await disk.remove(dir);
      await ensureDirectory(disk, dir);
      const file = home.mostMemoryBytes() > 0 ? JournalIndexFile.empty(journalOf(home)) : await database.create();
      return new SwitchingIndexFile(home, file);
    },
  };
}

function journalOf(home: IndexHome): JournalPlace {
  return { disk: home.disk, path: `${indexDir(home.dataDir)}/${JOURNAL}`, mostBytes: home.mostMemoryBytes() };
}

async function openJournal(home: IndexHome): Promise<IndexFile | DamageError> {
  const file = await JournalIndexFile.open(journalOf(home), home.readOnly).catch(keepDamage);
  if (file instanceof DamageError) return file;
  const checkpoint = catchDamage(() => readCheckpoint(file));
  return checkpoint instanceof DamageError ? checkpoint : file;
}

/** Removes everything but the journal itself. */
async function removeDatabase({ disk, dataDir }: IndexHome): Promise<void> {
  for (const name of await disk.list(indexDir(dataDir)))
    if (name !== JOURNAL) await disk.remove(`${indexDir(dataDir)}/${name}`);
}

class SwitchingIndexFile implements IndexFile {
  readonly #home: IndexHome;
  #file: IndexFile;
  /** After a move has failed, the time before which it is not tried again. */
  #retryAtMs = Number.NEGATIVE_INFINITY;

  constructor(home: IndexHome, file: IndexFile) {
    this.#home = home;
    this.#file = file;
  }

  get isResident(): boolean {
    return this.#file.isResident;
  }

  get recordBytes(): number {
    return this.#file.recordBytes;
  }

  preload(key: string): Promise<void> {
    return this.#file.preload(key);
  }

  preloadRange(start: string, end: string, limit: number): Promise<void> {
    return this.#file.preloadRange(start, end, limit);
  }

  get(key: string): Buffer | undefined {
    return this.#file.get(key);
  }

  range(start: string, end: string, limit: number): RecordList {
    return this.#file.range(start, end, limit);
  }

  async commit(changes: RecordList): Promise<void> {
    await this.#file.commit(changes);
    const { clock, mostMemoryBytes } = this.#home;
    const isInMemory = this.#file instanceof JournalIndexFile;
    const isMisplaced = isInMemory
      ? this.recordBytes > mostMemoryBytes()
      : mostMemoryBytes() > 0 && this.recordBytes < RETURN_SHARE * mostMemoryBytes();
    if (!isMisplaced || clock.monotonicMs() < this.#retryAtMs) return;
    await (isInMemory ? this.#moveToDatabase() : this.#moveToMemory()).catch((error) => {
      // The commit stands, and the index goes on working where it is.
      ignoreDiskError(error);
      this.#retryAtMs = clock.monotonicMs() + RETRY_MS;
    });
  }

  shrink(): Promise<void> {
    return this.#file.shrink();
  }

  isInPlace(): Promise<boolean> {
    return this.#file.isInPlace();
  }

  close(): Promise<void> {
    return this.#file.close();
  }

  async #moveToDatabase(): Promise<void> {
    const { disk, path } = journalOf(this.#home);
    await removeDatabase(this.#home);
    const database = await this.#home.database.create();
    try {
      for await (const records of this.#pages()) await database.commit(records);
      // Without this sync, a power cut could keep the journal's removal and lose the database's name.
      await disk.syncDirectory(dirname(path));
      await disk.remove(path);
    } catch (error) {
      await database.close();
      await removeDatabase(this.#home).catch(ignoreDiskError);
      throw error;
    }
    await this.#switchTo(database);
    await disk.syncDirectory(dirname(path));
  }

  async #moveToMemory(): Promise<void> {
    const journal = JournalIndexFile.empty(journalOf(this.#home));
    for await (const records of this.#pages()) journal.load(records);
    try {
      await journal.commit(new RecordBuffer().list);
    } catch (error) {
      await this.#home.disk.remove(journalOf(this.#home).path).catch(ignoreDiskError);
      throw error;
    }
    await this.#switchTo(journal);
    await removeDatabase(this.#home);
  }

  #switchTo(file: IndexFile): Promise<void> {
    const old = this.#file;
    this.#file = file;
    return old.close();
  }

  async *#pages(): AsyncGenerator<RecordList> {
    const end = `${CHECKPOINT_KEY}\0`;
    for (let start = "\0"; ; ) {
      await this.preloadRange(start, end, MOVED_PER_TURN);
      const records = this.range(start, end, MOVED_PER_TURN);
      yield records;
      if (records.offsets.length < MOVED_PER_TURN) return;
      start = `${keyIn(records.bytes, records.offsets[MOVED_PER_TURN - 1])}\0`;
      await this.#home.clock.sleep(0);
    }
  }
}
