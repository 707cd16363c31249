/**
 * S3's multipart uploads, built on `Uploads`. Each part is stored as pieces when it arrives. Completing the upload checks the
 * client's list against the stored parts and writes a manifest, so no bytes are copied. A client that has missed the answer can
 * repeat the completion, and gets the same result.
 */

import type { XmlElement } from "@rgrove/parse-xml";
import {
  isMultipartId,
  manifestIn,
  type Part,
  partRecordId,
  recordsRange,
  startMsOf,
  type Upload,
} from "../../blobs/large/layout.ts";
import { type Description, type StoredBlob, UploadClosedError } from "../../blobs/large/uploads.ts";
import { etagOf, md5Of } from "../../blobs/service/blob-service.ts";
import { emptyReply, type Reply } from "../../net/exchange.ts";
import { limited } from "../../web/request-body.ts";
import { addressOf, type Call, checkStore, existingBucket, isoTime, OWNER, urlOf, xmlReply } from "../call/call.ts";
import { checkAnnouncedMd5, Payload, smallBodyOf } from "../call/payload.ts";
import { requestedTagHeadersOf } from "../call/tag-sets.ts";
import {
  type Algorithm,
  algorithmOf,
  badChecksum,
  CHECKSUM_PREFIX,
  type Checksum,
  checksumIn,
  checksumTree,
  checksumTypeOf,
  compositeOf,
  hasherOf,
  isCrc,
  joinCrcs,
} from "../protocol/checksums.ts";
import { conditionFailed, S3Error } from "../protocol/errors.ts";
import { countIn } from "../protocol/request.ts";
import { childrenOf, integerOf, malformed, parseDocument, textOf } from "../protocol/xml.ts";
import { readCopySource, withHashing } from "./copy-object.ts";
import { expirationOfNew } from "./expiration.ts";
import { checkOffered, descriptionOf, storedChecksumOf, withChecksum, writeConditionOf } from "./object-headers.ts";
import { checkHasBody } from "./put-object.ts";

const MOST_PARTS = 10_000;
const SMALLEST_PART_BYTES = 5 * 1024 * 1024;
const PAGE_PARTS = 1000;

/** What CreateMultipartUpload stores in the upload's record for the later steps. */
interface Notes {
  description: Description;
  algorithm?: Algorithm;
  checksumType?: string;
}

function uploadOf(call: Call): Upload {
  const id = call.request.query.get("uploadId") ?? "";
  if (!isMultipartId(id)) throw new UploadClosedError();
  return { owner: addressOf(call).id, id };
}

async function openUpload(call: Call): Promise<{ upload: Upload; notes: Notes }> {
  await existingBucket(call);
  const upload = uploadOf(call);
  return { upload, notes: await call.api.large.uploads.notesOf<Notes>(upload) };
}

export async function createMultipartUpload(call: Call): Promise<Reply> {
  const { headers, bucket, key } = call.request;
  const notes: Notes = { description: descriptionOf(headers, requestedTagHeadersOf(call, headers)) };
  checkStore(call, notes.description);
  const named = headers.get("x-amz-checksum-algorithm");
  const replyHeaders: Record<string, string> = {};
  if (named !== undefined) {
    notes.algorithm = algorithmOf(named);
    notes.checksumType =
      headers.get("x-amz-checksum-type") ?? (notes.algorithm === "crc64nvme" ? "FULL_OBJECT" : "COMPOSITE");
    if (notes.checksumType !== "COMPOSITE" && !(notes.checksumType === "FULL_OBJECT" && isCrc(notes.algorithm)))
      throw new S3Error("InvalidRequest", "The checksum type is COMPOSITE, or with a CRC also FULL_OBJECT.");
    replyHeaders["x-amz-checksum-algorithm"] = notes.algorithm.toUpperCase();
    replyHeaders["x-amz-checksum-type"] = notes.checksumType;
  }
  await existingBucket(call);
  const { id } = await call.api.large.uploads.begin(addressOf(call), true, notes);
  return xmlReply("InitiateMultipartUploadResult", { Bucket: bucket, Key: key, UploadId: id }, replyHeaders);
}

export async function uploadPart(call: Call): Promise<Reply> {
  const { headers, query } = call.request;
  const number = countIn(query, "partNumber") ?? 0;
  if (number < 1 || number > MOST_PARTS)
    throw new S3Error("InvalidArgument", `partNumber must be from 1 to ${MOST_PARTS}.`);
  checkOffered(headers);
  const { upload, notes } = await openUpload(call);
  if (headers.has("x-amz-copy-source")) return copyPart(call, upload, number, notes);

  checkHasBody(call);
  const payload = new Payload(call, { algorithm: notes.algorithm });
  const { checksum } = payload;
  if (notes.algorithm && checksum?.algorithm !== notes.algorithm)
    throw new S3Error(
      "InvalidRequest",
      `The upload was started with ${notes.algorithm}, and the part has another checksum.`,
    );
  const part = await call.api.large.uploads.putPart(
    upload,
    number,
    payload.stream(),
    (written) => {
      checkAnnouncedMd5(payload.md5, written.md5);
      return { ...written, checksum };
    },
    payload.sizeBytes,
  );
  return emptyReply(200, {
    etag: etagOf(part),
    ...(checksum && { [CHECKSUM_PREFIX + checksum.algorithm]: checksum.value }),
  });
}

async function copyPart(call: Call, upload: Upload, number: number, { algorithm }: Notes): Promise<Reply> {
  const { large } = call.api;
  const found = await readCopySource(call);
  const { blobBytes } = found.head.summary;
  const range = call.request.headers.get("x-amz-copy-source-range");
  const [, first, last] =
    range === undefined ? [0, 0, blobBytes - 1] : (/^bytes=(\d+)-(\d+)$/.exec(range) ?? []).map(Number);
  if (range !== undefined && !(first <= last))
    throw new S3Error("InvalidArgument", "x-amz-copy-source-range must be bytes=FIRST-LAST.");
  if (last >= blobBytes) throw new S3Error("InvalidRange", `The range lies outside the source's ${blobBytes} bytes.`);
  const { source: bytes, checksum } = withHashing(large.bytesOf(found, first, last + 1), algorithm);
  const part = await large.uploads.putPart(upload, number, limited(bytes, last + 1 - first), (written) => ({
    ...written,
    checksum,
  }));
  const nowMs = call.api.blobs.time.nowMs();
  return xmlReply("CopyPartResult", {
    LastModified: isoTime(nowMs, nowMs),
    ETag: etagOf(part),
    ...checksumTree(checksum),
  });
}

export async function abortMultipartUpload(call: Call): Promise<Reply> {
  const { upload } = await openUpload(call);
  const initiated = call.request.headers.get("x-amz-if-match-initiated-time");
  if (initiated !== undefined && Math.floor(Date.parse(initiated) / 1000) !== Math.floor(startMsOf(upload) / 1000))
    throw conditionFailed("x-amz-if-match-initiated-time");
  await call.api.large.uploads.close(upload);
  return emptyReply(204);
}

export async function completeMultipartUpload(call: Call): Promise<Reply> {
  const { blobs, large } = call.api;
  await existingBucket(call);
  const upload = uploadOf(call);
  const root = parseDocument(await smallBodyOf(call, { ignoresChecksum: true }), "CompleteMultipartUpload");
  const listed = childrenOf(root, "Part");
  if (listed.length === 0 || listed.length > MOST_PARTS) throw malformed(`it must name 1 to ${MOST_PARTS} parts.`);
  const md5s = listed.map((part) => textOf(part, "ETag")?.replaceAll('"', "").trim() ?? "");
  const md5 = md5Of(Buffer.from(md5s.join(""), "hex"));
  try {
    const notes = await large.uploads.notesOf<Notes>(upload);
    checkStore(call, notes.description);
    const parts = await checkedParts(call, upload, listed, md5s);
    const checksum = await checksumOfWhole(call, upload, notes, parts);
    const stored = {
      md5,
      partCount: parts.length,
      blobBytes: parts.reduce((bytes, part) => bytes + part.sizeBytes, 0),
    };
    const blob = { ...withChecksum(notes.description, checksum), ...stored };
    await large.uploads.complete(upload, parts, blob, { condition: writeConditionOf(call.request.headers) });
    return completed(call, blob, checksum);
  } catch (error) {
    // If this upload has already become the blob, the client is retrying after a lost answer.
    const found = error instanceof UploadClosedError ? await blobs.read(addressOf(call), "all") : undefined;
    if (!found || manifestIn(found)?.upload !== upload.id || found.head.summary.md5 !== md5) throw error;
    return completed(call, { ...found.head, ...found.head.summary }, storedChecksumOf(found.head));
  }
}

async function completed(call: Call, stored: Description & StoredBlob, checksum: Checksum | undefined): Promise<Reply> {
  const { request } = call;
  const result = {
    Location: urlOf(call, request.key),
    Bucket: request.bucket,
    Key: request.key,
    ETag: etagOf(stored),
    ...checksumTree(checksum),
    ChecksumType: checksum && checksumTypeOf(checksum),
  };
  return xmlReply("CompleteMultipartUploadResult", result, await expirationOfNew(call, stored, stored));
}

async function checkedParts({ api }: Call, upload: Upload, listed: XmlElement[], md5s: string[]): Promise<Part[]> {
  const numbers = listed.map((part) => integerOf(part, "PartNumber") ?? 0);
  if (numbers.some((number, at) => at > 0 && number <= numbers[at - 1]))
    throw new S3Error("InvalidPartOrder", "The list of parts was not in ascending order.");
  const records = await api.large.uploads.partsOf(upload, numbers);
  const parts = records.map((record, at) => {
    const part = record?.value;
    const isSame = Object.entries(checksumTree(part?.checksum)).every(
      ([name, value]) => (textOf(listed[at], name) ?? value) === value,
    );
    if (part?.md5 === md5s[at] && isSame) return part;
    throw new S3Error(
      "InvalidPart",
      `Part ${numbers[at]} has not been uploaded, or has another ETag or checksum.`,
    ).with({ UploadId: upload.id, PartNumber: numbers[at], ETag: md5s[at] });
  });
  const small = parts.slice(0, -1).find(({ sizeBytes }) => sizeBytes < SMALLEST_PART_BYTES);
  if (small)
    throw new S3Error("EntityTooSmall", `Part ${small.number} is under 5 MiB, which only the last part may be.`).with({
      ProposedSize: small.sizeBytes,
      MinSizeAllowed: SMALLEST_PART_BYTES,
      PartNumber: small.number,
      ETag: small.md5,
    });
  return parts;
}

/** A part's checksum. If the part was not uploaded with this algorithm, its bytes are read back to compute it. */
async function checksumOfPart({ api }: Call, upload: Upload, part: Part, algorithm: Algorithm): Promise<string> {
  if (part.checksum?.algorithm === algorithm) return part.checksum.value;
  const hasher = hasherOf(algorithm);
  for await (const bytes of api.large.uploads.bytesOfPart(upload, part)) hasher.update(bytes);
  return hasher.digest();
}

async function checksumOfWhole(call: Call, upload: Upload, notes: Notes, parts: Part[]): Promise<Checksum | undefined> {
  const { request } = call;
  const announced = checksumIn(request.headers);
  const size = countIn(request.headers, "x-amz-mp-object-size");
  if (size !== undefined && size !== parts.reduce((bytes, part) => bytes + part.sizeBytes, 0))
    throw new S3Error("InvalidRequest", "The parts do not add up to x-amz-mp-object-size.");
  const algorithm = announced?.algorithm ?? notes.algorithm;
  if (!algorithm) return undefined;
  if (notes.algorithm && algorithm !== notes.algorithm)
    throw new S3Error("InvalidRequest", `The upload was started with ${notes.algorithm}, and not with ${algorithm}.`);
  if (!isCrc(algorithm) && parts.some(({ checksum }) => checksum?.algorithm !== algorithm))
    throw new S3Error("InvalidRequest", `Not every part was uploaded with a ${algorithm} checksum.`);
  const values: { value: string; sizeBytes: number }[] = [];
  for (const part of parts)
    values.push({ value: await checksumOfPart(call, upload, part, algorithm), sizeBytes: part.sizeBytes });
  const type =
    notes.checksumType ?? request.headers.get("x-amz-checksum-type") ?? (announced && checksumTypeOf(announced));
  const value =
    type === "FULL_OBJECT" && isCrc(algorithm)
      ? joinCrcs(algorithm, values)
      : compositeOf(
          algorithm,
          values.map((part) => part.value),
        );
  if (announced && announced.value !== value && announced.value !== value.split("-")[0]) throw badChecksum(algorithm);
  return { algorithm, value };
}

export async function listParts(call: Call): Promise<Reply> {
  const { api, request } = call;
  const { upload, notes } = await openUpload(call);
  const after = Math.min(countIn(request.query, "part-number-marker") ?? 0, MOST_PARTS);
  const most = Math.min(countIn(request.query, "max-parts") ?? PAGE_PARTS, PAGE_PARTS);
  const { needles } = await api.blobs.first(
    { ...recordsRange(upload), startId: partRecordId(upload, after + 1) },
    most + 1,
  );
  const numbers = needles.slice(0, most).map(({ id }) => Number(id.slice(id.lastIndexOf("#") + 1, -1)));
  const records = await api.large.uploads.partsOf(upload, numbers);
  return xmlReply("ListPartsResult", {
    Bucket: request.bucket,
    Key: request.key,
    UploadId: upload.id,
    Initiator: OWNER,
    Owner: OWNER,
    StorageClass: "STANDARD",
    ChecksumAlgorithm: notes.algorithm?.toUpperCase(),
    ChecksumType: notes.checksumType,
    PartNumberMarker: after,
    NextPartNumberMarker: numbers.at(-1) ?? after,
    MaxParts: most,
    IsTruncated: needles.length > most,
    Part: records.map(
      (record) =>
        record && {
          PartNumber: record.value.number,
          LastModified: isoTime(record.timeMs, api.blobs.time.nowMs()),
          ETag: etagOf(record.value),
          Size: record.value.sizeBytes,
          ...checksumTree(record.value.checksum),
        },
    ),
  });
}
