/** S3's four listings: ListObjects, ListObjectsV2, ListObjectVersions and ListMultipartUploads. All are built on `keyPage`. */

import { nameOf } from "../../../engine/needle/address.ts";
import { modifiedMsOf } from "../../../engine/needle/blob-time.ts";
import { isMultipartId, OPEN_UPLOADS, openId, startMsOf, uploadOf } from "../../blobs/large/layout.ts";
import { etagOf, MAX_PAGE_BLOBS } from "../../blobs/service/blob-service.ts";
import type { Reply } from "../../net/exchange.ts";
import { addressOf, type Call, existingBucket, isoTime, OWNER, xmlReply } from "../call/call.ts";
import { checkMayList } from "../call/public-access.ts";
import { S3Error } from "../protocol/errors.ts";
import { countIn, pathEncoded } from "../protocol/request.ts";
import { contentOf, escapeXml, Markup, type Tree } from "../protocol/xml.ts";
import { type KeyPage, type KeyQuery, keyPage, objectKeyOf } from "./key-page.ts";

const OWNER_XML = contentOf({ Owner: OWNER });

/** A page, with the XML elements that all four listings share. */
interface Listing extends KeyPage {
  limit: number;
  nowMs: number;
  /** Applies the request's encoding-type. */
  encoded<Text extends string | undefined>(text: Text): Text;
  tree: Record<string, Tree>;
}

async function list(call: Call, limitName: string, own: Pick<KeyQuery, "after"> & Partial<KeyQuery>): Promise<Listing> {
  const { bucket, query } = call.request;
  await existingBucket(call);
  await checkMayList(call);
  const [prefix = "", delimiter = "", encoding] = ["prefix", "delimiter", "encoding-type"].map((name) =>
    query.get(name),
  );
  if (encoding !== undefined && encoding !== "url")
    throw new S3Error("InvalidArgument", "The only encoding-type is url.");
  const limit = Math.min(countIn(query, limitName) ?? MAX_PAGE_BLOBS, MAX_PAGE_BLOBS);
  const page = await keyPage(call.api.blobs, { bucket, prefix, delimiter, limit, keyOf: objectKeyOf, ...own });
  const encoded = <Text extends string | undefined>(text: Text): Text =>
    encoding && text ? (pathEncoded(text) as Text) : text;
  const tree = {
    Prefix: encoded(prefix),
    Delimiter: encoded(delimiter || undefined),
    EncodingType: encoding,
    IsTruncated: page.last !== undefined,
    CommonPrefixes: page.prefixes.map((common) => ({ Prefix: encoded(common) })),
  };
  return { ...page, limit, nowMs: call.api.blobs.time.nowMs(), encoded, tree };
}

/** The XML of a page's objects. It is written out by hand for speed, as there are up to a thousand. */
function objectsOf({ entries, encoded, nowMs }: Listing, more: string): Markup[] {
  return entries.map(
    ({ key, summary }) =>
      new Markup(
        `<Key>${escapeXml(encoded(key))}</Key><LastModified>${isoTime(modifiedMsOf(summary), nowMs)}</LastModified>` +
          `<ETag>${escapeXml(etagOf(summary))}</ETag><Size>${summary.blobBytes}</Size><StorageClass>STANDARD</StorageClass>${more}`,
      ),
  );
}

export async function listObjects(call: Call): Promise<Reply> {
  const { bucket, query } = call.request;
  if (query.get("list-type") === "2") return listObjectsV2(call);
  const marker = query.get("marker") ?? "";
  const listing = await list(call, "max-keys", { after: marker });
  return xmlReply("ListBucketResult", {
    Name: bucket,
    Marker: listing.encoded(marker),
    NextMarker: listing.encoded(listing.last),
    MaxKeys: listing.limit,
    ...listing.tree,
    // Clients do not decode the prefix in this listing, so it is encoded only if XML could not hold it.
    Prefix: /[^\t\n\r -\ufffd]/.test(query.get("prefix") ?? "") ? listing.tree.Prefix : (query.get("prefix") ?? ""),
    Contents: objectsOf(listing, OWNER_XML),
  });
}

async function listObjectsV2(call: Call): Promise<Reply> {
  const { bucket, query } = call.request;
  const [token, startAfter] = [query.get("continuation-token"), query.get("start-after")];
  const after = token ? Buffer.from(token, "base64url").toString() : (startAfter ?? "");
  if (token && Buffer.from(after).toString("base64url") !== token)
    throw new S3Error("InvalidArgument", "The continuation token provided is incorrect.");
  const listing = await list(call, "max-keys", { after });
  return xmlReply("ListBucketResult", {
    Name: bucket,
    StartAfter: listing.encoded(startAfter),
    ContinuationToken: token,
    NextContinuationToken: listing.last && Buffer.from(listing.last).toString("base64url"),
    KeyCount: listing.entries.length + listing.prefixes.length,
    MaxKeys: listing.limit,
    ...listing.tree,
    Contents: objectsOf(listing, query.get("fetch-owner")?.toLowerCase() === "true" ? OWNER_XML : ""),
  });
}

export async function listObjectVersions(call: Call): Promise<Reply> {
  const { bucket, query } = call.request;
  const marker = query.get("key-marker") ?? "";
  const listing = await list(call, "max-keys", { after: marker });
  return xmlReply("ListVersionsResult", {
    Name: bucket,
    KeyMarker: listing.encoded(marker),
    VersionIdMarker: query.get("version-id-marker") ?? "",
    NextKeyMarker: listing.encoded(listing.last),
    NextVersionIdMarker: listing.last && "null",
    MaxKeys: listing.limit,
    ...listing.tree,
    Version: objectsOf(listing, `<VersionId>null</VersionId><IsLatest>true</IsLatest>${OWNER_XML}`),
  });
}

export async function listMultipartUploads(call: Call): Promise<Reply> {
  const { bucket, query } = call.request;
  const [after = "", afterUpload = ""] = [query.get("key-marker"), query.get("upload-id-marker")];
  const listing = await list(call, "max-uploads", {
    after,
    space: OPEN_UPLOADS,
    afterId:
      after && isMultipartId(afterUpload)
        ? `${openId({ owner: addressOf(call, after).id, id: afterUpload })}\0`
        : undefined,
    keyOf: (id) => (isMultipartId(uploadOf(id).id) ? nameOf(uploadOf(id).owner).name : undefined),
  });
  const uploads = listing.entries.map(({ key, summary }) => ({
    Key: listing.encoded(key),
    UploadId: uploadOf(summary.id).id,
    Initiator: OWNER,
    Owner: OWNER,
    StorageClass: "STANDARD",
    Initiated: isoTime(startMsOf(uploadOf(summary.id)), listing.nowMs),
  }));
  return xmlReply("ListMultipartUploadsResult", {
    Bucket: bucket,
    KeyMarker: listing.encoded(after),
    UploadIdMarker: afterUpload,
    NextKeyMarker: listing.encoded(listing.last),
    NextUploadIdMarker: listing.last && (uploads.at(-1)?.UploadId ?? ""),
    MaxUploads: listing.limit,
    ...listing.tree,
    Upload: uploads,
  });
}
