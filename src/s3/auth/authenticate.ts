/**
 * Finds out how an S3 request is signed (Signature V2 or V4, in a header or in the query), and checks that signature. A request
 * with a wrong signature is refused, and never treated as anonymous.
 */

import { S3Error } from "../protocol/errors.ts";
import type { S3Request } from "../protocol/request.ts";
import type { Keys, Signer } from "./keys.ts";
import { checkHeaderV2, checkQueryV2 } from "./signature-v2.ts";
import { checkHeaderV4, checkQueryV4, V4 } from "./signature-v4.ts";

/** Returns undefined for an anonymous request. A presigned URL's x-amz parameters become headers. `nowMs` is the store's time. */
export function authenticate(request: S3Request, keys: Keys, nowMs: number): Signer | undefined {
  const { headers, query } = request;
  const authorization = headers.get("authorization");
  const isPresigned = query.has("X-Amz-Algorithm") || query.has("X-Amz-Signature") || query.has("AWSAccessKeyId");
  if (isPresigned) {
    if (authorization)
      throw new S3Error("InvalidArgument", "Sign with the Authorization header or the query, not both.");
    const hoisted = new Map<string, string>();
    for (const [name, value] of query) {
      const header = name.toLowerCase();
      if (header.startsWith("x-amz-") && !headers.has(header))
        hoisted.set(header, Buffer.from(value).toString("latin1"));
    }
    const signer = query.has("AWSAccessKeyId")
      ? checkQueryV2(request, hoisted, keys, nowMs)
      : checkQueryV4(request, keys, nowMs);
    // The JavaScript SDK presigns the checksum of an empty body, whatever is sent later.
    if (/^A+=*$/.test(hoisted.get("x-amz-checksum-crc32") ?? "")) hoisted.delete("x-amz-checksum-crc32");
    for (const [name, value] of hoisted) headers.set(name, value);
    return signer;
  }
  if (!authorization) return undefined;
  if (authorization.startsWith(`${V4} `)) return checkHeaderV4(request, authorization, keys, nowMs);
  if (authorization.startsWith("AWS ")) return checkHeaderV2(request, authorization, keys, nowMs);
  throw new S3Error("InvalidArgument", `Unsupported Authorization type. Use ${V4}.`);
}
