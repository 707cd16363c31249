/**
 * Decides who may use the native API and a cache. A token grants a right, either on all buckets or on some. A reader without a
 * token sees a blob only by presenting its cookie or, if it has none, in a public bucket. A server that has no tokens allows
 * everything, so by default it answers only as localhost and refuses requests from other sites' pages.
 */

import { timingSafeEqual } from "node:crypto";
import type { Metadata } from "../../engine/needle/needle.ts";
import type { Request } from "../net/exchange.ts";
import type { Fields } from "../net/syntax.ts";
import { Problem } from "./problem.ts";

/**
 * Each right includes those before it. "monitor" covers the status and the metrics, and a token that is limited to buckets
 * lacks it.
 */
export const RIGHTS = ["monitor", "read", "write", "admin"] as const;
export type Right = (typeof RIGHTS)[number];

export interface Grant {
  right: Right;
  /** The buckets to which the grant is limited, or undefined for all buckets. */
  buckets?: readonly string[];
}

export function allows({ right, buckets }: Grant, needed: Right, bucket = ""): boolean {
  return RIGHTS.indexOf(right) >= RIGHTS.indexOf(needed) && (buckets?.includes(bucket) ?? true);
}

const EVERYTHING: Grant = { right: "admin" };

export interface AccessRules {
  /** The grant of each token. Undefined for a server that has no tokens. */
  grants?: ReadonlyMap<string, Grant>;
  /** Lets a server that has no tokens accept any `Host` header. */
  insecure: boolean;
  publicBuckets: readonly string[];
}

const LOOPBACK = /^(?:localhost|127(?:\.\d{1,3}){3}|\[::1\])(?::\d+)?$/i;

/** `host` may have a port, and has brackets if it is IPv6. */
export function isLoopback(host: string): boolean {
  return LOOPBACK.test(host);
}

/** Compares in constant time: the duration depends only on the secret's length. */
function isSameSecret(given: string, secret: string): boolean {
  const wanted = Buffer.from(secret, "latin1");
  const padded = Buffer.alloc(wanted.length);
  padded.write(given, "latin1");
  return timingSafeEqual(padded, wanted) && given.length === secret.length;
}

function unauthorized(): Problem {
  return new Problem(401, "This needs the server's token, as the header Authorization: Bearer TOKEN.", {
    "www-authenticate": 'Bearer realm="hayloft"',
  });
}

export class Access {
  readonly #rules: AccessRules;
  readonly #publicBuckets: Set<string>;
  /** The grants by each token's hash, so that the duration of a lookup reveals nothing about a token. */
  #grants = new Map<string, Grant>();
  #goodHost = "localhost";

  constructor(rules: AccessRules) {
    this.#rules = rules;
    this.#publicBuckets = new Set(rules.publicBuckets);
    if (rules.grants) this.replaceTokens(rules.grants);
  }

  replaceTokens(grants: ReadonlyMap<string, Grant>): void {
    this.#grants = new Map(Array.from(grants, ([token, grant]) => [Bun.SHA256.hash(token, "hex"), grant]));
  }

  /**
   * Checks the Host and Origin headers on a server that has no tokens, where nothing else stops a web page from using the
   * server through its visitor's browser. A CORS rule can let a page in.
   */
  checkSite({ headers, corsHeaders }: Request): void {
    if (this.#rules.grants !== undefined) return;
    const host = headers.get("host");
    if (host !== undefined && host !== this.#goodHost && !this.#rules.insecure) {
      if (!isLoopback(host))
        throw new Problem(
          403,
          "A server with no token answers only as localhost. To use another name, set --token-file.",
        );
      this.#goodHost = host;
    }
    const origin = headers.get("origin");
    if (origin !== undefined && !corsHeaders && origin !== `http://${host}` && origin !== `https://${host}`) {
      throw new Problem(403, "A server with no token refuses requests from other sites' pages. Set --token-file.");
    }
  }

  /** Whether the request has a token that may read the bucket. */
  hasToken(headers: Fields, bucket: string): boolean {
    const grant = this.#grantIn(headers);
    return grant !== undefined && allows(grant, "read", bucket);
  }

  /** Throws unless the request has a token, or needs none. */
  grantOf(headers: Fields): Grant {
    const grant = this.#rules.grants === undefined ? EVERYTHING : this.#grantIn(headers);
    if (!grant) throw unauthorized();
    return grant;
  }

  check(headers: Fields, needed: Right, bucket?: string): void {
    if (allows(this.grantOf(headers), needed, bucket)) return;
    const what = {
      monitor: "see the host's state",
      read: "read this bucket",
      write: "write to this bucket",
      admin: "do this, which takes the admin token",
    };
    throw new Problem(403, `This token may not ${what[needed]}.`);
  }

  #grantIn(headers: Fields): Grant | undefined {
    const given = this.#grants.size > 0 ? headers.get("authorization") : undefined;
    if (given === undefined || !/^bearer /i.test(given)) return undefined;
    return this.#grants.get(Bun.SHA256.hash(given.slice("bearer ".length).trimStart(), "hex"));
  }

  /** Whether blobs with no cookie may be read with no token. */
  isOpen(bucket: string): boolean {
    return this.#rules.grants === undefined || this.#publicBuckets.has(bucket);
  }

  /** Whether a reader who has no token may see this blob. */
  maySee(bucket: string, blob: Metadata, cookie: string | undefined): boolean {
    if (blob.cookie === "") return this.isOpen(bucket);
    return cookie !== undefined && !/[^ -~]/.test(cookie) && isSameSecret(cookie, blob.cookie);
  }
}
