import { timingSafeEqual } from "node:crypto";
import type { Metadata } from "../../engine/needle/needle.ts";
import { Problem } from "./problem.ts";

export interface AccessRules {
  token?: string;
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

export function unauthorized(): Problem {
  return new Problem(401, "This needs the server's token, as the header Authorization: Bearer TOKEN.", {
    "www-authenticate": 'Bearer realm="hayloft"',
  });
}

/** Who gets in. */
export class Access {
  readonly #rules: AccessRules;
  readonly #publicBuckets: Set<string>;
  #goodHost = "localhost";

  constructor(rules: AccessRules) {
    this.#rules = rules;
    this.#publicBuckets = new Set(rules.publicBuckets);
  }

  /** With no token, nothing else keeps a web page from driving the server through its visitor's browser. */
  checkSite(headers: Headers): void {
    if (this.#rules.token !== undefined) return;
    const host = headers.get("host");
    if (host !== null && host !== this.#goodHost && !this.#rules.insecure) {
      if (!isLoopback(host))
        throw new Problem(
          403,
          "A server with no token answers only as localhost. To use another name, set --token-file.",
        );
      this.#goodHost = host;
    }
    const origin = headers.get("origin");
    if (origin !== null && origin !== `http://${host}` && origin !== `https://${host}`) {
      throw new Problem(403, "A server with no token refuses requests from other sites' pages. Set --token-file.");
    }
  }

  hasToken(headers: Headers): boolean {
    const { token } = this.#rules;
    if (token === undefined) return false;
    const given = headers.get("authorization");
    return given !== null && /^bearer /i.test(given) && isSameSecret(given.slice("bearer ".length).trimStart(), token);
  }

  /** Throws unless the request may do anything. */
  checkTrusted(headers: Headers): void {
    if (this.#rules.token !== undefined && !this.hasToken(headers)) throw unauthorized();
  }

  /** Whether blobs with no cookie may be read with no token. */
  isOpen(bucket: string): boolean {
    return this.#rules.token === undefined || this.#publicBuckets.has(bucket);
  }

  /** For a reader with no token. */
  maySee(bucket: string, blob: Metadata, cookie: string | undefined): boolean {
    if (blob.cookie === "") return this.isOpen(bucket);
    return cookie !== undefined && !/[^ -~]/.test(cookie) && isSameSecret(cookie, blob.cookie);
  }
}
