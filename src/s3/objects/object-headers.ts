/** Converts between S3's headers and what a needle stores. Metadata is stored under its native name, so both APIs see it. */

import {
  MAX_METADATA_BYTES,
  type Metadata,
  type NeedleHead,
  type StoredHeaders,
} from "../../../engine/needle/needle.ts";
import type { Description } from "../../blobs/large/uploads.ts";
import type { WriteCondition } from "../../blobs/service/blob-source.ts";
import { commonHeadersOf } from "../../web/blob-headers.ts";
import { checkWriteConditions, conditionsOf } from "../../web/conditions.ts";
import { META_PREFIX, sendable } from "../../web/upload-headers.ts";
import { isPublicAcl, PUBLIC_READ } from "../call/public-access.ts";
import { CHECKSUM_PREFIX, type Checksum, checksumIn, checksumTypeOf } from "../protocol/checksums.ts";
import { noSuchKey, notImplemented, S3Error } from "../protocol/errors.ts";
import type { Fields } from "../protocol/request.ts";

const AMZ_META_PREFIX = "x-amz-meta-";
export const KEPT = ["cache-control", "content-disposition", "content-encoding", "content-language", "expires"];
/** Room in the metadata for a checksum, which is added later. */
const SPARE_BYTES = 96;

/** Headers that are refused. Each asks for a guarantee that Hayloft does not give, so ignoring it would mislead the client. */
const NOT_OFFERED: [RegExp, string][] = [
  [/server-side-encryption/, "server-side encryption"],
  [/^x-amz-object-lock-/, "object lock"],
  [/^x-amz-write-offset-bytes$/, "appending to an object"],
  [/^x-amz-website-redirect-location$/, "website redirects"],
];

export function checkOffered(fields: Fields): void {
  for (const [name, value] of fields) {
    if (!name.startsWith("x-amz-") || name === "x-amz-date" || name === "x-amz-content-sha256" || value === "")
      continue;
    for (const [pattern, what] of NOT_OFFERED) if (pattern.test(name)) throw notImplemented(what);
    if (name === "x-amz-storage-class" && value !== "STANDARD" && value !== "REDUCED_REDUNDANCY")
      throw new S3Error("InvalidStorageClass", "The only storage class here is STANDARD.");
  }
}

export function aclHeadersOf(fields: Fields): [string, string][] {
  return isPublicAcl(fields) ? [["x-amz-acl", PUBLIC_READ]] : [];
}

/** Builds a blob's description from a request's headers or a form's fields. `tagHeaders` has its tags, if it has any. */
export function descriptionOf(fields: Fields, tagHeaders: StoredHeaders): Description {
  checkOffered(fields);
  const contentType = sendable("content-type", fields.get("content-type") || "binary/octet-stream");
  const headers = [...aclHeadersOf(fields), ...tagHeaders];
  for (const [name, value] of fields) {
    if (name.startsWith(AMZ_META_PREFIX)) {
      headers.push([META_PREFIX + name.slice(AMZ_META_PREFIX.length), sendable(name, value)]);
    } else if (KEPT.includes(name)) {
      const kept = name === "content-encoding" ? withoutAwsChunked(value) : value;
      if (kept !== "") headers.push([name, sendable(name, kept)]);
    }
  }
  checkMetadataSize({ contentType, headers });
  return { cookie: "", contentType, headers, expiresMs: 0 };
}

export function checkMetadataSize({ contentType, headers }: Omit<Metadata, "cookie">, spareBytes = SPARE_BYTES): void {
  let bytes = contentType.length + spareBytes;
  for (const [name, value] of headers) bytes += name.length + value.length;
  if (bytes > MAX_METADATA_BYTES)
    throw new S3Error(
      "MetadataTooLarge",
      `An object's headers, metadata and tags are at most 8 KiB together, and these need ${bytes} bytes.`,
    );
}

function withoutAwsChunked(encodings: string): string {
  return encodings
    .split(",")
    .filter((encoding) => encoding.trim() !== "aws-chunked")
    .join(",")
    .trim();
}

export function withChecksum(description: Description, checksum: Checksum | undefined): Description {
  if (!checksum) return description;
  return { ...description, headers: [...description.headers, [CHECKSUM_PREFIX + checksum.algorithm, checksum.value]] };
}

export function storedChecksumOf({ headers }: Metadata): Checksum | undefined {
  return checksumIn(new Map(headers));
}

export function checksumHeadersOf(checksum: Checksum | undefined, whole = checksum): Record<string, string> {
  if (!checksum || !whole) return {};
  return { [CHECKSUM_PREFIX + checksum.algorithm]: checksum.value, "x-amz-checksum-type": checksumTypeOf(whole) };
}

export function replyHeadersOf(
  { summary, contentType, headers: stored }: NeedleHead,
  nowMs: number,
  type = contentType,
): Record<string, string> {
  const headers = commonHeadersOf(summary, type, nowMs);
  for (const [name, value] of stored) {
    if (name.startsWith(META_PREFIX)) headers[AMZ_META_PREFIX + name.slice(META_PREFIX.length)] = value;
    else if (!name.startsWith("x-amz-")) headers[name] = value;
  }
  return headers;
}

export function writeConditionOf(headers: Fields): WriteCondition | undefined {
  const conditions = conditionsOf(headers);
  return (
    conditions &&
    ((current) => {
      if (!current && conditions.match !== null) throw noSuchKey();
      checkWriteConditions(conditions, current?.summary);
    })
  );
}
