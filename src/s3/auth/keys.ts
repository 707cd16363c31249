/** Holds the S3 access keys with their secrets, and derives and caches the signing keys of Signature V4. */

import { S3Error } from "../protocol/errors.ts";

const MOST_DERIVED = 1024;

export function hmac(
  key: string | Buffer,
  text: string | Buffer,
  algorithm: "sha1" | "sha256" = "sha256",
): Bun.CryptoHasher {
  return new Bun.CryptoHasher(algorithm, key).update(text);
}

/** Compares in constant time: the duration does not depend on where the two differ. */
export function isSameSignature(given: string, wanted: string): boolean {
  let difference = given.length ^ wanted.length;
  for (let at = 0; at < wanted.length; at++) difference |= given.charCodeAt(at) ^ wanted.charCodeAt(at);
  return difference === 0;
}

export function wrongSignature(hint = ""): S3Error {
  return new S3Error(
    "SignatureDoesNotMatch",
    `The request signature we calculated does not match the signature you provided. Check your key and signing method.${hint}`,
  );
}

/** The key that is derived from a Signature V4 credential, KEY/DAY/REGION/s3/aws4_request. */
export interface SigningKey {
  key: Buffer;
  /** The credential without its access key. */
  scope: string;
}

export class Keys {
  #secrets: ReadonlyMap<string, string>;
  readonly #derived = new Map<string, SigningKey>();

  constructor(secrets: ReadonlyMap<string, string>) {
    this.#secrets = secrets;
  }

  replace(secrets: ReadonlyMap<string, string>): void {
    this.#secrets = secrets;
    this.#derived.clear();
  }

  secretOf(accessKey: string): string {
    const secret = this.#secrets.get(accessKey);
    if (secret !== undefined) return secret;
    throw new S3Error("InvalidAccessKeyId", "The access key is not in the server's --s3-keys-file.").with({
      AWSAccessKeyId: accessKey,
    });
  }

  /** Derives the signing key for a credential. Any region is accepted. */
  signingKeyOf(credential: string): SigningKey {
    const known = this.#derived.get(credential);
    if (known) return known;
    const [, accessKey, scope] = /^(.+)\/(\d{8}\/[^/]{0,64}\/s3\/aws4_request)$/.exec(credential) ?? [];
    if (!scope)
      throw new S3Error("AuthorizationHeaderMalformed", "The credential must be KEY/YYYYMMDD/REGION/s3/aws4_request.");
    let key: Buffer = Buffer.from(`AWS4${this.secretOf(accessKey)}`);
    for (const step of scope.split("/")) key = hmac(key, step).digest();
    if (this.#derived.size >= MOST_DERIVED) this.#derived.clear();
    this.#derived.set(credential, { key, scope });
    return { key, scope };
  }
}

/** Shows that a request's signature is valid. */
export interface Signer {
  /** With Signature V4, the start of the chain of signatures on the body's chunks. */
  seed?: SigningKey & { time: string; signature: string };
}
