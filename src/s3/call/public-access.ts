/** The two ACLs, private and public-read. As in S3, public-read on a bucket opens its listing, and on an object it opens that object. */

import type { Metadata } from "../../../engine/needle/needle.ts";
import type { Question } from "../../access/terms/question.ts";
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

export function hasPublicAcl({ headers }: Metadata): boolean {
  // An imported tar may have stored any value, or several.
  let isPublic = false;
  for (const [name, value] of headers) {
    if (name !== "x-amz-acl") continue;
    if (value !== PUBLIC_READ) return false;
    isPublic = true;
  }
  return isPublic;
}

export async function hasPublicListing({ api, request }: Call, bucket = request.bucket): Promise<boolean> {
  return (await api.buckets.setting(bucket, "acl")) === PUBLIC_READ;
}

/** Asks about a listing, and reads the bucket's ACL only if the answer depends on it. */
export async function mayList(call: Call, question: Question): Promise<boolean> {
  const { permit } = call;
  return (
    permit.allows(question) ||
    (permit.allows({ ...question, hasPublicAcl: true }) && (await hasPublicListing(call, question.bucket)))
  );
}

export async function checkMayList(call: Call): Promise<void> {
  if (!(await mayList(call, call.question))) throw call.permit.refusalOf(call.question);
}
