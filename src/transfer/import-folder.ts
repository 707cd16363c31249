/**
 * Imports a folder, storing each file under its path. Files that the bucket already has with the same MD5 are skipped, so an
 * interrupted import can simply be run again.
 */

import { realpathSync } from "node:fs";
import { DamageError, keepDamage } from "../../engine/errors.ts";
import { idBytesOf } from "../../engine/needle/address.ts";
import { etagOf, type ListedBlob, MAX_PAGE_BLOBS } from "../blobs/service/blob-service.ts";
import type { Entry } from "./entries/entry.ts";
import { md5OfStream, readCandidate } from "./entries/read-file.ts";
import { walk } from "./entries/walk.ts";
import { type ImportAnswer, type ImportOptions, type ImportTarget, runImport } from "./importer.ts";

export interface FolderOptions extends ImportOptions {
  /** Also stores the files that the bucket has already. */
  force: boolean;
  /** Folders not to enter. */
  leaveOut: readonly string[];
}

export function importFolder(target: ImportTarget, source: string, options: FolderOptions): Promise<ImportAnswer> {
  const root = realpathSync(source);
  const leaveOut = options.leaveOut.map((dir) => realpathSync(dir));
  const stored = options.force ? undefined : new StoredBlobs(target, options.bucket);
  return runImport(target, options, async (importer) => {
    let [done, total] = [0, 0];
    for await (const batch of walk(root, { leaveOut })) total += batch.length;
    for await (const batch of walk(root, { leaveOut })) {
      for (const found of batch) {
        const entry = "reason" in found ? found : readCandidate(root, found);
        if ("reason" in entry) importer.ledger.omit(entry);
        else if (await stored?.holds(entry)) importer.unchanged++;
        else await importer.add(entry);
        // Files are read synchronously, so the batches under way need their turn.
        if (++done % 64 === 0) await importer.pause(done, total);
      }
    }
  });
}

/** Follows the bucket's listing alongside the walk, one page at a time. */
class StoredBlobs {
  readonly #target: ImportTarget;
  readonly #bucket: string;
  #page = new Map<string, ListedBlob>();
  /** The page covers every name up to this one (as bytes). Undefined once the listing has reached the bucket's end. */
  #lastName: string | undefined = "";
  #previousFile = "";

  constructor(target: ImportTarget, bucket: string) {
    this.#target = target;
    this.#bucket = bucket;
  }

  /** Whether the bucket already has this file. Files must be asked for in order. */
  async holds(file: Entry): Promise<boolean> {
    let after = this.#previousFile;
    this.#previousFile = file.name;
    while (this.#lastName !== undefined && idBytesOf(file.name) > this.#lastName) {
      const page = await this.#target
        .list(this.#bucket, { prefix: "", after, limit: MAX_PAGE_BLOBS })
        .catch(keepDamage);
      // With a bucket that cannot be listed, every file is stored again.
      const { blobs, next } = page instanceof DamageError ? { blobs: [], next: null } : page;
      this.#page = new Map(blobs.filter((blob) => blob.alt === "").map((blob) => [blob.name, blob]));
      after = blobs.at(-1)?.name ?? "";
      this.#lastName = next === null ? undefined : idBytesOf(after);
    }
    const blob = this.#page.get(file.name);
    if (blob?.size !== file.sizeBytes || blob.expires !== undefined) return false;
    const md5 = file.md5 ?? (await md5OfStream(file.body as AsyncIterable<Uint8Array>).catch(() => ""));
    return blob.etag === etagOf({ md5 });
  }
}
