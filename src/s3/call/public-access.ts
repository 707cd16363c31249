/**
 * Decides what an anonymous S3 request may do. There are two ACLs, private and public-read. As in S3, public-read on a bucket
 * opens its listing, and on an object it opens that object. `--public-read` opens all objects of a bucket, but a blob that has
 * a cookie is never public.
 */

import type { Metadata } from "../../../engine/needle/needle.ts";
import { notImplemented } from "../protocol/errors.ts";
import type { Fields } from "../protocol/request.ts";
import type { Call } from "./call.ts";

export const PUBLIC_READ = "public-read";

/** There is only one account, so these ACLs all mean private. */
export const PRIVATE = ["", "private", "bucket-owner-read", "bucket-owner-full-control"];

export function otherAcl(): Error {
  return notImplemented("ACLs other than private and public-read");
}

/** Whether the request asks for public-read. Throws for an ACL that is neither that nor private. */
export function isPublicAcl(fields: Fields): boolean {
  for (const name of fields.keys()) if (name.startsWith("x-amz-grant-")) throw otherAcl();
  const acl = fields.get("x-amz-acl") ?? "";
  if (acl !== PUBLIC_READ && !PRIVATE.includes(acl)) throw otherAcl();
  return acl === PUBLIC_READ;
}

export function isPublicObject({ api, request }: Call, { cookie, headers }: Metadata): boolean {
  if (cookie !== "") return false;
  if (api.publicBuckets.has(request.bucket)) return true;
  // An imported tar may have stored any value, or several.
  const acls = headers.filter(([name]) => name === "x-amz-acl");
  return acls.length > 0 && acls.every(([, value]) => value === PUBLIC_READ);
}

export async function mayListAnonymously({ api, request }: Call): Promise<boolean> {
  return (await api.buckets.setting(request.bucket, "acl")) === PUBLIC_READ;
}
