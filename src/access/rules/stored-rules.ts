/**
 * The access rules as they are stored: the keys, and each bucket's policy, public access block and quota. They are one record, so
 * that one small read tells a host whether anything has changed. This file has their shape, and the changes that can be made to them.
 */

import { InputError } from "../../../engine/errors.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";

const MOST_KEYS = 10_000;

export interface StoredKey {
  name: string;
  accessKey: string;
  secretKey: string;
  isAdmin: boolean;
  /** Scopes, as `parseScope` reads them. */
  read: string[];
  write: string[];
  createdMs: number;
  expiresMs?: number;
}

/** The names are S3's. */
export interface PublicAccessBlock {
  BlockPublicAcls: boolean;
  IgnorePublicAcls: boolean;
  BlockPublicPolicy: boolean;
  RestrictPublicBuckets: boolean;
}

export interface Quota {
  bytes?: number;
  blobs?: number;
}

export interface BucketSettings {
  /** The text that the client has sent. */
  policy?: string;
  block?: PublicAccessBlock;
  quota?: Quota;
}

export interface StoredRules {
  keys: StoredKey[];
  buckets: [name: string, settings: BucketSettings][];
  /** Set in place of rules that are known to have existed, and cannot be read. It is never stored. */
  areLost?: boolean;
}

/** The rules, with the stamp of the write that has stored them. A later edition has a higher stamp. */
export interface Edition {
  stamp: Stamp;
  rules: StoredRules;
}

export type RuleChange =
  | { kind: "add key"; key: StoredKey }
  | { kind: "delete key"; name: string }
  /** A setting that is given as undefined is removed, and one that is left out stays. */
  | { kind: "set bucket"; bucket: string; settings: BucketSettings };

export const NO_RULES: StoredRules = { keys: [], buckets: [] };

export function withChange({ keys, buckets }: StoredRules, change: RuleChange): StoredRules {
  if (change.kind === "delete key") return { keys: keys.filter(({ name }) => name !== change.name), buckets };
  if (change.kind === "add key") {
    const { key } = change;
    if (keys.some(({ name }) => name === key.name))
      throw new InputError(`There is already a key named ${key.name}. Delete it first, or choose another name.`);
    if (keys.length >= MOST_KEYS) throw new InputError(`A store holds at most ${MOST_KEYS} keys. Delete some first.`);
    return { keys: [...keys, key].sort((a, b) => (a.name < b.name ? -1 : 1)), buckets };
  }
  const byName = new Map(buckets);
  const settings = Object.entries({ ...byName.get(change.bucket), ...change.settings }).filter(([, value]) => value);
  if (settings.length > 0) byName.set(change.bucket, Object.fromEntries(settings));
  else byName.delete(change.bucket);
  return { keys, buckets: [...byName] };
}
