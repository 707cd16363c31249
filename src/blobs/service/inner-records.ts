/**
 * Reads and writes records, which hold the state of buckets and uploads. A record is an inner needle (one that clients do not
 * see) with a CBOR body, and is replicated like any other needle.
 */

import { decodeCbor, encodeCbor } from "../../../engine/disk/file-header.ts";
import type { Address } from "../../../engine/needle/address.ts";
import { modifiedMsOf } from "../../../engine/needle/blob-time.ts";
import { type BlobContent, DEFAULT_CONTENT_TYPE } from "../../../engine/needle/needle.ts";
import type { BlobService } from "./blob-service.ts";
import type { AddressedWrite } from "./blob-source.ts";

const NO_MD5 = "0".repeat(32);

export function innerContent(body: Uint8Array): BlobContent {
  return { body, md5: NO_MD5, cookie: "", contentType: DEFAULT_CONTENT_TYPE, headers: [], expiresMs: 0 };
}

/** The write that stores a record, or that deletes it if `value` is undefined. */
export function recordWrite(address: Address, value: unknown): AddressedWrite {
  return { address, content: value === undefined ? undefined : innerContent(encodeCbor(value)) };
}

export async function readRecord<T>(
  blobs: BlobService,
  address: Address,
): Promise<{ value: T; timeMs: number } | undefined> {
  const found = await blobs.read(address, "all");
  return found && { value: decodeCbor(found.body, "A record") as T, timeMs: modifiedMsOf(found.head.summary) };
}
