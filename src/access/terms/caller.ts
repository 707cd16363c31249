/** Who makes a request, and the rights that their token or key has of its own, before any bucket's policy. */

import { InputError } from "../../../engine/errors.ts";
import { idBytesOf, isBucketName, MAX_NAME_BYTES } from "../../../engine/needle/address.ts";

/** The names that start with `prefix`, in one bucket or, if `bucket` is `*`, in all. */
export interface Scope {
  bucket: string;
  prefix: string;
}

export interface Caller {
  /** The name by which a policy knows the caller. A token of the token file has none. */
  name?: string;
  /** Only for a key that lives in the store. */
  accessKey?: string;
  /** When the key stops working, if it ever does. */
  expiresMs?: number;
  /** Only on a server that has no tokens, where everyone is the admin, but reads a blob that has a cookie only with that. */
  needsCookies?: true;
  isAdmin: boolean;
  mayMonitor: boolean;
  /** It includes the scopes of `write`. */
  read: readonly Scope[];
  write: readonly Scope[];
  /** What the caller's share links name as their signer, and the secret that signs them. */
  signer?: { id: string; secret: string };
}

export const EVERYWHERE: readonly Scope[] = [{ bucket: "*", prefix: "" }];

export const ADMIN: Caller = { isAdmin: true, mayMonitor: true, read: EVERYWHERE, write: EVERYWHERE };

/** Parses `*`, `BUCKET` or `BUCKET/PREFIX`. */
export function parseScope(text: string): Scope {
  const slashAt = text.indexOf("/");
  const [bucket, prefix] = slashAt < 0 ? [text, ""] : [text.slice(0, slashAt), text.slice(slashAt + 1)];
  const shown = JSON.stringify(text.slice(0, 100));
  if (text !== "*" && !isBucketName(bucket))
    throw new InputError(
      `${shown} is not BUCKET, BUCKET/PREFIX or *. A bucket's name is 3 to 63 characters out of a-z, 0-9, '.' and '-'.`,
    );
  if (prefix.includes("*"))
    throw new InputError(
      `A prefix has no wildcards, and covers every name that starts with it. Take the * out of ${shown}.`,
    );
  if (!prefix.isWellFormed() || idBytesOf(prefix).length > MAX_NAME_BYTES)
    throw new InputError(`The prefix in ${shown} must be at most ${MAX_NAME_BYTES} bytes of UTF-8.`);
  return { bucket, prefix };
}

export function scopeText({ bucket, prefix }: Scope): string {
  return prefix === "" ? bucket : `${bucket}/${prefix}`;
}

/** Whether a scope includes every name that starts with `start`. Without `start`, whether one includes any part of the bucket. */
export function covers(scopes: readonly Scope[], bucket: string, start?: string): boolean {
  for (const scope of scopes)
    if ((scope.bucket === bucket || scope.bucket === "*") && (start === undefined || start.startsWith(scope.prefix)))
      return true;
  return false;
}

/** The only buckets whose names the caller may learn, in order, or undefined if that is all of them. */
export function bucketsOf({ read }: Caller): string[] | undefined {
  const names = new Set(read.map(({ bucket }) => bucket));
  return names.has("*") ? undefined : [...names].sort();
}
