/**
 * The format of a needle. Its bytes do not depend on where it is stored, so it moves between volumes and chunks unchanged.
 *
 *   header   0  magic B1 0B         2  summary (47)
 *           49  id length, u16     51  cookie length, u8
 *           52  type length, u16   54  headers length, u16
 *           56  CRC-32 of the fields
 *           60  CRC-32 of the header
 *   fields  64  id | cookie | content type | headers, as CBOR pairs
 *               if the flags say so: a recorded time, u48 | each compressed block's length less 1, u16
 *               a CRC-32 for each 64 KiB of the body
 *   body
 *
 * The header and the fields make the head. A checksum for each block lets a range be checked without the rest.
 */
import { CRC_BYTES, crc32Between } from "../disk/checksums.ts";
import { encodeCbor } from "../disk/file-header.ts";
import { decodePlainCbor } from "../disk/plain-cbor.ts";
import { assert, DamageError, InputError, TooLargeError } from "../errors.ts";
import { type AddressId, MAX_ID_BYTES } from "./address.ts";
import type { Stamp } from "./stamp.ts";
import {
  COMPRESSED,
  type NamedSummary,
  readRecordedTime,
  readSummary,
  recordedBytesOf,
  type Summary,
  TOMBSTONE,
  writeRecordedTime,
  writeSummary,
} from "./summary.ts";

export const NEEDLE_MAGIC = Buffer.from([0xb1, 0x0b]);
export const NEEDLE_HEADER_BYTES = 64;
export const HEADER_CRC_AT = NEEDLE_HEADER_BYTES - CRC_BYTES;
export const BODY_BLOCK_BYTES = 64 * 1024;
export const MAX_BODY_BYTES = 16 * 1024 * 1024;
export const MAX_METADATA_BYTES = 8 * 1024;
export const MAX_COOKIE_BYTES = 64;
export const MAX_HEAD_BYTES = 32 * 1024;
export const MAX_NEEDLE_BYTES = MAX_HEAD_BYTES + MAX_BODY_BYTES;

/** The content type that takes no space: a needle stores it as an empty string. */
export const DEFAULT_CONTENT_TYPE = "application/octet-stream";

/** A blob's stored headers. Names are in lower case. A value holds one byte per character, as HTTP carries it. */
export type StoredHeaders = readonly (readonly [name: string, value: string])[];

export interface Metadata {
  /** The blob's cookie, or an empty string if it has none. */
  cookie: string;
  contentType: string;
  headers: StoredHeaders;
}

/** Everything that a write stores for a blob. A plain needle needs none of the optional fields. */
export interface BlobContent
  extends Metadata,
    Partial<Pick<Summary, "flags" | "blobBytes" | "partCount" | "recordedMs">>,
    Pick<NeedleHead, "blockBytes"> {
  body: Uint8Array;
  md5: string;
  expiresMs: number;
}

export interface NeedleHead extends Metadata {
  summary: NamedSummary;
  headBytes: number;
  blockCrcs: number[];
  /** Only if the blob is compressed: the stored length of each 64 KiB of it. */
  blockBytes?: readonly number[];
}

/** A needle on its way to a volume. */
export interface EncodedNeedle {
  summary: NamedSummary;
  parts: readonly Uint8Array[];
  needleBytes: number;
}

const NO_HEADERS: StoredHeaders = [];
const NO_BYTES = Buffer.alloc(0);
const DELETED: BlobContent = {
  flags: TOMBSTONE,
  body: NO_BYTES,
  md5: "0".repeat(32),
  expiresMs: 0,
  cookie: "",
  contentType: DEFAULT_CONTENT_TYPE,
  headers: NO_HEADERS,
};

function crcListBytes(bodyBytes: number): number {
  return Math.ceil(bodyBytes / BODY_BLOCK_BYTES) * CRC_BYTES;
}

/** The bytes of the fields that a needle has only if its flags say so. */
function flaggedBytesOf(flags: number, blobBytes: number): number {
  return recordedBytesOf(flags) + (flags & COMPRESSED ? 2 * Math.ceil(blobBytes / BODY_BLOCK_BYTES) : 0);
}

export function checkContent(content: BlobContent): void {
  const { body } = content;
  if (body.length > MAX_BODY_BYTES) {
    throw new TooLargeError(`The blob is ${body.length} bytes, and the limit is 16 MiB (${MAX_BODY_BYTES} bytes).`);
  }
  checkMetadata(content);
}

export function checkMetadata({ cookie, contentType, headers }: Metadata): void {
  if (cookie.length > MAX_COOKIE_BYTES) throw new InputError(`A cookie is at most ${MAX_COOKIE_BYTES} characters.`);
  let bytes = contentType.length;
  for (const [name, value] of headers) bytes += name.length + value.length;
  if (bytes > MAX_METADATA_BYTES) {
    throw new InputError(`The stored headers and metadata are ${bytes} bytes, and the limit is 8 KiB (8192 bytes).`);
  }
}

/** Encodes a needle, or a tombstone if no content is given. */
export function encodeNeedle(id: AddressId, stamp: Stamp, given: BlobContent | undefined): EncodedNeedle {
  const content = given ?? DELETED;
  checkContent(content);
  const { body, cookie, md5, expiresMs, flags = 0, blobBytes = body.length, partCount = 0, recordedMs } = content;
  const type = content.contentType === DEFAULT_CONTENT_TYPE ? "" : content.contentType;
  const headers = content.headers.length === 0 ? NO_BYTES : encodeCbor(content.headers);
  const summary = { id, stamp, flags, sizeBytes: body.length, expiresMs, md5, blobBytes, partCount, recordedMs };

  const text = id + cookie + type;
  const crcsAt = NEEDLE_HEADER_BYTES + text.length + headers.length + flaggedBytesOf(flags, blobBytes);
  const head = Buffer.allocUnsafe(crcsAt + crcListBytes(body.length));
  assert(head.length <= MAX_HEAD_BYTES && id.length <= MAX_ID_BYTES, "a needle's head is bounded");
  let at = NEEDLE_HEADER_BYTES + head.write(text, NEEDLE_HEADER_BYTES, "latin1");
  if (headers.length > 0) head.set(headers, at);
  at = writeRecordedTime(summary, head, at + headers.length);
  if (content.blockBytes) for (const lengthBytes of content.blockBytes) at = head.writeUInt16LE(lengthBytes - 1, at);
  assert(at === crcsAt, "a compressed needle has one length for each block");
  for (let start = 0; start < body.length; start += BODY_BLOCK_BYTES) {
    at = head.writeUInt32LE(crc32Between(body, start, Math.min(start + BODY_BLOCK_BYTES, body.length)), at);
  }

  head[0] = NEEDLE_MAGIC[0];
  head[1] = NEEDLE_MAGIC[1];
  writeSummary(summary, head, 2);
  head.writeUInt16LE(id.length, 49);
  head[51] = cookie.length;
  head.writeUInt16LE(type.length, 52);
  head.writeUInt16LE(headers.length, 54);
  head.writeUInt32LE(crc32Between(head, NEEDLE_HEADER_BYTES, head.length), 56);
  head.writeUInt32LE(crc32Between(head, 0, HEADER_CRC_AT), HEADER_CRC_AT);
  return { summary, parts: [head, body], needleBytes: head.length + body.length };
}

/** The same needle under another stamp. It shares the body. */
export function restamp({ summary, parts: [head, ...rest], needleBytes }: EncodedNeedle, stamp: Stamp): EncodedNeedle {
  const copy = Buffer.from(head);
  copy.write(stamp, 2, "hex");
  copy.writeUInt32LE(crc32Between(copy, 0, HEADER_CRC_AT), HEADER_CRC_AT);
  return { summary: { ...summary, stamp }, parts: [copy, ...rest], needleBytes };
}

/** Accepts a needle's head and body from elsewhere, such as another host. Throws unless they pass their checksums. */
export function acceptNeedle(headBytes: Buffer, body: Buffer): EncodedNeedle {
  const head = decodeHead(headBytes);
  checkBody(head, body, 0, head.summary.sizeBytes);
  return {
    summary: head.summary,
    parts: [headBytes.subarray(0, head.headBytes), body],
    needleBytes: head.headBytes + body.length,
  };
}

/** The length of the needle that starts at `at`, or undefined if no valid header is there. */
export function needleBytesOf(bytes: Buffer, at = 0): number | undefined {
  if (bytes.length < at + NEEDLE_HEADER_BYTES || bytes[at] !== NEEDLE_MAGIC[0] || bytes[at + 1] !== NEEDLE_MAGIC[1])
    return;
  if (crc32Between(bytes, at, at + HEADER_CRC_AT) !== bytes.readUInt32LE(at + HEADER_CRC_AT)) return;
  const bodyBytes = bytes.readUInt32LE(at + 15);
  const idBytes = bytes.readUInt16LE(at + 49);
  const textBytes = idBytes + bytes[at + 51] + bytes.readUInt16LE(at + 52);
  const flaggedBytes = bytes[at + 14] < COMPRESSED ? 0 : flaggedBytesOf(bytes[at + 14], bytes.readUIntLE(at + 41, 6));
  const headBytes =
    NEEDLE_HEADER_BYTES + textBytes + bytes.readUInt16LE(at + 54) + flaggedBytes + crcListBytes(bodyBytes);
  if (bodyBytes > MAX_BODY_BYTES || headBytes > MAX_HEAD_BYTES || idBytes > MAX_ID_BYTES) return;
  return headBytes + bodyBytes;
}

function holdsText(bytes: Buffer, start: number, end: number, text: string): boolean {
  if (end - start !== text.length) return false;
  for (let at = start; at < end; at++) if (bytes[at] !== text.charCodeAt(at - start)) return false;
  return true;
}

/** Decodes a range as text. If the text equals `likely`, that string is returned and no new one is allocated. */
function textBetween(bytes: Buffer, start: number, end: number, likely: string): string {
  return holdsText(bytes, start, end, likely) ? likely : bytes.toString("latin1", start, end);
}

function isHeader(pair: unknown): boolean {
  return Array.isArray(pair) && pair.length === 2 && typeof pair[0] === "string" && typeof pair[1] === "string";
}

function decodeHeaders(bytes: Buffer): StoredHeaders {
  const headers = decodePlainCbor(bytes, "The needle's metadata");
  if (Array.isArray(headers) && headers.every(isHeader)) return headers;
  throw new DamageError("The needle's metadata is malformed.");
}

function decodeBlockBytes({ blobBytes }: Summary, bytes: Buffer, at: number): number[] {
  if (blobBytes > MAX_BODY_BYTES) throw new DamageError("A compressed needle is too large.");
  const length = Math.ceil(blobBytes / BODY_BLOCK_BYTES);
  return Array.from({ length }, (_, block) => bytes.readUInt16LE(at + 2 * block) + 1);
}

let lastType = "";

/** Checks and decodes the head that starts at `at`. Nothing in the result points into `bytes`. */
export function decodeHead(bytes: Buffer, at = 0, likelyId = ""): NeedleHead {
  const needleBytes = needleBytesOf(bytes, at);
  if (needleBytes === undefined) throw new DamageError("The needle's header fails its checksum.");
  const headBytes = needleBytes - bytes.readUInt32LE(at + 15);
  const idAt = at + NEEDLE_HEADER_BYTES;
  const bodyAt = at + headBytes;
  if (bodyAt > bytes.length || crc32Between(bytes, idAt, bodyAt) !== bytes.readUInt32LE(at + 56)) {
    throw new DamageError("The needle's name and metadata fail their checksum.");
  }
  const cookieAt = idAt + bytes.readUInt16LE(at + 49);
  const typeAt = cookieAt + bytes[at + 51];
  const headersAt = typeAt + bytes.readUInt16LE(at + 52);
  const timeAt = headersAt + bytes.readUInt16LE(at + 54);
  const summary = readSummary(bytes, at + 2, textBetween(bytes, idAt, cookieAt, likelyId));
  const crcsAt = timeAt + flaggedBytesOf(summary.flags, summary.blobBytes);
  const blockCrcs: number[] = [];
  for (let crcAt = crcsAt; crcAt < bodyAt; crcAt += CRC_BYTES) blockCrcs.push(bytes.readUInt32LE(crcAt));
  lastType = textBetween(bytes, typeAt, headersAt, lastType);
  const head: NeedleHead = {
    summary: readRecordedTime(summary, bytes, timeAt),
    cookie: textBetween(bytes, cookieAt, typeAt, ""),
    contentType: lastType || DEFAULT_CONTENT_TYPE,
    headers: timeAt === headersAt ? NO_HEADERS : decodeHeaders(bytes.subarray(headersAt, timeAt)),
    headBytes,
    blockCrcs,
  };
  if (summary.flags & COMPRESSED)
    head.blockBytes = decodeBlockBytes(summary, bytes, timeAt + recordedBytesOf(summary.flags));
  return head;
}

/**
 * Checks `body`, which should be the blob's bytes from `startBytes` to `endBytes`. The range must start at a block's boundary,
 * and end at one or at the end of the blob.
 */
export function checkBody(head: NeedleHead, body: Buffer, startBytes: number, endBytes: number): void {
  if (body.length !== endBytes - startBytes) throw new DamageError("The needle is cut short.");
  for (let at = 0, block = startBytes / BODY_BLOCK_BYTES; at < body.length; at += BODY_BLOCK_BYTES, block++) {
    if (crc32Between(body, at, Math.min(at + BODY_BLOCK_BYTES, body.length)) !== head.blockCrcs[block]) {
      throw new DamageError("The needle's bytes fail their checksum.");
    }
  }
}

/** Examines bytes that should start with a whole needle. Damage does not throw, and `head` is set if the head is readable. */
export function inspectNeedle(bytes: Buffer, likelyId?: AddressId): { head?: NeedleHead; intact: boolean } {
  let head: NeedleHead | undefined;
  try {
    head = decodeHead(bytes, 0, likelyId);
    const { sizeBytes } = head.summary;
    checkBody(head, bytes.subarray(head.headBytes, head.headBytes + sizeBytes), 0, sizeBytes);
    return { head, intact: true };
  } catch (error) {
    if (!(error instanceof DamageError)) throw error;
    return { head, intact: false };
  }
}

/** The length of the needle that records a delete of the address. */
export function tombstoneBytesOf(id: AddressId): number {
  return NEEDLE_HEADER_BYTES + id.length + crcListBytes(0);
}
