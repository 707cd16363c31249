import type { DamageError } from "../errors.ts";

export type IndexRecord = [key: string, value: Buffer];
export type IndexChange = [key: string, value: Buffer | undefined];

/** The ordered map beneath the hot index. Keys are bytes, one to a character. */
export interface IndexFile {
  /** All of it is in memory, so that no lookup can wait for the disk. */
  readonly isResident: boolean;
  /** Brings the key's pages into memory without blocking. */
  preload(key: string): Promise<void>;
  /** The same for what `range` would read. */
  preloadRange(start: string, end: string, limit: number): Promise<void>;
  /** The bytes are valid until the next call. */
  get(key: string): Buffer | undefined;
  /** From `start` up to, but not including, `end`. */
  range(start: string, end: string, limit: number): IndexRecord[];
  /** Atomic and durable. One at a time. */
  commit(changes: readonly IndexChange[]): Promise<void>;
  /** Gives space back if the file is far larger than its records. Not beside a commit. */
  shrink(): Promise<void>;
  /** False once someone has removed or replaced the file behind our back. */
  isInPlace(): Promise<boolean>;
  close(): Promise<void>;
}

export interface IndexFileOpener {
  /** Opens the file only if all of it passes `checkIndexFile`. */
  open(): Promise<IndexFile | DamageError>;
  /** An empty file in place of whatever was there. */
  create(): Promise<IndexFile>;
}
