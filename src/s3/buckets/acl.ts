/**
 * The operations that get and put ACLs. Only private and public-read exist, and access/decide.ts says what they allow. A private
 * ACL may name any permissions for the owner. They are kept but limit nobody, as in S3 for the keys of the owner's own account.
 */

import { emptyReply, type Reply } from "../../net/exchange.ts";
import { type Call, existingBucket, OWNER, xmlReply } from "../call/call.ts";
import { smallBodyOf } from "../call/payload.ts";
import { hasPublicAcl, isPublicAcl, otherAcl, PUBLIC_READ } from "../call/public-access.ts";
import { changeObject } from "../objects/change-object.ts";
import { readObject } from "../objects/get-object.ts";
import { notImplemented } from "../protocol/errors.ts";
import { childOf, childrenOf, contentOf, Markup, parseDocument, type Tree, textOf } from "../protocol/xml.ts";

const EVERYONE = "http://acs.amazonaws.com/groups/global/AllUsers";

const FULL_CONTROL = "FULL_CONTROL";
const PERMISSIONS = ["READ", "WRITE", "READ_ACP", "WRITE_ACP", FULL_CONTROL];
/** The stored form of a private ACL other than the default is this, and then the owner's permissions with commas. */
const OWNER_ONLY = "owner:";

function ownPermissionsIn(stored: string | undefined): string[] {
  if (!stored?.startsWith(OWNER_ONLY)) return [FULL_CONTROL];
  const named = stored.slice(OWNER_ONLY.length).split(",");
  return PERMISSIONS.filter((permission) => named.includes(permission));
}

function aclReply(isPublic: boolean, stored: string | undefined): Reply {
  const grant = (type: string, grantee: Tree, permission: string): Markup =>
    new Markup(
      `<Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="${type}">${contentOf(grantee)}</Grantee>` +
        contentOf({ Permission: permission }),
    );
  const grants = [
    isPublic ? grant("Group", { URI: EVERYONE }, "READ") : undefined,
    ...ownPermissionsIn(stored).map((permission) => grant("CanonicalUser", OWNER, permission)),
  ];
  return xmlReply("AccessControlPolicy", { Owner: OWNER, AccessControlList: { Grant: grants } });
}

/** The request's ACL as it is stored. The default, private, is undefined. */
async function requestedAcl(call: Call): Promise<string | undefined> {
  const body = await smallBodyOf(call);
  if (body.length === 0) return isPublicAcl(call.request.headers) ? PUBLIC_READ : undefined;
  const grants = childrenOf(childOf(parseDocument(body, "AccessControlPolicy"), "AccessControlList"), "Grant").map(
    (grant) => {
      const grantee = childOf(grant, "Grantee");
      return `${textOf(grantee, "URI") ?? textOf(grantee, "ID")} ${textOf(grant, "Permission")}`;
    },
  );
  const own = PERMISSIONS.filter((permission) => grants.includes(`${OWNER.ID} ${permission}`));
  const isPublic = grants.includes(`${EVERYONE} READ`);
  const isDefault = own.join() === FULL_CONTROL;
  if (new Set(grants).size > own.length + Number(isPublic) || (isPublic && !isDefault)) throw otherAcl();
  return isPublic ? PUBLIC_READ : isDefault ? undefined : OWNER_ONLY + own.join();
}

export async function getBucketAcl(call: Call): Promise<Reply> {
  await existingBucket(call);
  const stored = await call.api.buckets.setting<string>(call.request.bucket, "acl");
  return aclReply(call.permit.isPublicBucket(call.request.bucket) || stored === PUBLIC_READ, stored);
}

export async function putBucketAcl(call: Call): Promise<Reply> {
  const { api, request } = call;
  await existingBucket(call);
  const acl = await requestedAcl(call);
  call.permit.check({ ...call.question, headers: new Map([["x-amz-acl", acl === PUBLIC_READ ? acl : "private"]]) });
  if (acl !== PUBLIC_READ && call.permit.isPublicBucket(request.bucket))
    throw notImplemented("closing a bucket that --public-read opens");
  await api.buckets.set(request.bucket, "acl", acl);
  return emptyReply(200);
}

export async function getObjectAcl(call: Call): Promise<Reply> {
  const { head } = await readObject(call, "none");
  const isPublic = head.cookie === "" && (call.permit.isPublicBucket(call.request.bucket) || hasPublicAcl(head));
  return aclReply(isPublic, new Map(head.headers).get("x-amz-acl"));
}

export async function putObjectAcl(call: Call): Promise<Reply> {
  const acl = await requestedAcl(call);
  const isPublic = acl === PUBLIC_READ;
  await changeObject(call, "x-amz-acl", acl, ({ cookie }) => {
    if (isPublic && cookie !== "") throw notImplemented("opening a blob that has a cookie");
    if (!isPublic && cookie === "" && call.permit.isPublicBucket(call.request.bucket))
      throw notImplemented("closing an object that --public-read opens");
  });
  return emptyReply(200);
}
