/**
 * Encodes and decodes an entry's notes: the blob's exact name, alternate key, MD5, metadata and time in milliseconds, which a
 * tar's header cannot hold. The notes are JSON in one pax record. That record has the form of an extended attribute, which other programs silently
 * ignore.
 */

import { InputError } from "../../../engine/errors.ts";
import { checkMetadata } from "../../../engine/needle/needle.ts";
import { META_PREFIX, sendable } from "../../web/upload-headers.ts";
import { type Entry, isPlainPath, labelOf, type Omission } from "../entries/entry.ts";

export const PAX_KEY = "SCHILY.xattr.user.hayloft";
const FORMAT = 1;
/** The folder in a tar for the blobs whose names cannot be used as paths. */
const OWN_FOLDER = ".hayloft";
const STORED_HEADER =
  /^(?:cache-control|content-(?:disposition|encoding|language)|expires|x-amz-(?:acl|tagging)|x-amz-checksum-(?:crc32c?|crc64nvme|md5|sha1|sha256|sha512))$/;

type Notes = Pick<Entry, "name" | "alt" | "md5" | "description" | "modifiedMs">;

export function pathOf(item: Entry | Omission): string {
  const label = "reason" in item ? item.path : labelOf(item);
  const isFit = !("reason" in item) && item.alt === "" && isPlainPath(label) && label.split("/")[0] !== OWN_FOLDER;
  return isFit
    ? label
    : `${OWN_FOLDER}/${Bun.SHA256.hash(JSON.stringify("reason" in item ? label : [item.name, item.alt]), "hex")}`;
}

/** A blob that could not be read leaves a note too, so that a restore tells of it. */
export function encodeNotes(item: Entry | Omission): string {
  if ("reason" in item) return JSON.stringify({ format: FORMAT, omission: item });
  const { name, alt, md5, description, modifiedMs } = item;
  return JSON.stringify({ format: FORMAT, name, alt, md5, description, modifiedMs });
}

/** Decodes notes and validates every field, because anyone may have written the tar. */
export function decodeNotes(text: string): Notes | Omission {
  let notes: Notes & { format: number; omission?: Omission };
  try {
    notes = JSON.parse(text);
    if (!Number.isInteger(notes.format)) throw new TypeError();
    if (notes.format !== FORMAT) throw new InputError(`its notes have format ${notes.format}. Use a newer Hayloft`);
    if (notes.omission)
      return { path: String(notes.omission.path), reason: String(notes.omission.reason), failed: true };
    const { name, alt, md5, description, modifiedMs } = notes;
    if (modifiedMs !== undefined && !Number.isFinite(modifiedMs)) throw new TypeError();
    if (description?.headers.some((pair) => !Array.isArray(pair) || pair.length !== 2)) throw new TypeError();
    const texts = description ? [description.cookie, description.contentType, ...description.headers.flat()] : [];
    if (![name, alt, md5 === undefined ? "" : md5, ...texts].every((value) => typeof value === "string"))
      throw new TypeError();
    if (!description) return { name, alt, md5, modifiedMs };
    const { cookie, contentType, expiresMs } = description;
    const headers = description.headers.map(([header, value]) => [header, sendable(header, value)] as const);
    const isKnown = headers.every(([header]) => STORED_HEADER.test(header) || header.startsWith(META_PREFIX));
    const isTime = Number.isInteger(expiresMs) && expiresMs >= 0 && expiresMs < 2 ** 47;
    if (!isKnown || !isTime || !/^[\w-]*$/.test(cookie) || headers.length > 2048) throw new TypeError();
    checkMetadata({ cookie, contentType: sendable("content-type", contentType), headers });
    return { name, alt, md5, modifiedMs, description: { cookie, contentType, headers, expiresMs } };
  } catch (error) {
    throw error instanceof InputError ? error : new InputError("its notes are malformed");
  }
}
