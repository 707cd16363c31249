/** Two ACLs exist: private, and public-read. As in S3, a bucket's opens its listing, and an object's that object. */
import type { Metadata } from "../../../engine/needle/needle.ts";
import { emptyReply, type Reply } from "../../net/exchange.ts";
import { type Call, existingBucket, OWNER, xmlReply } from "../call.ts";
import { notImplemented } from "../errors.ts";
import { readObject } from "../objects/get-object.ts";
import { smallBodyOf } from "../payload/payload.ts";
import type { Fields } from "../request.ts";
import { childOf, childrenOf, contentOf, Markup, parseDocument, type Tree, textOf } from "../xml.ts";

export const PUBLIC_READ = "public-read";
const EVERYONE = "http://acs.amazonaws.com/groups/global/AllUsers";
/** With one account, these all mean the same. */
const PRIVATE = ["", "private", "bucket-owner-read", "bucket-owner-full-control"];

function otherAcl(): Error {
  return notImplemented("ACLs other than private and public-read");
}

/** Throws for an ACL that is neither. */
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

function aclReply(isPublic: boolean): Reply {
  const grant = (type: string, grantee: Tree, permission: string): Markup =>
    new Markup(
      `<Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="${type}">${contentOf(grantee)}</Grantee>` +
        contentOf({ Permission: permission }),
    );
  const grants = [
    isPublic ? grant("Group", { URI: EVERYONE }, "READ") : undefined,
    grant("CanonicalUser", OWNER, "FULL_CONTROL"),
  ];
  return xmlReply("AccessControlPolicy", { Owner: OWNER, AccessControlList: { Grant: grants } });
}

async function asksForPublic(call: Call): Promise<boolean> {
  const body = await smallBodyOf(call);
  if (body.length === 0) return isPublicAcl(call.request.headers);
  const grants = childrenOf(childOf(parseDocument(body, "AccessControlPolicy"), "AccessControlList"), "Grant").map(
    (grant) => {
      const grantee = childOf(grant, "Grantee");
      return `${textOf(grantee, "URI") ?? textOf(grantee, "ID")} ${textOf(grant, "Permission")}`;
    },
  );
  const [own, open] = [`${OWNER.ID} FULL_CONTROL`, `${EVERYONE} READ`];
  if (!grants.includes(own) || grants.some((grant) => grant !== own && grant !== open)) throw otherAcl();
  return grants.includes(open);
}

export async function getBucketAcl(call: Call): Promise<Reply> {
  await existingBucket(call);
  return aclReply(call.api.publicBuckets.has(call.request.bucket) || (await mayListAnonymously(call)));
}

export async function putBucketAcl(call: Call): Promise<Reply> {
  const { api, request } = call;
  await existingBucket(call);
  const isPublic = await asksForPublic(call);
  if (!isPublic && api.publicBuckets.has(request.bucket))
    throw notImplemented("closing a bucket that --public-read opens");
  await api.buckets.set(request.bucket, "acl", isPublic ? PUBLIC_READ : undefined);
  return emptyReply(200);
}

export async function getObjectAcl(call: Call): Promise<Reply> {
  return aclReply(isPublicObject(call, (await readObject(call, "none")).head));
}

export async function putObjectAcl(call: Call): Promise<Reply> {
  const { head } = await readObject(call, "none");
  if ((await asksForPublic(call)) === isPublicObject(call, head)) return emptyReply(200);
  throw notImplemented("changing an object's ACL in place (copy the object onto itself with the new ACL)");
}
