/** The limits on a request's body. A body is read only once the request is known to be allowed, and costs memory only as it comes. */
import { TooLargeError } from "../../engine/errors.ts";
import { MAX_REQUEST_BYTES } from "../blobs/service/blob-service.ts";
import type { Bytes, Spools } from "../blobs/service/spool.ts";
import type { Body } from "../net/body.ts";

/** A body up to this size that has arrived with its head needs no spool. The limit on concurrent requests bounds their total. */
export const ARRIVED_BYTES = 16 * 1024;

export interface BodyLimit {
  bytes: number;
  message: string;
}

export const BLOB_LIMIT: BodyLimit = {
  bytes: MAX_REQUEST_BYTES,
  message: `One request stores at most 5 GiB (${MAX_REQUEST_BYTES} bytes). A larger blob takes S3's multipart upload.`,
};

/** Enforces a limit on a body's size. Throws at once if the announced length is over the limit. */
export function limited(source: Bytes, announcedBytes: number | undefined, limit = BLOB_LIMIT): Bytes {
  if (announcedBytes === undefined) return counted(source, limit);
  if (announcedBytes > limit.bytes) throw new TooLargeError(limit.message);
  return source;
}

async function* counted(source: Bytes, limit: BodyLimit): AsyncGenerator<Uint8Array> {
  let sizeBytes = 0;
  for await (const bytes of source) {
    sizeBytes += bytes.length;
    if (sizeBytes > limit.bytes) throw new TooLargeError(limit.message);
    yield bytes;
  }
}

export function withBody<T>(
  spools: Spools,
  body: Body,
  limit: BodyLimit,
  use: (bytes: Buffer) => Promise<T>,
): Promise<T> {
  const arrived = body.takeIfArrived(ARRIVED_BYTES);
  return arrived ? use(arrived) : spools.whole(limited(body.forSpool(), body.lengthBytes, limit), use);
}
