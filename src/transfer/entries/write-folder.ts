/**
 * Writes exported blobs as files. It refuses names with dot segments and never writes through a link, so nothing lands outside
 * the folder. Each file is written under a temporary name and then renamed.
 */

import { closeSync, futimesSync, lstatSync, mkdirSync, openSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { syncFilesystem } from "../../../engine/disk/libc.ts";
import { DiskError } from "../../../engine/errors.ts";
import { type Entry, EntryError, isPlainPath, labelOf, type Omission } from "./entry.ts";

/** The errors that concern only one name, whose blob is left out. Any other failure ends the export. */
const NAME_FAULTS: Record<string, string> = {
  ENAMETOOLONG: "a part of its name is too long for the filesystem",
  EISDIR: "a folder has its name",
  ENOTDIR: "a file or a link is where its folder would be",
  EINVAL: "the filesystem does not allow its name",
};

export class FolderWriter {
  readonly #root: string;
  readonly #partialName = `.hayloft-${process.pid}.part`;
  #checkedFolder = "";

  constructor(root: string) {
    this.#root = root;
    mkdirSync(root, { recursive: true });
  }

  /** Writes one blob. Returns an omission if it cannot be written as a file. */
  async write(entry: Entry): Promise<Omission | undefined> {
    const omitted = (reason: string): Omission => ({
      path: labelOf(entry),
      reason: `${reason}. A tar would keep it`,
      failed: true,
    });
    if (entry.alt !== "") return omitted("a file has no alternate key");
    if (!isPlainPath(entry.name)) return omitted("its name has a NUL, or a part that is empty, '.' or '..'");
    try {
      const folder = entry.name.slice(0, entry.name.lastIndexOf("/") + 1);
      this.#makeFolder(folder);
      await this.#writeFile(`${this.#root}/${folder}${this.#partialName}`, entry);
    } catch (error) {
      const reason =
        error instanceof EntryError ? error.message : NAME_FAULTS[(error as NodeJS.ErrnoException).code ?? ""];
      if (reason) return omitted(reason);
      throw error;
    }
  }

  sync(): void {
    const fd = openSync(this.#root, "r");
    const code = syncFilesystem(fd);
    closeSync(fd);
    if (code) throw new DiskError(code, `Cannot sync ${this.#root} (${code}).`);
  }

  #makeFolder(folder: string): void {
    if (folder === this.#checkedFolder) return;
    let path = this.#root;
    for (const name of folder.split("/").slice(0, -1)) {
      path += `/${name}`;
      const stats = lstatSync(path, { throwIfNoEntry: false });
      if (!stats) mkdirSync(path);
      else if (!stats.isDirectory()) throw new EntryError(NAME_FAULTS.ENOTDIR);
    }
    this.#checkedFolder = folder;
  }

  /** If a link has the file's name, the rename replaces it, whereas a write would follow it. */
  async #writeFile(partial: string, { name, body, modifiedMs = Date.now() }: Entry): Promise<void> {
    const fd = openSync(partial, "wx");
    try {
      for await (const bytes of body instanceof Uint8Array ? [body] : body) writeFileSync(fd, bytes);
      // Seconds as a float would fall just short of half of all milliseconds.
      futimesSync(fd, new Date(modifiedMs), new Date(modifiedMs));
      renameSync(partial, `${this.#root}/${name}`);
    } catch (error) {
      rmSync(partial, { force: true });
      throw error;
    } finally {
      closeSync(fd);
    }
  }
}
