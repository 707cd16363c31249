/** DeleteObject and DeleteObjects, with their conditions. */

import type { XmlElement } from "@rgrove/parse-xml";
import { mapBounded } from "../../../engine/concurrency/settle.ts";
import type { AddressedWrite, WriteCondition } from "../../blobs/service/blob-source.ts";
import { emptyReply, type Reply } from "../../net/exchange.ts";
import { checkWriteConditions, conditionsOf, modifiedSecondOf } from "../../web/conditions.ts";
import { addressOf, type Call, checkVersionId, existingBucket, xmlReply } from "../call/call.ts";
import { xmlBodyOf } from "../call/payload.ts";
import { conditionFailed, s3ErrorOf } from "../protocol/errors.ts";
import { checkChildren, childrenOf, malformed, textOf } from "../protocol/xml.ts";

const MOST_KEYS = 1000;
const CONDITIONS_AT_ONCE = 32;

/** The condition of a delete, if it has one. An object that is already gone meets every condition. */
function conditionOf(etag?: string, size?: string, modified?: string): WriteCondition | undefined {
  if ((etag ?? size ?? modified) === undefined) return undefined;
  return (current) => {
    if (!current) return;
    const { summary } = current;
    checkWriteConditions({ match: etag ?? null, noneMatch: null, modifiedSince: null, unmodifiedSince: null }, summary);
    if (size !== undefined && Number(size) !== summary.blobBytes) throw conditionFailed("x-amz-if-match-size");
    if (modified !== undefined && Date.parse(modified) !== modifiedSecondOf(summary))
      throw conditionFailed("x-amz-if-match-last-modified-time");
  };
}

export async function deleteObject(call: Call): Promise<Reply> {
  const { headers } = call.request;
  const address = addressOf(call);
  await existingBucket(call);
  const given = ["if-match", "x-amz-if-match-size", "x-amz-if-match-last-modified-time"].map((name) =>
    headers.get(name),
  );
  const own = conditionOf(...given);
  const others = conditionsOf({ get: (name) => (name === "if-match" ? undefined : headers.get(name)) });
  const both: WriteCondition = (current) => {
    own?.(current);
    if (others) checkWriteConditions(others, current?.summary);
  };
  await call.api.blobs.write([{ address, content: undefined }], (own ?? others) && both);
  return emptyReply(204);
}

export async function deleteObjects(call: Call): Promise<Reply> {
  await existingBucket(call);
  const root = await xmlBodyOf(call, "Delete");
  const objects = childrenOf(root, "Object");
  if (objects.length === 0 || objects.length > MOST_KEYS) throw malformed(`it must name 1 to ${MOST_KEYS} objects.`);
  for (const object of objects) checkChildren(object, ["Key", "VersionId", "ETag", "Size", "LastModifiedTime"]);
  const names = objects.map((object) => ({ Key: textOf(object, "Key") ?? "", VersionId: textOf(object, "VersionId") }));

  const plain: AddressedWrite[] = [];
  const failures = await mapBounded(objects, CONDITIONS_AT_ONCE, async (object: XmlElement) => {
    try {
      checkVersionId(textOf(object, "VersionId"));
      const name = textOf(object, "Key") ?? "";
      const action = textOf(object, "VersionId") === undefined ? "DeleteObject" : "DeleteObjectVersion";
      call.permit.check({ action, bucket: call.request.bucket, name });
      const write = { address: addressOf(call, name), content: undefined };
      const condition = conditionOf(...["ETag", "Size", "LastModifiedTime"].map((name) => textOf(object, name)));
      if (condition) await call.api.blobs.write([write], condition);
      else plain.push(write);
    } catch (error) {
      return s3ErrorOf(error);
    }
  });
  if (plain.length > 0) await call.api.blobs.write(plain);
  return xmlReply("DeleteResult", {
    Deleted: textOf(root, "Quiet")?.trim() === "true" ? [] : names.filter((_, at) => !failures[at]),
    Error: failures.map((failure, at) => failure && { ...names[at], Code: failure.code, Message: failure.message }),
  });
}
