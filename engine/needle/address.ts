/**
 * Turns a blob's bucket, name and alternate key into the three values that the engine works with. The id is their encoding as
 * one string, and orders listings. The key is a hash of the id, and orders the needles in a version. The group comes from a
 * hash that leaves out the alternate key, so all the alternates of one name are stored together. All three are part of the
 * format on disk, so their derivation must not change.
 */
import { InputError } from "../errors.ts";
import { hexBetween } from "./hex.ts";

export const MAX_NAME_BYTES = 1024;
const MAX_ALT_BYTES = 64;
/** The greatest length of an id, with room for what an inner needle's id adds to its owner's. */
export const MAX_ID_BYTES = 63 + MAX_NAME_BYTES + MAX_ALT_BYTES + 2 + 96;
export const KEY_BYTES = 16;

/**
 * An address as bytes, one to a character:  bucket 00 name 00 alt.  A 00 inside the name is written 00 FF, which UTF-8
 * never holds. Comparing ids as strings thus orders them by bucket, name and alternate key, in UTF-8 byte order.
 */
export type AddressId = string;

/** The first 16 bytes of the id's SHA-256, in hex. */
export type Key = string;

export interface BlobName {
  bucket: string;
  name: string;
  alt: string;
}

export interface Address {
  readonly id: AddressId;
  readonly key: Key;
  readonly group: number;
}

/** Sorts after every id, so it can be the upper end of a range. */
export const ID_END = "\xff\xff";

const NOT_PLAIN = /[^ -~]/;
const HIGH_BYTE = /[\x80-\xff]/;

/** The bytes that `text` contributes to an id. A prefix of a text gives a prefix of its bytes. */
export function idBytesOf(text: string): string {
  return NOT_PLAIN.test(text) ? Buffer.from(text).toString("latin1").replaceAll("\0", "\0\xff") : text;
}

function textOf(idBytes: string): string {
  return HIGH_BYTE.test(idBytes) ? Buffer.from(idBytes.replaceAll("\0\xff", "\0"), "latin1").toString() : idBytes;
}

export function isBucketName(text: string): boolean {
  return /^[a-z0-9.-]{3,63}$/.test(text);
}

export function checkBucket(bucket: string): void {
  if (!isBucketName(bucket)) {
    throw new InputError("A bucket's name is 3 to 63 characters out of a-z, 0-9, '.' and '-'.");
  }
}

function checkedPart(text: string, what: string, limitBytes: number): string {
  if (!text.isWellFormed()) throw new InputError(`${what} must be valid UTF-8.`);
  const bytes = idBytesOf(text);
  if (bytes.length > limitBytes) {
    throw new InputError(`${what} is ${bytes.length} bytes long, and the limit is ${limitBytes} bytes of UTF-8.`);
  }
  return bytes;
}

export function idOf({ bucket, name, alt }: BlobName): AddressId {
  checkBucket(bucket);
  if (name === "") throw new InputError("A blob's name cannot be empty.");
  if (alt.includes("\0")) throw new InputError("An alternate key cannot hold a NUL character.");
  const nameBytes = checkedPart(name, "The blob's name", MAX_NAME_BYTES);
  return `${bucket}\0${nameBytes}\0${checkedPart(alt, "The alternate key", MAX_ALT_BYTES)}`;
}

/** The bucket of a blob's id. */
export function bucketIn(id: AddressId): string {
  return id.slice(0, id.indexOf("\0"));
}

export function nameOf(id: AddressId): BlobName {
  const nameAt = id.indexOf("\0") + 1;
  const altAt = id.lastIndexOf("\0") + 1;
  return { bucket: id.slice(0, nameAt - 1), name: textOf(id.slice(nameAt, altAt - 1)), alt: textOf(id.slice(altAt)) };
}

/** The first character of an inner needle's id. It sorts after every bucket's name. */
export const INNER_MARK = "~";

/**
 * An inner needle, such as a piece or a record, is not a blob itself but belongs to a blob or a bucket. Its id is
 * `~kind 00 the owner's id 00 label 00`. This returns the prefix of all such ids whose label begins with `labelStart`.
 */
export function innerPrefix(kind: string, owner: AddressId, labelStart: string): AddressId {
  return `${INNER_MARK}${kind}\0${owner}\0${labelStart}`;
}

/** The kind of inner needle that records a delete which must outlive a merge, as a tombstone would not. */
export const GONE = "gone";

/** The id of the record that holds the keys and the policies. */
export const ACCESS_RULES = innerPrefix("access", "\0\0", "\0");

export function isInner(id: AddressId): boolean {
  return id.startsWith(INNER_MARK);
}

export function splitInner(id: AddressId): { kind: string; owner: AddressId; label: string } {
  const ownerAt = id.indexOf("\0") + 1;
  const labelAt = id.lastIndexOf("\0", id.length - 2) + 1;
  return { kind: id.slice(1, ownerAt - 1), owner: id.slice(ownerAt, labelAt - 1), label: id.slice(labelAt, -1) };
}

function sha256(id: AddressId): string {
  return Bun.SHA256.hash(HIGH_BYTE.test(id) ? Buffer.from(id, "latin1") : id, "hex");
}

export function keyOf(id: AddressId): Key {
  return sha256(id).slice(0, 2 * KEY_BYTES);
}

/**
 * The group comes from the last bytes of the hash of the id without its alternate key, and the key from the first
 * bytes of the hash of the whole id. So they are independent, and one hash gives both for most blobs.
 */
export function addressOf(id: AddressId, groups: number): Address {
  const digest = sha256(id);
  const groupDigest = id.endsWith("\0") ? digest : sha256(id.slice(0, id.lastIndexOf("\0") + 1));
  return { id, key: digest.slice(0, 2 * KEY_BYTES), group: hexBetween(groupDigest, 56, 64) % groups };
}

/** The first four bytes of a key: all that the index in RAM keeps of it. */
export function prefixOf(key: Key): number {
  return hexBetween(key, 0, 8);
}

export function chunkOf(prefix: number, chunks: number): number {
  return Math.floor((prefix * chunks) / 2 ** 32);
}

/** The ids from `startId` up to, but not including, `endId`. */
export interface IdRange {
  startId: AddressId;
  endId: AddressId;
}
