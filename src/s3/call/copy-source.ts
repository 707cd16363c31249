/** Reads the header x-amz-copy-source. A policy's conditions and the copy itself go by this one parse, so they cannot disagree. */

import type { Question } from "../../access/terms/question.ts";
import { S3Error } from "../protocol/errors.ts";
import { decoded, type Fields } from "../protocol/request.ts";

const COPY_SOURCE = "x-amz-copy-source";

export function copySourceIn(headers: Fields): { bucket: string; key: string; versionId: string | undefined } {
  const [path, query] = (headers.get(COPY_SOURCE) as string).split(/\?(?=versionId=)/);
  // Some clients do not percent-encode the source.
  const encoded = path.replace(/[^!-~]/g, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, "0")}`);
  const [, bucket, key] = /^\/?([^/]+)\/(.+)$/s.exec(decoded(encoded)) ?? [];
  if (!key) throw new S3Error("InvalidArgument", `${COPY_SOURCE} must be BUCKET/KEY, percent-encoded.`);
  return { bucket, key, versionId: query?.slice("versionId=".length) };
}

/** The headers as a policy sees them, with a copy's source as BUCKET/KEY however it was spelled. */
export function sentHeadersOf(headers: Fields): Question["headers"] {
  if (!headers.has(COPY_SOURCE)) return headers;
  const { bucket, key } = copySourceIn(headers);
  return { get: (name) => (name === COPY_SOURCE ? `${bucket}/${key}` : headers.get(name)) };
}
