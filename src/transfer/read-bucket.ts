/**
 * Reads every blob of a bucket for an export, in the order of a listing. A blob that cannot be read is reported as a failed
 * omission, and does not stop the rest. So is a listing that may be incomplete.
 */

import { mapBounded } from "../../engine/concurrency/settle.ts";
import { DamageError, DiskError } from "../../engine/errors.ts";
import { nameOf } from "../../engine/needle/address.ts";
import { modifiedMsOf } from "../../engine/needle/blob-time.ts";
import { isManifest, type NamedSummary } from "../../engine/needle/summary.ts";
import { splitByBytes } from "../../engine/sort/merge-sorted.ts";
import { prefixRange } from "../blobs/service/blob-service.ts";
import type { Storage } from "../blobs/storage.ts";
import { type Entry, labelOf, type Omission } from "./entries/entry.ts";
import { md5OfStream } from "./entries/read-file.ts";

const ANY = "(blobs of unknown names)";
const READS_AT_ONCE = 32;
const BATCH_BYTES = 4 * 1024 * 1024;

export async function* readBucket(storage: Storage, bucket: string): AsyncGenerator<Entry | Omission> {
  const range = prefixRange(bucket, "");
  const isIncomplete = async (): Promise<boolean> => (await storage.blobs.first(range, 1)).hasUnnamedLosses;
  const wasIncomplete = await isIncomplete();
  for await (const page of storage.blobs.pages(range)) {
    for (const batch of splitByBytes(
      page.map((listed) => ({ listed, needleBytes: listed.blobBytes })),
      BATCH_BYTES,
    )) {
      for (const item of await mapBounded(batch, READS_AT_ONCE, ({ listed }) => readEntry(storage, listed)))
        if (item) yield item;
    }
  }
  if (wasIncomplete || (await isIncomplete()))
    yield { path: ANY, reason: "the store has lost blobs with their names, or a disk is missing", failed: true };
  if (await storage.blobs.lacksFiles(bucket))
    yield {
      path: ANY,
      reason: "the bucket's old tree is not all moved in. Export from a host that has --fallback-dir",
      failed: true,
    };
}

/** Reads one blob. Undefined if it has been deleted since it was listed. */
async function readEntry({ blobs, large }: Storage, { id }: NamedSummary): Promise<Entry | Omission | undefined> {
  const { name, alt } = nameOf(id);
  try {
    const found = await blobs.read(blobs.addressOf(id), "all");
    if (!found) return undefined;
    const { summary, cookie, contentType, headers } = found.head;
    const description = { cookie, contentType, headers, expiresMs: summary.expiresMs };
    const entry = { name, alt, description, sizeBytes: summary.blobBytes, modifiedMs: modifiedMsOf(summary) };
    if (!isManifest(summary)) return { ...entry, body: found.body, md5: summary.md5 };
    // A large blob is read twice, first to check it: once a tar has an entry's header, the entry cannot be taken back.
    return { ...entry, md5: await md5OfStream(large.bytesOf(found)), body: large.bytesOf(found) };
  } catch (error) {
    if (!(error instanceof DamageError || error instanceof DiskError)) throw error;
    return { path: labelOf({ name, alt }), reason: "it could not be read from the store", failed: true };
  }
}
