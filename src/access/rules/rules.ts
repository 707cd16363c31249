/** One edition of the access rules, indexed for the lookups that every request makes. It never changes. */

import { DamageError } from "../../../engine/errors.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import { parsePolicy } from "../policy/parse-policy.ts";
import type { Policy } from "../policy/policy.ts";
import { ADMIN, type Caller, parseScope } from "../terms/caller.ts";
import type { BucketSettings, Edition, StoredKey } from "./stored-rules.ts";

/** What the token of every stored key starts with. */
export const TOKEN_START = "hayloft_";

export function tokenOf({ accessKey, secretKey }: StoredKey): string {
  return `${TOKEN_START}${accessKey}_${secretKey}`;
}

/** Tokens are looked up by their hashes, so that the duration of a lookup reveals nothing about one. */
export function hashOfToken(token: string): string {
  return Bun.SHA256.hash(token, "hex");
}

export interface BucketRules extends Omit<BucketSettings, "policy"> {
  policy?: Policy;
  policyText?: string;
}

/** Any bucket may have had a Deny. */
const NOTHING_PUBLIC: BucketRules = {
  block: { BlockPublicAcls: false, IgnorePublicAcls: true, BlockPublicPolicy: false, RestrictPublicBuckets: true },
};

export function lostRulesError(): DamageError {
  return new DamageError("The keys and policies are damaged, and no copy of them is left.");
}

export class Rules {
  readonly stamp: Stamp;
  /** In the order of their names. */
  readonly keys: readonly StoredKey[];
  readonly areLost: boolean;
  readonly #byAccessKey = new Map<string, Caller>();
  readonly #byToken = new Map<string, Caller>();
  readonly #settings: ReadonlyMap<string, BucketSettings>;
  readonly #compiled = new Map<string, BucketRules>();

  constructor({ stamp, rules: { keys, buckets, areLost = false } }: Edition) {
    this.stamp = stamp;
    this.keys = keys;
    this.areLost = areLost;
    this.#settings = new Map(buckets);
    for (const key of keys) {
      const caller = callerOf(key);
      this.#byAccessKey.set(key.accessKey, caller);
      this.#byToken.set(hashOfToken(tokenOf(key)), caller);
    }
  }

  /** The key may have expired. */
  callerByAccessKey(accessKey: string): Caller | undefined {
    return this.#byAccessKey.get(accessKey);
  }

  /** The key may have expired. */
  callerByToken(hash: string): Caller | undefined {
    return this.#byToken.get(hash);
  }

  /** Undefined if the bucket has no policy, block or quota. */
  ofBucket(bucket: string): BucketRules | undefined {
    const settings = this.#settings.size > 0 ? this.#settings.get(bucket) : undefined;
    if (!settings) return this.areLost ? NOTHING_PUBLIC : undefined;
    let rules = this.#compiled.get(bucket);
    if (!rules) {
      const { policy } = settings;
      rules = { ...settings, policy: policy ? parsePolicy(policy, bucket) : undefined, policyText: policy };
      this.#compiled.set(bucket, rules);
    }
    return rules;
  }
}

function callerOf({ name, accessKey, secretKey, isAdmin, read, write, expiresMs }: StoredKey): Caller {
  const rights = isAdmin
    ? ADMIN
    : { isAdmin, mayMonitor: false, read: [...write, ...read].map(parseScope), write: write.map(parseScope) };
  return { ...rights, name, accessKey, expiresMs, signer: { id: accessKey, secret: secretKey } };
}
