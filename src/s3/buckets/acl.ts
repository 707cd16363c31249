/** The operations that get and put ACLs. Only private and public-read exist, and call/public-access.ts says what they allow. */

import { emptyReply, type Reply } from "../../net/exchange.ts";
import { type Call, existingBucket, OWNER, xmlReply } from "../call/call.ts";
import { smallBodyOf } from "../call/payload.ts";
import { isPublicAcl, isPublicObject, mayListAnonymously, otherAcl, PUBLIC_READ } from "../call/public-access.ts";
import { changeObject } from "../objects/change-object.ts";
import { readObject } from "../objects/get-object.ts";
import { notImplemented } from "../protocol/errors.ts";
import { childOf, childrenOf, contentOf, Markup, parseDocument, type Tree, textOf } from "../protocol/xml.ts";

const EVERYONE = "http://acs.amazonaws.com/groups/global/AllUsers";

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
  const isPublic = await asksForPublic(call);
  await changeObject(call, "x-amz-acl", isPublic ? PUBLIC_READ : undefined, ({ cookie }) => {
    if (isPublic && cookie !== "") throw notImplemented("opening a blob that has a cookie");
    if (!isPublic && cookie === "" && call.api.publicBuckets.has(call.request.bucket))
      throw notImplemented("closing an object that --public-read opens");
  });
  return emptyReply(200);
}
