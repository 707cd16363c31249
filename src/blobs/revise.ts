/**
 * Changes a blob's stored headers and nothing else. The blob's needle is written again with the same body and times, on the
 * condition that it is still the one that was read. If another write has come first, the change starts over from what that wrote.
 * So it never undoes a PUT, a delete or another change. Of a large blob, only the manifest is written again.
 */

import { BusyError } from "../../engine/errors.ts";
import type { Address } from "../../engine/needle/address.ts";
import { modifiedMsOf, timeToKeep } from "../../engine/needle/blob-time.ts";
import type { NeedleHead, StoredHeaders } from "../../engine/needle/needle.ts";
import type { ReadNeedle } from "../../engine/needle/read-needle.ts";
import { MANIFEST } from "../../engine/needle/summary.ts";
import { manifestIn } from "./large/layout.ts";
import type { AddressedWrite } from "./service/blob-source.ts";
import { WriteOrder } from "./service/write-order.ts";
import type { Storage } from "./storage.ts";

type StorageParts = Pick<Storage, "blobs" | "large">;

/** Receives the current blob, and returns the headers that it is to have. It may throw to refuse, and may be called more than once. */
export type Revision = (current: NeedleHead) => StoredHeaders | Promise<StoredHeaders>;

const MOST_ROUNDS = 64;

class Overtaken extends Error {}

/** The changes of one blob through one thread take turns, so that they do not keep overtaking each other. */
const orders = new WeakMap<Storage["blobs"], WriteOrder>();

/** Returns false if there is no such blob. The store must have format 2, in which a needle can record a time. */
export function reviseHeaders(storage: StorageParts, address: Address, revision: Revision): Promise<boolean> {
  const { blobs } = storage;
  const order = orders.get(blobs) ?? new WriteOrder();
  orders.set(blobs, order);
  return order.run([address.id], async () => {
    for (let round = 0; round < MOST_ROUNDS; round++) {
      const found = await blobs.read(address, "all");
      if (!found) return false;
      try {
        // Even equal headers are written, because what was read may be a failed write that only one replica has.
        await replace(storage, address, found, await revision(found.head));
        return true;
      } catch (error) {
        if (!(error instanceof Overtaken)) throw error;
      }
    }
    throw new BusyError("The blob keeps changing. Nothing was changed by this request.");
  });
}

function replace(
  { blobs, large }: StorageParts,
  address: Address,
  found: ReadNeedle,
  headers: StoredHeaders,
): Promise<void> {
  const content = revisedContent(found, headers, blobs.time.reachedMs());
  const write = (): Promise<void> =>
    blobs.write([{ address, content }], (current) => {
      if (current?.summary.stamp !== found.head.summary.stamp) throw new Overtaken();
    });
  const manifest = manifestIn(found);
  // A manifest that is on its way may yet outrank a delete that has failed, and then needs its pieces.
  return manifest
    ? large.uploads.withClaim({ owner: address.id, id: manifest.upload }, (commit) => commit(write))
    : write();
}

function revisedContent(
  { head, body }: ReadNeedle,
  headers: StoredHeaders,
  reachedMs: number,
): AddressedWrite["content"] {
  const { summary, cookie, contentType } = head;
  const { md5, expiresMs, blobBytes, partCount } = summary;
  const content = { body, md5, expiresMs, blobBytes, partCount, cookie, contentType, headers };
  // A file of an old tree has no needle yet, and comes into the store as its migration would bring it.
  if (head.headBytes === 0) return { ...content, fileMs: modifiedMsOf(summary) };
  const { flags, recordedMs } = timeToKeep(summary, reachedMs);
  return { ...content, flags: flags | (summary.flags & MANIFEST), recordedMs };
}
