import { timingSafeEqual } from "node:crypto";
import type { Metadata } from "../../engine/needle/needle.ts";
import type { Request } from "../net/exchange.ts";
import type { Fields } from "../net/syntax.ts";
import { Problem } from "./problem.ts";

/** Each includes those before it. "monitor" is the status and the metrics, which a token that is limited to buckets lacks. */
export const RIGHTS = ["monitor", "read", "write", "admin"] as const;
export type Right = (typeof RIGHTS)[number];

export interface Grant {
  right: Right;
  /** Undefined for all. */
  buckets?: readonly string[];
}

export function allows({ right, buckets }: Grant, needed: Right, bucket = ""): boolean {
  return RIGHTS.indexOf(right) >= RIGHTS.indexOf(needed) && (buckets?.includes(bucket) ?? true);
}

const EVERYTHING: Grant = { right: "admin" };

export interface AccessRules {
  /** By token. Undefined for a server that has none. */
  grants?: ReadonlyMap<string, Grant>;
  /** With no token, any `Host` is let in. */
  insecure: boolean;
  publicBuckets: readonly string[];
}

const LOOPBACK = /^(?:localhost|127(?:\.\d{1,3}){3}|\[::1\])(?::\d+)?$/i;

/** `host` may have a port, and has brackets if it is IPv6. */
export function isLoopback(host: string): boolean {
  return LOOPBACK.test(host);
}

/** Its time depends on the secret's length alone. */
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

/** Who gets in. */
export class Access {
  readonly #rules: AccessRules;
  readonly #publicBuckets: Set<string>;
  /** By the token's hash, so that the time of a lookup tells nothing of a token. */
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

  /** With no token, nothing else keeps a web page from driving the server through its visitor's browser. A CORS rule lets a page in. */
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

  /** For a reader with no token. */
  maySee(bucket: string, blob: Metadata, cookie: string | undefined): boolean {
    if (blob.cookie === "") return this.isOpen(bucket);
    return cookie !== undefined && !/[^ -~]/.test(cookie) && isSameSecret(cookie, blob.cookie);
  }
}
