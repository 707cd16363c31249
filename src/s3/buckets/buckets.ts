/** The S3 operations that create, describe, list and delete buckets. */

import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { isBucketName } from "../../../engine/needle/address.ts";
import { bucketsOf } from "../../access/terms/caller.ts";
import { OPEN_UPLOADS, uploadOf } from "../../blobs/large/layout.ts";
import { startingWith } from "../../blobs/service/blob-service.ts";
import { emptyReply, type Reply } from "../../net/exchange.ts";
import { type Call, existingBucket, isoTime, OWNER, xmlReply } from "../call/call.ts";
import { smallBodyOf } from "../call/payload.ts";
import { checkMayList, hasPublicListing, isPublicAcl, PUBLIC_READ } from "../call/public-access.ts";
import { checkUpgraded, MOST_BUCKET_TAGS, tagsUnder } from "../call/tag-sets.ts";
import { notImplemented, S3Error } from "../protocol/errors.ts";
import { countIn } from "../protocol/request.ts";
import { childOf, parseDocument, textOf } from "../protocol/xml.ts";

const DEFAULT_REGION = "us-east-1";
const OWNERSHIPS = ["BucketOwnerEnforced", "BucketOwnerPreferred", "ObjectWriter"];
const PAGE_BUCKETS = 10_000;
const LOOKUPS_AT_ONCE = 4;
/** S3 is stricter than the native API: a name has to work in a host name. */
const UNFIT_FOR_DNS = /^[.-]|[.-]$|\.[.-]|-\.|^\d+\.\d+\.\d+\.\d+$/;

export async function createBucket(call: Call): Promise<Reply> {
  const { buckets } = call.api;
  const { bucket, headers } = call.request;
  if (!isBucketName(bucket) || UNFIT_FOR_DNS.test(bucket))
    throw new S3Error(
      "InvalidBucketName",
      "A bucket's name is 3 to 63 of a-z, 0-9, '.' and '-', and must be fit for a host name.",
    );
  if (headers.get("x-amz-bucket-object-lock-enabled")?.toLowerCase() === "true") throw notImplemented("object lock");
  // There is only one account, so the bucket's owner owns every object whichever setting is asked for.
  if (!OWNERSHIPS.includes(headers.get("x-amz-object-ownership") ?? OWNERSHIPS[0]))
    throw new S3Error("InvalidArgument", `x-amz-object-ownership is one of ${OWNERSHIPS.join(", ")}.`);
  const isPublic = isPublicAcl(headers);
  if (isPublic) call.permit.check({ ...call.question, action: "PutBucketAcl" });
  const body = await smallBodyOf(call);
  const configuration = body.length > 0 ? parseDocument(body, "CreateBucketConfiguration") : undefined;
  const location = textOf(configuration, "LocationConstraint") ?? "";
  const tags = tagsUnder(childOf(configuration, "Tags"), MOST_BUCKET_TAGS);
  if (tags.size > 0) {
    call.permit.check({ ...call.question, action: "PutBucketTagging" });
    checkUpgraded(call, "tags");
  }
  if (!/^[\w.:-]{0,64}$/.test(location))
    throw new S3Error("InvalidArgument", "The LocationConstraint is no region's name.");

  buckets.refresh(bucket);
  if (!(await buckets.find(bucket))) {
    await buckets.create(bucket, { location: location === DEFAULT_REGION ? "" : location });
    if (isPublic) await buckets.set(bucket, "acl", PUBLIC_READ);
    if (tags.size > 0) await buckets.set(bucket, "tagging", [...tags]);
  } else if (tags.size > 0) {
    throw new S3Error("BucketAlreadyExists", "The bucket exists. Set its tags with PutBucketTagging.");
  } else if (isPublic !== (await hasPublicListing(call))) {
    throw new S3Error("BucketAlreadyExists", "The bucket exists, with another ACL.");
  }
  return emptyReply(200, { location: `/${bucket}` });
}

export async function headBucket(call: Call): Promise<Reply> {
  const { location } = await existingBucket(call);
  await checkMayList(call);
  return emptyReply(200, { "x-amz-bucket-region": location || DEFAULT_REGION });
}

export async function getBucketLocation(call: Call): Promise<Reply> {
  return xmlReply("LocationConstraint", (await existingBucket(call)).location);
}

export async function deleteBucket(call: Call): Promise<Reply> {
  const { blobs, book, buckets, large } = call.api;
  const { bucket } = call.request;
  await existingBucket(call);
  await book.refresh();
  const hasRules = book.rules.ofBucket(bucket) !== undefined;
  if (hasRules && !call.permit.caller?.isAdmin)
    throw new S3Error(
      "AccessDenied",
      "The bucket has a policy, a public access block or a quota, so only an admin may delete it.",
    );
  if (!(await buckets.isEmpty(bucket))) {
    const message =
      "The bucket is not empty. Blobs with an alternate key count too, and only the native API lists them.";
    throw new S3Error("BucketNotEmpty", message);
  }
  for await (const page of blobs.pages(startingWith(`${OPEN_UPLOADS}${bucket}\0`)))
    for (const { id } of page) await large.uploads.close(uploadOf(id));
  // The rules go first, so that a crash cannot leave them for a later bucket of this name.
  if (hasRules)
    await book.change({
      kind: "set bucket",
      bucket,
      settings: { policy: undefined, block: undefined, quota: undefined },
    });
  await buckets.remove(bucket);
  return emptyReply(204);
}

export async function listBuckets({ api, permit, request: { query } }: Call): Promise<Reply> {
  const own = bucketsOf(permit.requireCaller());
  const most = Math.max(1, Math.min(countIn(query, "max-buckets") ?? PAGE_BUCKETS, PAGE_BUCKETS));
  const [prefix = "", token = ""] = [query.get("prefix"), query.get("continuation-token")];
  if (!/^[a-z0-9.-]{0,63}$/.test(token))
    throw new S3Error("InvalidArgument", "The continuation token is not one of ours.");
  const fromName = token > prefix ? token : prefix;
  const ifThere = async (name: string) => (await api.buckets.list(name, 1)).filter((first) => first.name === name);
  const all = !/^[a-z0-9.-]{0,63}$/.test(prefix)
    ? []
    : own
      ? (
          await mapBounded(
            own.filter((name) => name >= fromName),
            LOOKUPS_AT_ONCE,
            ifThere,
          )
        ).flat()
      : await api.buckets.list(fromName, most + 1);
  const found = all.filter(({ name }) => name.startsWith(prefix));
  return xmlReply("ListAllMyBucketsResult", {
    Owner: OWNER,
    Buckets: {
      Bucket: found
        .slice(0, most)
        .map(({ name, createdMs }) => ({ Name: name, CreationDate: isoTime(createdMs, api.blobs.time.nowMs()) })),
    },
    ContinuationToken: found[most]?.name,
    Prefix: query.get("prefix"),
  });
}
