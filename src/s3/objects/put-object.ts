/**
 * PutObject. The headers and the bucket are checked before the body is read, and the body's checksums before the blob is
 * written.
 */

import type { Description } from "../../blobs/large/uploads.ts";
import { etagOf } from "../../blobs/service/blob-service.ts";
import { emptyReply, type Reply } from "../../net/exchange.ts";
import { addressOf, type Call, checkStore, existingBucket } from "../call/call.ts";
import { checkAnnouncedMd5, Payload } from "../call/payload.ts";
import { requestedTagHeadersOf } from "../call/tag-sets.ts";
import { S3Error } from "../protocol/errors.ts";
import { copyObject } from "./copy-object.ts";
import { expirationOfNew } from "./expiration.ts";
import { checksumHeadersOf, descriptionOf, withChecksum, writeConditionOf } from "./object-headers.ts";

/** Requires Content-Length or Transfer-Encoding. With neither there is no body, and an object would be emptied by mistake. */
export function checkHasBody({ request: { headers } }: Call): void {
  if (!headers.has("content-length") && !headers.has("transfer-encoding"))
    throw new S3Error("MissingContentLength", "You must provide the Content-Length HTTP header.");
}

export async function putObject(call: Call): Promise<Reply> {
  const { api, request } = call;
  if (request.headers.has("x-amz-copy-source")) return copyObject(call);
  if (request.headers.has("content-range"))
    throw new S3Error("InvalidRequest", "An object is written whole. Leave out Content-Range.");
  checkHasBody(call);
  const address = addressOf(call);
  const description = descriptionOf(request.headers, requestedTagHeadersOf(call, request.headers));
  checkStore(call, description);
  const condition = writeConditionOf(request.headers);
  const payload = new Payload(call);
  const { sizeBytes } = payload;
  await existingBucket(call);

  const describe = (md5: string): Description => {
    checkAnnouncedMd5(payload.md5, md5);
    return withChecksum(description, payload.checksum);
  };
  const confirm = (): Promise<void> | undefined => call.permit.confirmIfSlow(call.question);
  const arrived = payload.takeIfArrived();
  const stored = await (arrived
    ? api.large.putWhole({ address, describe, condition }, arrived)
    : api.large.put({ address, source: payload.stream(), sizeBytes, confirm, describe, condition }));
  const expiration = await expirationOfNew(call, description, stored);
  return emptyReply(200, { etag: etagOf(stored), ...expiration, ...checksumHeadersOf(payload.checksum) });
}
