import type { DamageError } from "../../errors.ts";
import type { RecordList } from "../../sort/records.ts";

/** The ordered map on disk beneath the hot index. A key is a string that holds one byte per character. */
export interface IndexFile {
  /** Whether the whole file is in memory, so that no lookup can wait for the disk. */
  readonly isResident: boolean;
  /** About how many bytes the records take. */
  readonly recordBytes: number;
  /** Brings the key's pages into memory without blocking. */
  preload(key: string): Promise<void>;
  /** Brings the pages that `range` would read into memory without blocking. */
  preloadRange(start: string, end: string, limit: number): Promise<void>;
  /** Looks a key up. The returned bytes are valid only until the next call. */
  get(key: string): Buffer | undefined;
  /** At most `limit` records, from `start` up to but not including `end`. */
  range(start: string, end: string, limit: number): RecordList;
  /** Applies the changes atomically and durably. Commits must not overlap. */
  commit(changes: RecordList): Promise<void>;
  /** Gives space back if the file is far larger than its records. It must not run during a commit. */
  shrink(): Promise<void>;
  /** False once someone has removed, replaced or damaged the file, as far as that can be told without a walk. */
  isInPlace(): Promise<boolean>;
  close(): Promise<void>;
}

export interface IndexFileOpener {
  /** Opens the file only if all of it is valid, and it has a checkpoint. */
  open(): Promise<IndexFile | DamageError>;
  /** Creates an empty index file. */
  create(): Promise<IndexFile>;
}
