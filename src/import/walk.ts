import { type Dirent, readdirSync, realpathSync } from "node:fs";

/** Something in the folder that is not stored. A failure is a file that should have been. */
export interface Omission {
  path: string;
  reason: string;
  failed: boolean;
}

/** A file or a link, by its path within the folder. */
export interface Candidate {
  path: string;
  isLink: boolean;
}

const strictUtf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** Names are read as bytes, one to a character, so that one that is not UTF-8 shows as such. */
function decodeName(bytes: string): string | undefined {
  try {
    return strictUtf8.decode(Buffer.from(bytes, "latin1"));
  } catch {
    return undefined;
  }
}

function escapedName(bytes: string): string {
  return bytes.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}

export function unreadable(path: string, error: unknown): Omission {
  return { path, reason: `cannot be read (${(error as NodeJS.ErrnoException).code})`, failed: true };
}

/** The folder's files in the byte order of their paths, which is also the order of a listing. */
export function* walk(source: string, leaveOut?: string): Generator<Candidate | Omission> {
  yield* walkFolder(realpathSync(source), "", leaveOut && realpathSync(leaveOut));
}

function* walkFolder(root: string, prefix: string, leaveOut?: string): Generator<Candidate | Omission> {
  let entries: Dirent[];
  try {
    entries = readdirSync(`${root}/${prefix}`, { withFileTypes: true, encoding: "latin1" });
  } catch (error) {
    yield unreadable(prefix || ".", error);
    return;
  }
  if (entries.length === 0 && prefix !== "") yield { path: prefix, reason: "an empty folder", failed: false };

  const sorted = entries
    .map((entry) => ({ entry, order: entry.name + (entry.isDirectory() ? "/" : "") }))
    .sort((a, b) => (a.order < b.order ? -1 : 1));
  for (const { entry } of sorted) {
    const name = decodeName(entry.name);
    const path = prefix + (name ?? escapedName(entry.name));
    if (name === undefined) yield { path, reason: "its name is not UTF-8", failed: true };
    else if (`${root}/${path}` === leaveOut) yield { path, reason: "the store's own directory", failed: false };
    else if (entry.isDirectory()) yield* walkFolder(root, `${path}/`, leaveOut);
    else yield { path, isLink: entry.isSymbolicLink() };
  }
}
