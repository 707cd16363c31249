/** Turns the headers of a native upload, or of one part of a form, into the blob's type, metadata and expiry. */

import { InputError } from "../../engine/errors.ts";
import { type BlobContent, checkMetadata } from "../../engine/needle/needle.ts";
import type { Description } from "../blobs/large/uploads.ts";
import { type BlobService, md5Of } from "../blobs/service/blob-service.ts";
import { contentTypeOfName } from "../blobs/service/content-type.ts";

export const META_PREFIX = "x-hayloft-meta-";
const KEPT = new Set(["cache-control", "content-disposition", "content-encoding"]);
const LONGEST_TTL_SECONDS = 100 * 366 * 24 * 3600;

type Expiries = Pick<BlobService["time"], "expiryOf">;

/** What the headers of a request or of a part say about a blob. */
export interface UploadHeaders {
  contentType?: string;
  stored: [name: string, value: string][];
  ttlSeconds?: number;
  md5?: string;
  fileMs?: number;
}

/** Names must be in lower case, and values have one character per byte. */
export function uploadHeadersOf(headers: Iterable<[string, string]>): UploadHeaders {
  const upload: UploadHeaders = { stored: [] };
  for (const [name, value] of headers) {
    if (name === "content-type") upload.contentType = sendable(name, value) || undefined;
    else if (name === "x-hayloft-ttl") upload.ttlSeconds = ttlOf(value);
    else if (name === "x-hayloft-modified") upload.fileMs = fileTimeOf(value);
    else if (name === "content-md5") upload.md5 = md5FromBase64(value);
    else if (KEPT.has(name) || name.startsWith(META_PREFIX)) upload.stored.push([name, sendable(name, value)]);
  }
  return upload;
}

/** Returns the value if it is a valid HTTP header, and throws if not. A blob with an invalid header could never be sent back. */
export function sendable(name: string, value: string): string {
  if (/^[\w!#$%&'*+.^`|~-]+$/.test(name) && /^[\t -~\x80-\xff]*$/.test(value)) return value;
  throw new InputError(`The header ${JSON.stringify(name)} holds a character that HTTP does not allow.`);
}

function ttlOf(value: string): number {
  if (/^\d+$/.test(value) && Number(value) >= 1 && Number(value) <= LONGEST_TTL_SECONDS) return Number(value);
  throw new InputError(`X-Hayloft-TTL must be a whole number of seconds from 1 to ${LONGEST_TTL_SECONDS}.`);
}

function fileTimeOf(value: string): number {
  if (/^\d{1,16}$/.test(value)) return Number(value);
  throw new InputError("X-Hayloft-Modified must be a whole number of milliseconds since 1970.");
}

function md5FromBase64(value: string): string {
  if (/^[A-Za-z0-9+/]{22}==$/.test(value)) return Buffer.from(value, "base64").toString("hex");
  throw new InputError("Content-MD5 must be the 16 bytes of the body's MD5 in base64.");
}

export function checkMd5({ md5 }: UploadHeaders, actual: string): void {
  if (md5 === undefined || md5 === actual) return;
  throw new InputError("The body does not match its Content-MD5, and nothing was stored. Send it again.");
}

/** Throws unless `md5` is the one that the headers have announced. `name` gives the type if the headers do not. */
export function descriptionOf(
  upload: UploadHeaders,
  name: string,
  cookie: string,
  md5: string,
  time: Expiries,
): Description {
  checkMd5(upload, md5);
  return {
    cookie,
    contentType: upload.contentType ?? contentTypeOfName(name),
    headers: upload.stored,
    expiresMs: upload.ttlSeconds === undefined ? 0 : time.expiryOf(upload.ttlSeconds * 1000),
    fileMs: upload.fileMs,
  };
}

/** Checks the size of the metadata early, so that a request can fail before its body is sent. */
export function checkUploadHeaders({ contentType = "", stored }: UploadHeaders): void {
  checkMetadata({ cookie: "", contentType, headers: stored });
}

export function contentOf(
  upload: UploadHeaders,
  name: string,
  cookie: string,
  body: Uint8Array,
  time: Expiries,
): BlobContent & Description {
  const md5 = md5Of(body);
  const { contentType, headers, expiresMs, fileMs } = descriptionOf(upload, name, cookie, md5, time);
  return { body, md5, cookie, contentType, headers, expiresMs, fileMs };
}
