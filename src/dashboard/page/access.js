/** What the token may do. The page uses this only to hide what would be refused: the host checks every request itself. */

import { callJson } from "./api.js";

/** A scope is `*`, `BUCKET` or `BUCKET/PREFIX`, and writing includes reading. */
export const access = {
  name: /** @type {string | null} */ (null),
  admin: false,
  monitor: false,
  read: /** @type {string[]} */ ([]),
  write: /** @type {string[]} */ ([]),
  expires: /** @type {string | null} */ (null),
};

export async function loadAccess() {
  Object.assign(access, await callJson("access", { signal: AbortSignal.timeout(15_000) }));
}

const writable = () => (access.admin ? ["*"] : access.write);
const readable = () => [...access.read, ...writable()];

/** @param {string[]} scopes @param {string} bucket */
function prefixesIn(scopes, bucket) {
  return scopes.flatMap((scope) => {
    if (scope === "*" || scope === bucket) return [""];
    return scope.startsWith(`${bucket}/`) ? [scope.slice(bucket.length + 1)] : [];
  });
}

export const mayBrowse = () => readable().length > 0;

export const mayCreateBuckets = () => writable().includes("*");

/** @param {string} bucket @param {string} prefix */
export const mayList = (bucket, prefix) => prefixesIn(readable(), bucket).some((own) => prefix.startsWith(own));

/** @param {string} bucket @param {string} name A blob's name, or the prefix of several. */
export const mayWrite = (bucket, name) => prefixesIn(writable(), bucket).some((own) => name.startsWith(own));

/** The prefixes that the token may list, without those that lie within another. @param {string} bucket */
export function rootsOf(bucket) {
  const all = [...new Set(prefixesIn(readable(), bucket))].sort();
  return all.filter((prefix) => !all.some((other) => other !== prefix && prefix.startsWith(other)));
}

/** The buckets that the token names. They need not exist yet. */
export const namedBuckets = () => readable().flatMap((scope) => (scope === "*" ? [] : scope.split("/", 1)));
