/**
 * Parses an S3 request into its bucket, key and query, for both path-style and virtual-host addresses. The signature, the
 * permission and the blob's address all come from this one parse, so they cannot disagree.
 */

import { isBucketName } from "../../../engine/needle/address.ts";
import type { Request } from "../../net/exchange.ts";
import { S3Error } from "./errors.ts";

export type Fields = ReadonlyMap<string, string>;

const NO_FIELDS: Fields = new Map();

export interface S3Request {
  method: string;
  /** The path as it was sent, still percent-encoded. */
  path: string;
  /** The decoded query parameters, including repeated ones. */
  pairs: [name: string, value: string][];
  query: Fields;
  /** Header names are in lower case, and values have one character per byte. */
  headers: Map<string, string>;
  /** The scheme and the host. Empty if the request names no usable host. */
  origin(): string;
  /** Empty if the request names no bucket, as in ListBuckets. */
  bucket: string;
  isVirtualHost: boolean;
  /** Empty if the request is about the bucket itself. */
  key: string;
}

export function decoded(text: string): string {
  if (/[^!-~]/.test(text))
    throw new S3Error("InvalidURI", "Percent-encode every character of a URI that is not ASCII.");
  try {
    return text.includes("%") ? decodeURIComponent(text) : text;
  } catch {
    throw new S3Error("InvalidURI", "Couldn't parse the specified URI.");
  }
}

/** Percent-encodes text as Signature V4 and listings require. */
export function uriEncoded(text: string): string {
  return encodeURIComponent(text).replace(/[!'()*]/g, (sign) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`);
}

export function pathEncoded(text: string): string {
  return uriEncoded(text).replaceAll("%2F", "/");
}

/** A proxy that ends TLS says so in X-Forwarded-Proto. Anyone may send that, and it changes only their own answer. */
function originOf(headers: Fields, isTls: boolean): string {
  const host = headers.get("host") ?? "";
  const scheme = /^https?\b/.exec(headers.get("x-forwarded-proto") ?? "")?.[0] ?? (isTls ? "https" : "http");
  return /^[\w.:[\]-]+$/.test(host) ? `${scheme}://${host}` : "";
}

function pairsOf(query: string): [string, string][] {
  return query
    .replaceAll("+", "%20")
    .split("&")
    .filter((pair) => pair !== "")
    .map((pair) => {
      const [name] = pair.split("=", 1);
      return [decoded(name), decoded(pair.slice(name.length + 1))];
    });
}

export class RequestParser {
  /** The domains, longest first. */
  readonly #domains: string[];
  #last = { host: "", bucket: "" };

  /** A host name that ends in one of the domains names a bucket. */
  constructor(domains: readonly string[]) {
    this.#domains = domains.map((domain) => domain.toLowerCase()).sort((a, b) => b.length - a.length);
  }

  parse({ method, target: url, headers, isTls }: Request): S3Request {
    const target = url.startsWith("/") ? url : url.replace(/^https?:\/\/[^/?]*\/?/i, "/");
    const queryAt = target.indexOf("?");
    const path = queryAt < 0 ? target : target.slice(0, queryAt);
    const pairs = queryAt < 0 ? [] : pairsOf(target.slice(queryAt + 1));
    const hostBucket = this.#bucketIn(headers.get("host") ?? "");
    const whole = hostBucket === "" ? decoded(path.slice(1)) : `${hostBucket}/${decoded(path.slice(1))}`;
    const slashAt = whole.indexOf("/");
    if (slashAt === 0 && whole !== "/") throw new S3Error("InvalidURI", "The path starts with two slashes.");
    return {
      method,
      path,
      pairs,
      query: queryAt < 0 ? NO_FIELDS : new Map(pairs),
      headers,
      origin: () => originOf(headers, isTls),
      bucket: slashAt < 0 ? whole : whole.slice(0, slashAt),
      isVirtualHost: hostBucket !== "",
      key: slashAt < 0 ? "" : whole.slice(slashAt + 1),
    };
  }

  #bucketIn(host: string): string {
    if (host === this.#last.host) return this.#last.bucket;
    const name = host.toLowerCase().replace(/:\d+$/, "");
    const domain = this.#domains.find((known) => name === known || name.endsWith(`.${known}`));
    const bucket = domain === undefined ? "" : name.slice(0, Math.max(0, name.length - domain.length - 1));
    this.#last = { host, bucket: isBucketName(bucket) ? bucket : "" };
    return this.#last.bucket;
  }
}

/** Parses a field as a whole number of 0 or more. Undefined if the field is absent. */
export function countIn(fields: Fields, name: string): number | undefined {
  const text = fields.get(name);
  if (text === undefined) return undefined;
  if (!/^\d{1,15}$/.test(text)) throw new S3Error("InvalidArgument", `${name} must be a whole number of 0 or more.`);
  return Number(text);
}
