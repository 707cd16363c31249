/** Parses a multipart/form-data body of the native API into its parts, within the limits of a batch. */

import {
  getMultipartBoundary,
  MaxFileSizeExceededError,
  MaxHeaderSizeExceededError,
  MaxPartsExceededError,
  MaxTotalSizeExceededError,
  type MultipartPart,
  parseMultipart,
} from "@remix-run/multipart-parser";
import { InputError, TooLargeError } from "../../engine/errors.ts";
import { MAX_BODY_BYTES } from "../../engine/needle/needle.ts";
import { MAX_BATCH_BYTES, MAX_BATCH_PARTS } from "../blobs/service/blob-service.ts";
import type { BodyLimit } from "./request-body.ts";
import { percentDecode } from "./request-target.ts";

const PART_HEADER_BYTES = 16 * 1024;
const LIKELY_LEAST_PART_BYTES = 128;
const PLAIN_DISPOSITION = /^form-data; name="([^"\\%]*)"; filename="([^"\\%]*)"$/;
const BATCH_TOO_LARGE = "A batch is at most 64 MiB. Split it.";

/** The limit is on the parts' bytes, so the body has some room for their headers. */
export const FORM_LIMIT: BodyLimit = { bytes: MAX_BATCH_BYTES + 4 * 1024 * 1024, message: BATCH_TOO_LARGE };

export interface FormPart {
  field: string;
  filename?: string;
  /** The part's headers, except Content-Disposition. Values have one character per byte. */
  headers: [name: string, value: string][];
  body: Uint8Array;
}

export function isForm(contentType: string | undefined): contentType is string {
  return contentType !== undefined && /^multipart\/form-data\s*(;|$)/i.test(contentType);
}

/** A generous estimate of the number of parts, made without parsing. Even an empty part has its headers and its boundary. */
export function likelyPartsIn(body: Buffer): number {
  return Math.min(MAX_BATCH_PARTS, Math.ceil(body.length / LIKELY_LEAST_PART_BYTES));
}

export function formPartsOf(body: Buffer, contentType: string): FormPart[] {
  const boundary = getMultipartBoundary(contentType);
  if (!boundary) throw new InputError("The multipart Content-Type has no boundary.");
  const limits = {
    maxHeaderSize: PART_HEADER_BYTES,
    maxFileSize: MAX_BODY_BYTES,
    maxParts: MAX_BATCH_PARTS,
    maxTotalSize: MAX_BATCH_BYTES,
  };
  let parts: FormPart[];
  try {
    parts = Array.from(parseMultipart(body, { boundary, ...limits }), formPartOf);
  } catch (error) {
    throw refusalOf(error as Error);
  }
  if (parts.length === 0) throw new InputError("The multipart body has no parts.");
  return parts;
}

function refusalOf(error: Error): InputError {
  if (error instanceof InputError) return error;
  if (error instanceof MaxFileSizeExceededError)
    return new TooLargeError("A part of a form is at most 16 MiB. Send a larger blob with PUT.");
  if (error instanceof MaxPartsExceededError) return new TooLargeError("A batch is at most 1000 parts. Split it.");
  if (error instanceof MaxTotalSizeExceededError) return new TooLargeError(BATCH_TOO_LARGE);
  if (error instanceof MaxHeaderSizeExceededError) return new InputError("A part's stored headers are at most 8 KiB.");
  return new InputError(`The multipart body is malformed, or a part's headers are not UTF-8: ${error.message}`);
}

function formPartOf(part: MultipartPart): FormPart {
  const { "content-disposition": disposition = "", ...others } = part.headers;
  const parameters = parametersOf(disposition);
  const extended = /^utf-8'[^']*'(.*)$/i.exec(parameters.get("filename*") ?? "")?.[1];
  return {
    field: parameters.get("name") ?? "",
    filename: extended === undefined ? parameters.get("filename") : percentDecode(extended, "A part's filename*"),
    headers: Object.entries(others).map(([name, value]) => [name, Buffer.from(value ?? "").toString("latin1")]),
    body: part.content.length === 1 ? part.content[0] : part.bytes,
  };
}

/**
 * Parses the parameters of a Content-Disposition, because the library would drop every backslash from a name. Browsers and curl
 * send backslashes bare, and percent-encode a quote, CR and LF. Other clients escape a quote and a backslash. This reads both.
 */
function parametersOf(disposition: string): Map<string, string> {
  const plain = PLAIN_DISPOSITION.exec(disposition);
  if (plain) return new Map<string, string>().set("name", plain[1]).set("filename", plain[2]);
  const parameters = new Map<string, string>();
  for (const [, name, quoted, bare] of disposition.matchAll(
    /;\s*([\w*-]+)\s*=\s*(?:"((?:\\"(?!\s*(?:;|$))|[^"])*)"|([^;\s]*))/g,
  )) {
    const unquoted = quoted?.replace(/\\(["\\])/g, "$1");
    const isExtended = name.endsWith("*");
    parameters.set(
      name.toLowerCase(),
      (isExtended ? unquoted : unquoted?.replace(/%22|%0D|%0A/g, decodeURIComponent)) ?? bare,
    );
  }
  return parameters;
}
