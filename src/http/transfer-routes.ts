/** A bucket as a tar, both ways. */

import { InputError } from "../../engine/errors.ts";
import { checkBucket } from "../../engine/needle/address.ts";
import { importTar } from "../transfer/import-tar.ts";
import { localTarget } from "../transfer/importer.ts";
import { readBucket } from "../transfer/read-bucket.ts";
import { BadTarError } from "../transfer/read-tar.ts";
import { tarOf } from "../transfer/write-tar.ts";
import type { BlobApi } from "./blob-api.ts";
import { type BodyLimit, fromClient } from "./load.ts";
import { Problem } from "./problem.ts";
import { bucketOf, type RequestTarget } from "./request-target.ts";
import { streamOf } from "./stream-of.ts";

const TAR_LIMIT: BodyLimit = { bytes: Number.POSITIVE_INFINITY, mostHeldBytes: 64 * 1024 * 1024, message: "" };

export async function exportBucket(api: BlobApi, _request: Request, target: RequestTarget): Promise<Response> {
  const bucket = bucketOf(target);
  // So that a store that cannot be listed gets its status, and not an answer that is cut.
  await api.blobs.list(bucket, { prefix: "", after: "", limit: 1 });
  if (!(await api.buckets.find(bucket, false))) throw new Problem(404, `There is no bucket ${bucket}.`);
  api.load.checkDownload(TAR_LIMIT.mostHeldBytes as number);
  const body = streamOf(tarOf(readBucket(api, bucket)), (error) => api.problems.note(error, 500, "GET", target.path));
  return new Response(body, { headers: { "content-type": "application/x-tar" } });
}

export function importBucket(api: BlobApi, request: Request, target: RequestTarget): Promise<Response> {
  const bucket = bucketOf(target);
  checkBucket(bucket);
  return api.load.withUpload(TAR_LIMIT, async (count) => {
    // A little gzip can hold a lot.
    count(TAR_LIMIT.mostHeldBytes as number);
    const answer = await importTar(localTarget(api), fromClient(request.body ?? []), { bucket }).catch((error) => {
      throw error instanceof BadTarError
        ? new InputError(`${error.message} The entries before that may be stored.`)
        : error;
    });
    return Response.json(answer);
  });
}
