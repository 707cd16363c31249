/** Finds the secret and the caller of an access key, in the S3 keys file or the store, and caches the signing keys of Signature V4. */

import type { RuleBook } from "../../access/rules/rule-book.ts";
import { ADMIN, type Caller } from "../../access/terms/caller.ts";
import { S3Error } from "../protocol/errors.ts";

const MOST_DERIVED = 1024;

export function hmac(
  key: string | Buffer,
  text: string | Buffer,
  algorithm: "sha1" | "sha256" = "sha256",
): Bun.CryptoHasher {
  return new Bun.CryptoHasher(algorithm, key).update(text);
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
  accessKey: string;
}

export class Keys {
  /** Has the keys that live in the store. It is set once the store is open. */
  book?: RuleBook;
  #callers = new Map<string, Caller>();
  readonly #derived = new Map<string, SigningKey>();

  constructor(secrets: ReadonlyMap<string, string>) {
    this.replace(secrets);
  }

  /** Takes the keys of the file, which may do everything. A policy knows each by its access key. */
  replace(secrets: ReadonlyMap<string, string>): void {
    this.#callers = new Map(
      Array.from(secrets, ([name, secret]) => [name, { ...ADMIN, name, signer: { id: name, secret } }]),
    );
    this.#derived.clear();
  }

  callerOf(accessKey: string): Caller {
    const caller = this.#callers.get(accessKey) ?? this.book?.rules.callerByAccessKey(accessKey);
    if (caller) return caller;
    const message =
      "The access key is neither in the store nor in the server's --s3-keys-file. It may have been deleted.";
    throw new S3Error("InvalidAccessKeyId", message).with({ AWSAccessKeyId: accessKey });
  }

  secretOf(accessKey: string): string {
    return this.callerOf(accessKey).signer?.secret as string;
  }

  /** Runs a check of a signature. If it finds no such key, which another host may just have created, it reads the keys and tries again. */
  withNewKeys<T>(check: () => T): T | Promise<T> {
    try {
      return check();
    } catch (error) {
      if (!this.book || !(error instanceof S3Error && error.code === "InvalidAccessKeyId")) throw error;
      return this.book.refresh().then(check);
    }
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
    this.#derived.set(credential, { key, scope, accessKey });
    return { key, scope, accessKey };
  }
}

/** Shows that a request's signature is valid. */
export interface Signer {
  caller: Caller;
  /** With Signature V4, the start of the chain of signatures on the body's chunks. */
  seed?: Omit<SigningKey, "accessKey"> & { time: string; signature: string };
}
