/**
 * Reads files from a bucket's old tree. It never writes, and never reads outside the root: a link is followed only if it leads
 * to a file within the tree. A tree that has been unmounted gives an error, so that its files are not taken to be missing.
 */

import { constants, type Stats } from "node:fs";
import { type FileHandle, lstat, open, opendir, readlink, realpath, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { toDiskError } from "../../engine/disk/real-disk.ts";
import { DiskError } from "../../engine/errors.ts";
import { MAX_BODY_BYTES } from "../../engine/needle/needle.ts";
import { md5Of } from "../blobs/service/blob-service.ts";
import { type Entry, isPlainPath } from "../transfer/entries/entry.ts";
import { streamOf } from "../transfer/entries/read-file.ts";

const NO_SUCH_FILE = new Set(["ENOENT", "ENOTDIR", "ELOOP", "ENAMETOOLONG"]);

export class Tree {
  /** The tree's root, with all links resolved. */
  readonly root: string;
  /** Once this is set, an empty root is taken for a mount point with nothing mounted on it. */
  hasHadFiles = false;
  readonly #device: number;

  constructor(root: string, device: number) {
    this.root = root;
    this.#device = device;
  }

  /** Finds a file, and reads it whole if it is small. Returns undefined only if the tree is known to have no such file. */
  async find(name: string): Promise<Entry | undefined> {
    if (!isPlainPath(name)) return undefined;
    const path = `${this.root}/${name}`;
    try {
      const real = await realpath(path);
      if (real !== path && !(this.#holds(real) && (await realpath(dirname(path))) === dirname(path))) return undefined;
      // Check the type before opening, since opening a device or a pipe can have side effects.
      const stats = await stat(real);
      return stats.isFile() ? await this.#read(name, real, stats) : undefined;
    } catch (error) {
      if (!NO_SUCH_FILE.has((error as NodeJS.ErrnoException).code ?? "")) throw toDiskError(error, "read", path);
      await this.checkPresent();
      return undefined;
    }
  }

  /** Throws if the tree has been removed or unmounted, so that it does not pass for an empty one. */
  async checkPresent(): Promise<void> {
    if (
      (await stat(this.root).catch(() => undefined))?.dev !== this.#device ||
      (this.hasHadFiles && (await this.#isEmpty()))
    )
      throw new DiskError("ESTALE", `The old tree ${this.root} has been removed or unmounted.`);
  }

  /** Whether the path exists in the tree. `pathBytes` has one character per byte. */
  async has(pathBytes: string): Promise<boolean> {
    const path = Buffer.concat([Buffer.from(`${this.root}/`), Buffer.from(pathBytes, "latin1")]);
    return (await lstat(path).catch(() => undefined)) !== undefined;
  }

  async #isEmpty(): Promise<boolean> {
    const dir = await opendir(this.root).catch(() => undefined);
    try {
      return !(await dir?.read().catch(() => null));
    } finally {
      await dir?.close();
    }
  }

  #holds(real: string): boolean {
    return real.startsWith(this.root === "/" ? "/" : `${this.root}/`);
  }

  async #read(name: string, real: string, stats: Stats): Promise<Entry> {
    const entry = { name, alt: "", sizeBytes: stats.size, modifiedMs: stats.mtimeMs };
    if (stats.size > MAX_BODY_BYTES) return { ...entry, body: streamOf(() => this.#open(real), stats) };
    const file = await this.#open(real);
    try {
      const room = Buffer.allocUnsafe(stats.size + 1);
      const { bytesRead } = await file.read(room, 0, room.length, 0);
      if (bytesRead !== stats.size) throw new DiskError("EAGAIN", `${real} changed while it was read.`);
      const body = room.subarray(0, bytesRead);
      return { ...entry, body, md5: md5Of(body) };
    } finally {
      await file.close();
    }
  }

  async #open(real: string): Promise<FileHandle> {
    const file = await open(real, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOFOLLOW);
    // A folder may have been swapped for a link since the path was resolved.
    if (this.#holds(await readlink(`/proc/self/fd/${file.fd}`).catch(() => ""))) return file;
    await file.close();
    throw new DiskError("EAGAIN", `${real} changed while it was read.`);
  }
}
