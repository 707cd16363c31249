/** CopyObject, and the reading of a copy's source, which UploadPartCopy shares. A copy stores the bytes again. */

import type { ReadNeedle } from "../../../engine/needle/read-needle.ts";
import type { Description } from "../../blobs/large/uploads.ts";
import { etagOf } from "../../blobs/service/blob-service.ts";
import type { Bytes } from "../../blobs/service/spool.ts";
import { TAGGING } from "../../blobs/tags.ts";
import type { Reply } from "../../net/exchange.ts";
import { isWhole } from "../../web/blob-body.ts";
import { ConditionFailed, conditionsOf, isNotModified } from "../../web/conditions.ts";
import { limited } from "../../web/request-body.ts";
import { addressOf, type Call, checkStore, checkVersionId, existingBucket, isoTime, xmlReply } from "../call/call.ts";
import { copySourceIn } from "../call/copy-source.ts";
import { requestedTagHeadersOf } from "../call/tag-sets.ts";
import { algorithmOf, type Checksum, checksumTree, hasherOf } from "../protocol/checksums.ts";
import { conditionFailed, S3Error } from "../protocol/errors.ts";
import { expirationOfNew } from "./expiration.ts";
import { readObject } from "./get-object.ts";
import {
  aclHeadersOf,
  checkMetadataSize,
  checkOffered,
  descriptionOf,
  storedChecksumOf,
  withChecksum,
  writeConditionOf,
} from "./object-headers.ts";

/** The object that x-amz-copy-source names, read whole, if it meets the request's conditions. */
export async function readCopySource(call: Call): Promise<ReadNeedle> {
  const { headers } = call.request;
  const { bucket, key, versionId } = copySourceIn(headers);
  checkVersionId(versionId);
  const action = versionId === undefined ? "GetObject" : "GetObjectVersion";
  const question = { action, bucket, name: key } as const;
  let found = await readObject(call, "none", question);
  if (!isWhole(found))
    found = await call.api.windows.unbudgeted.run(found.head.summary.sizeBytes, () =>
      readObject(call, "all", question),
    );
  const conditions = conditionsOf({ get: (name) => headers.get(`x-amz-copy-source-${name}`) });
  try {
    if (conditions && isNotModified(conditions, found.head.summary, call.api.blobs.time.nowMs()))
      throw new ConditionFailed(conditions.noneMatch === null ? "If-Modified-Since" : "If-None-Match");
  } catch (error) {
    throw error instanceof ConditionFailed ? conditionFailed(`x-amz-copy-source-${error.header}`) : error;
  }
  return found;
}

/** Computes a checksum of the bytes as they pass. Its value is set once the source has ended. */
export function withHashing(source: Bytes, algorithm: string | undefined): { source: Bytes; checksum?: Checksum } {
  if (algorithm === undefined) return { source };
  const checksum = { algorithm: algorithmOf(algorithm), value: "" };
  async function* hashed(): AsyncGenerator<Uint8Array> {
    const hasher = hasherOf(checksum.algorithm);
    for await (const bytes of source) {
      hasher.update(bytes);
      yield bytes;
    }
    checksum.value = hasher.digest();
  }
  return { source: hashed(), checksum };
}

function directiveOf({ request }: Call, kind: "metadata" | "tagging"): "COPY" | "REPLACE" {
  const directive = request.headers.get(`x-amz-${kind}-directive`) ?? "COPY";
  if (directive === "COPY" || directive === "REPLACE") return directive;
  throw new S3Error("InvalidArgument", `Unknown ${kind} directive.`);
}

export async function copyObject(call: Call): Promise<Reply> {
  const { large } = call.api;
  const { headers } = call.request;
  const address = addressOf(call);
  const directive = directiveOf(call, "metadata");
  const newTags = directiveOf(call, "tagging") === "REPLACE" ? requestedTagHeadersOf(call, headers) : undefined;
  checkOffered(headers);
  await existingBucket(call);
  const found = await readCopySource(call);
  const { summary, cookie, contentType } = found.head;
  const isSelf = summary.id === address.id;
  if (
    isSelf &&
    directive === "COPY" &&
    !newTags &&
    !["x-amz-acl", "x-amz-storage-class", "x-amz-checksum-algorithm"].some((name) => headers.has(name))
  )
    throw new S3Error(
      "InvalidRequest",
      "This copy request is illegal: it copies an object to itself and changes nothing.",
    );

  const tags = newTags ?? found.head.headers.filter(([name]) => name === TAGGING);
  const stored = [
    ...found.head.headers.filter(([name]) => !name.startsWith("x-amz-")),
    ...aclHeadersOf(headers),
    ...tags,
  ];
  // A cookie protects the bytes, so the copy keeps it.
  const description: Description = {
    ...(directive === "REPLACE" ? descriptionOf(headers, tags) : { contentType, headers: stored }),
    cookie,
    expiresMs: isSelf ? summary.expiresMs : 0,
  };
  if (newTags) checkMetadataSize(description);
  else if (tags.length > 0) {
    const { bucket, key } = copySourceIn(headers);
    call.permit.check({ action: "GetObjectTagging", bucket, name: key, blob: found.head });
  }
  checkStore(call, description);
  const algorithm = headers.get("x-amz-checksum-algorithm") ?? storedChecksumOf(found.head)?.algorithm;
  const { source: bytes, checksum } = withHashing(large.bytesOf(found), algorithm);
  const condition = writeConditionOf(headers);
  const { blobBytes: sizeBytes } = summary;
  const describe = (): Description => withChecksum(description, checksum);
  const copy = await large.put({ address, source: limited(bytes, sizeBytes), sizeBytes, describe, condition });
  const nowMs = call.api.blobs.time.nowMs();
  const result = { LastModified: isoTime(nowMs, nowMs), ETag: etagOf(copy), ...checksumTree(checksum) };
  return xmlReply("CopyObjectResult", result, await expirationOfNew(call, description, copy));
}
