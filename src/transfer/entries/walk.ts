/**
 * Walks a folder in the byte order of its paths, which is also the order of a bucket's listing. A walk can therefore be
 * compared with a listing as it goes, and can resume from a path.
 */

import type { Dirent } from "node:fs";
import { readdir } from "node:fs/promises";
import { idBytesOf } from "../../../engine/needle/address.ts";
import type { Omission } from "./entry.ts";

const BATCH_ENTRIES = 256;
export const NOT_UTF8 = "its name is not UTF-8";

/** A file or a link, by its path within the folder. */
export interface Candidate {
  path: string;
  isLink: boolean;
}

const strictUtf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** Decodes a name that has one character per byte. Undefined if it is not UTF-8. */
export function decodeName(bytes: string): string | undefined {
  try {
    return strictUtf8.decode(Buffer.from(bytes, "latin1"));
  } catch {
    return undefined;
  }
}

export function escapedName(bytes: string): string {
  return bytes.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}

export function unreadable(path: string, error: unknown): Omission {
  return { path, reason: `cannot be read (${(error as NodeJS.ErrnoException).code})`, failed: true };
}

export interface WalkOptions {
  /** Real paths of folders not to enter. */
  leaveOut?: readonly string[];
  /** Paths that sort before this one are skipped. It has one character per byte. */
  from?: string;
}

/** Yields the files under `root` in batches. `root` must have its links resolved. */
export async function* walk(
  root: string,
  options: WalkOptions = {},
  prefix = "",
): AsyncGenerator<(Candidate | Omission)[]> {
  const { leaveOut = [], from = "" } = options;
  let entries: Dirent[];
  try {
    entries = await readdir(`${root}/${prefix}`, { withFileTypes: true, encoding: "latin1" });
  } catch (error) {
    yield [unreadable(prefix || ".", error)];
    return;
  }
  let batch: (Candidate | Omission)[] = [];
  if (entries.length === 0 && prefix !== "") batch.push({ path: prefix, reason: "an empty folder", failed: false });

  const prefixBytes = idBytesOf(prefix);
  const sorted = entries
    .map((entry) => ({ entry, order: prefixBytes + entry.name + (entry.isDirectory() ? "/" : "") }))
    .filter(({ order }) => order >= from || (order.endsWith("/") && from.startsWith(order)))
    .sort((a, b) => (a.order < b.order ? -1 : 1));
  for (const { entry } of sorted) {
    const name = decodeName(entry.name);
    const path = prefix + (name ?? escapedName(entry.name));
    const isEntered = name !== undefined && entry.isDirectory() && !leaveOut.includes(`${root}/${path}`);
    if (name === undefined) batch.push({ path, reason: NOT_UTF8, failed: true });
    else if (!entry.isDirectory()) batch.push({ path, isLink: entry.isSymbolicLink() });
    else if (!isEntered) batch.push({ path, reason: "the store's own directory", failed: false });
    if (batch.length >= (isEntered ? 1 : BATCH_ENTRIES)) {
      yield batch;
      batch = [];
    }
    if (isEntered) yield* walk(root, options, `${path}/`);
  }
  if (batch.length > 0) yield batch;
}
