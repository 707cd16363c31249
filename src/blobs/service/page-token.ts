import { crc32 } from "../../../engine/disk/checksums.ts";
import { type AddressId, idBytesOf } from "../../../engine/needle/address.ts";

/** A page can end between two alternate keys of one name, so `next` cannot be a plain name. It is safe in a URL. */
export function pageTokenOf(lastId: AddressId): string {
  const bytes = Buffer.from(lastId, "latin1");
  return `~${crc32(bytes).toString(16)}.${bytes.toString("base64url")}`;
}

/** The first id after `after`, which is a token, or else a name whose alternate keys are all passed over. */
export function startAfter(bucket: string, after: string): AddressId {
  const id = Buffer.from(after.slice(after.indexOf(".") + 1), "base64url").toString("latin1");
  if (id.startsWith(`${bucket}\0`) && pageTokenOf(id) === after) return `${id}\0`;
  return `${bucket}\0${idBytesOf(after)}\0\xff`;
}
