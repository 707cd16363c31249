import { crc32 } from "../../../engine/disk/checksums.ts";
import { type AddressId, idBytesOf } from "../../../engine/needle/address.ts";

/**
 * Makes a listing's `next` token, which is safe in a URL. A plain name would not do, because a page can end between two
 * alternate keys of one name.
 */
export function pageTokenOf(lastId: AddressId): string {
  const bytes = Buffer.from(lastId, "latin1");
  return `~${crc32(bytes).toString(16)}.${bytes.toString("base64url")}`;
}

/** The id at which a listing resumes. `after` is a token, or else a name whose alternate keys are all skipped. */
export function startAfter(bucket: string, after: string): AddressId {
  const id = Buffer.from(after.slice(after.indexOf(".") + 1), "base64url").toString("latin1");
  if (id.startsWith(`${bucket}\0`) && pageTokenOf(id) === after) return `${id}\0`;
  return `${bucket}\0${idBytesOf(after)}\0\xff`;
}
