/**
 * Keeps the hot index in memory, and appends each commit to a journal. So the disk sees one write and one sync for a commit,
 * wherever its keys lie, and a start reads one file from front to back. A journal that has grown far beyond its live records is
 * replaced by a new one.
 */

import { dirname } from "node:path";
import type { Disk, DiskFile } from "../../disk/disk.ts";
import { withFileHeader } from "../../disk/file-header.ts";
import { withFile } from "../../disk/whole-file.ts";
import { DamageError, DiskError, ignoreDiskError, isMissing, isReadFault, keepDamage } from "../../errors.ts";
import { temporary } from "../../file-names.ts";
import { KEY_AT, packed, RecordBuffer, type RecordList, valueAtOf, valueBytesOf } from "../../sort/records.ts";
import type { IndexFile } from "./index-file.ts";
import {
  JOURNAL_START,
  type JournalEnd,
  partitionOf,
  readJournal,
  type Segment,
  writeBatch,
} from "./journal-format.ts";
import { Partition } from "./partition.ts";

/**
 * A journal is replaced at twice the size of its live records, plus some slack. That is their size once more, but between these
 * shares of the most that an index in memory may hold.
 */
const [LEAST_SLACK_SHARE, MOST_SLACK_SHARE] = [1 / 128, 1 / 4];
const SHRUNK_SLACK_BYTES = 64 * 1024;
const REWRITE_BATCH_BYTES = 1024 * 1024;

export interface JournalPlace {
  disk: Disk;
  path: string;
  /** The most that the records are meant to take. */
  mostBytes: number;
}

export class JournalIndexFile implements IndexFile {
  readonly isResident = true;
  readonly #place: JournalPlace;
  readonly #partitions = new Map<number, Partition>();
  #end = JOURNAL_START;
  /** True if the file may not be what `#end` says, or a sync of it has failed. Nothing is then appended to it. */
  #isInDoubt = false;
  /** After a rewrite has failed, the size at which it is tried again. */
  #retryAtBytes = 0;

  private constructor(place: JournalPlace) {
    this.#place = place;
  }

  /** An index without records, whose first commit creates the journal. */
  static empty(place: JournalPlace): JournalIndexFile {
    const index = new JournalIndexFile(place);
    index.#isInDoubt = true;
    return index;
  }

  static async open(place: JournalPlace, readOnly: boolean): Promise<JournalIndexFile> {
    const index = new JournalIndexFile(place);
    index.#end = await index.#read(({ partition, replacesAll, records }) => {
      if (replacesAll) index.#partitions.delete(partition);
      index.#partitionAt(partition).add(records);
    });
    for (const partition of index.#partitions.values()) partition.apply();
    if (readOnly) return index;
    // After a kill, the last batch may be only in the page cache. A power cut could then tear it and keep the next one.
    await index.#append([]).catch(ignoreDiskError);
    return index;
  }

  get recordBytes(): number {
    let bytes = 0;
    for (const { records } of this.#partitions.values()) bytes += records.liveBytes;
    return bytes;
  }

  /** Adds records to an index that has had no commit yet. */
  load(records: RecordList): void {
    for (const [partition, own] of byPartition(records)) this.#partitionAt(partition).add(packed(own)).apply();
  }

  async preload(): Promise<void> {}

  async preloadRange(): Promise<void> {}

  get(key: string): Buffer | undefined {
    return this.#partitions.get(partitionOf(key))?.get(key);
  }

  range(start: string, end: string, limit: number): RecordList {
    const [first, last] = [partitionOf(start), partitionOf(end)];
    const only = first === last && this.#partitions.get(first);
    if (only) return only.records.range(start, end, limit);
    const joined = new RecordBuffer();
    for (let at = first, count = 0; at <= last && count < limit; at++) {
      const own = this.#partitions.get(at)?.records.range(start, end, limit - count);
      if (!own) continue;
      joined.copyAll(own);
      count += own.offsets.length;
    }
    return joined.list;
  }

  async commit(changes: RecordList): Promise<void> {
    if (this.#isInDoubt) await this.#rewrite();
    const replacements = new Map<number, Partition>();
    const segments = Array.from(byPartition(changes), ([partition, own]): Segment => {
      const old = this.#partitionAt(partition);
      const removals = own.offsets.reduce((count, record) => count + Number(valueBytesOf(own.bytes, record) === 0), 0);
      if (own.offsets.length + removals < old.records.offsets.length)
        return { partition, replacesAll: false, records: packed(own) };
      // After a merge, what is left is shorter than the list of removals. A start also has less to sort.
      const next = old.changedBy(own);
      replacements.set(partition, next);
      return { partition, replacesAll: true, records: next.records.filled };
    });
    await this.#append(segments);
    for (const { partition, records } of segments)
      this.#partitions.set(partition, replacements.get(partition) ?? this.#partitionAt(partition).add(records).apply());

    const { mostBytes } = this.#place;
    const slackBytes = Math.min(
      Math.max(this.recordBytes, LEAST_SLACK_SHARE * mostBytes),
      MOST_SLACK_SHARE * mostBytes,
    );
    if (this.#end.offsetBytes < Math.max(2 * this.recordBytes + slackBytes, this.#retryAtBytes)) return;
    this.#retryAtBytes = this.#end.offsetBytes + slackBytes / 8;
    await this.#rewrite().catch(ignoreDiskError);
  }

  async shrink(): Promise<void> {
    if (this.#end.offsetBytes > 8 * this.recordBytes + SHRUNK_SLACK_BYTES) await this.#rewrite();
  }

  /** Reads the whole journal, because nothing else would notice its damage before the next start. */
  async isInPlace(): Promise<boolean> {
    if (this.#isInDoubt) return true;
    const end = await this.#read(() => {}).catch(keepDamage);
    return !(end instanceof DamageError) && end.offsetBytes >= this.#end.offsetBytes;
  }

  async close(): Promise<void> {
    this.#partitions.clear();
  }

  #partitionAt(partition: number): Partition {
    return this.#partitions.getOrInsertComputed(partition, () => new Partition());
  }

  async #use<T>(mode: "read" | "write", action: (file: DiskFile) => Promise<T>): Promise<T> {
    try {
      return await withFile(this.#place.disk.open(this.#place.path, mode), action);
    } catch (error) {
      throw isMissing(error) ? new DamageError("The hot index is missing.") : error;
    }
  }

  #read(onSegment: (segment: Segment) => void): Promise<JournalEnd> {
    return this.#use("read", (file) => readJournal(file, onSegment)).catch((error) => {
      throw isReadFault(error) ? new DamageError("The hot index cannot be read (EIO).") : error;
    });
  }

  /** The file is opened anew each time, so that its removal is noticed. */
  #append(segments: readonly Segment[]): Promise<void> {
    return this.#use("write", async (file) => {
      const sizeBytes = await file.sizeBytes();
      if (sizeBytes < this.#end.offsetBytes) throw new DamageError("The hot index is cut short.");
      this.#isInDoubt = true;
      if (sizeBytes > this.#end.offsetBytes) await file.truncate(this.#end.offsetBytes);
      let end = this.#end;
      try {
        if (segments.length > 0) end = await writeBatch(file, end, segments);
      } catch (error) {
        // A full disk has no room for a new journal either. The next commit cuts off what this one has left.
        if (error instanceof DiskError && error.isFull) this.#isInDoubt = false;
        throw error;
      }
      await file.sync();
      [this.#end, this.#isInDoubt] = [end, false];
    });
  }

  async #rewrite(): Promise<void> {
    const { disk, path } = this.#place;
    let end: JournalEnd;
    try {
      await disk.makeDirectory(dirname(path));
      end = await withFile(disk.open(temporary(path), "create"), (file) => this.#writeAll(file));
      this.#isInDoubt = true;
      await disk.rename(temporary(path), path);
    } catch (error) {
      await disk.remove(temporary(path)).catch(ignoreDiskError);
      throw error;
    }
    // Without this sync, a power cut could bring the old journal back, and lose the commits that follow.
    await disk.syncDirectory(dirname(path));
    [this.#end, this.#isInDoubt, this.#retryAtBytes] = [end, false, 0];
  }

  /** The checkpoint's partition comes last, so a journal that is cut short within these batches has no checkpoint. */
  async #writeAll(file: DiskFile): Promise<JournalEnd> {
    await file.write(0, [withFileHeader("journal", undefined, 2)]);
    let end = JOURNAL_START;
    let [segments, bytes]: [Segment[], number] = [[], 0];
    for (const [partition, { records }] of [...this.#partitions].sort(([a], [b]) => a - b)) {
      segments.push({ partition, replacesAll: true, records: packed(records) });
      bytes += records.liveBytes;
      if (bytes >= REWRITE_BATCH_BYTES) [end, segments, bytes] = [await writeBatch(file, end, segments), [], 0];
    }
    if (segments.length > 0) end = await writeBatch(file, end, segments);
    await file.sync();
    return end;
  }
}

function* byPartition({ bytes, offsets }: RecordList): Generator<[partition: number, records: RecordList]> {
  const partitionAt = (at: number): number => {
    const keyAt = offsets[at] + KEY_AT;
    return (bytes[keyAt] << 8) | (keyAt + 1 < valueAtOf(bytes, offsets[at]) ? bytes[keyAt + 1] : 0);
  };
  for (let start = 0, end = 0; start < offsets.length; start = end) {
    const partition = partitionAt(start);
    while (end < offsets.length && partitionAt(end) === partition) end++;
    yield [partition, { bytes, offsets: offsets.subarray(start, end) }];
  }
}
