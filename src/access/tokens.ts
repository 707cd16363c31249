/**
 * The tokens of the token file, for the native API and a cache. A server that has none treats every request without a key as the
 * admin's, so by default it answers only as localhost and refuses requests from other sites' pages. The admin token also lets a
 * cache prove to a host who its client is.
 */

import type { Request } from "../net/exchange.ts";
import type { Fields } from "../net/syntax.ts";
import { Problem } from "../web/problem.ts";
import { hashOfToken } from "./rules/rules.ts";
import { isSameSignature } from "./signatures.ts";
import { ADMIN, type Caller, EVERYWHERE } from "./terms/caller.ts";
import type { Client } from "./terms/question.ts";

/** Each right includes those before it, but a token that is limited to buckets lacks "monitor". */
export const RIGHTS = ["monitor", "read", "write", "admin"] as const;

export interface Grant {
  right: (typeof RIGHTS)[number];
  /** The buckets to which the grant is limited, or undefined for all buckets. */
  buckets?: readonly string[];
}

export interface TokenSettings {
  /** The grant of each token. Undefined for a server that has no tokens. */
  grants?: ReadonlyMap<string, Grant>;
  /** Lets a server that has no tokens accept any `Host` header. */
  insecure: boolean;
}

/** The header in which a cache names its client: `ADDRESS tls|plain PROOF`. */
export const CLIENT_HEADER = "x-hayloft-client";

const LOOPBACK = /^(?:localhost|127(?:\.\d{1,3}){3}|\[::1\])(?::\d+)?$/i;

/** `host` may have a port, and has brackets if it is IPv6. */
export function isLoopback(host: string): boolean {
  return LOOPBACK.test(host);
}

export function bearerIn(headers: Fields): string | undefined {
  const given = headers.get("authorization");
  return given !== undefined && /^bearer /i.test(given) ? given.slice("bearer ".length).trimStart() : undefined;
}

function callerOf(hash: string, { right, buckets }: Grant): Caller {
  const signer = { id: hashOfToken(`signer ${hash}`).slice(0, 16), secret: hash };
  if (right === "admin") return { ...ADMIN, signer };
  const read = right === "monitor" ? [] : (buckets?.map((bucket) => ({ bucket, prefix: "" })) ?? EVERYWHERE);
  return { isAdmin: false, mayMonitor: !buckets, read, write: right === "write" ? read : [], signer };
}

function proofOf(claim: string, { signer }: Caller): string {
  return new Bun.CryptoHasher("sha256", signer?.secret).update(`client ${claim}`).digest("base64url");
}

export class Tokens {
  readonly areRequired: boolean;
  readonly #isInsecure: boolean;
  #byHash = new Map<string, Caller>();
  #admins: Caller[] = [];
  #goodHost = "localhost";

  constructor({ grants, insecure }: TokenSettings) {
    this.areRequired = grants !== undefined;
    this.#isInsecure = insecure;
    if (grants) this.replace(grants);
  }

  replace(grants: ReadonlyMap<string, Grant>): void {
    const entries = Array.from(grants, ([token, grant]) => [hashOfToken(token), grant] as const);
    this.#byHash = new Map(entries.map(([hash, grant]) => [hash, callerOf(hash, grant)]));
    this.#admins = [...this.#byHash.values()].filter(({ isAdmin }) => isAdmin);
  }

  callerByToken(hash: string): Caller | undefined {
    return this.#byHash.get(hash);
  }

  callerBySigner(id: string): Caller | undefined {
    return this.#byHash.values().find(({ signer }) => signer?.id === id);
  }

  /**
   * Checks the Host and Origin headers on a server that has no tokens, where nothing else stops a web page from using the
   * server through its visitor's browser. A CORS rule can let a page in.
   */
  checkSite({ headers, corsHeaders }: Request): void {
    if (this.areRequired) return;
    const host = headers.get("host");
    if (host !== undefined && host !== this.#goodHost && !this.#isInsecure) {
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

  /** Who has sent the request, looking through caches. Undefined if it names a client without proof. */
  clientOf({ headers, address, isTls }: Request): Client | undefined {
    const named = headers.get(CLIENT_HEADER);
    if (named === undefined) return { address, isTls };
    const [, claim, own, transport, proof] = /^(([\w.:%]+) (tls|plain)) (\S+)$/.exec(named) ?? [];
    const isProven = claim && this.#admins.some((admin) => isSameSignature(proof, proofOf(claim, admin)));
    return isProven ? { address: own, isTls: transport === "tls" } : undefined;
  }

  /** The value of `CLIENT_HEADER` with which a cache passes the request on. */
  vouchFor(request: Request): string {
    const client = this.clientOf(request);
    if (!client || this.#admins.length === 0) return "unknown";
    const claim = `${client.address} ${client.isTls ? "tls" : "plain"}`;
    return `${claim} ${proofOf(claim, this.#admins[0])}`;
  }
}
