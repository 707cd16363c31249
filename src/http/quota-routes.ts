/** The routes that show, replace and remove a bucket's quota. */

import { InputError } from "../../engine/errors.ts";
import type { Amount } from "../../engine/usage/bucket-usage.ts";
import type { Permit } from "../access/permit.ts";
import { answerQuota } from "../host/operations/bucket-status.ts";
import { jsonReply, type Reply, type Request } from "../net/exchange.ts";
import { withBody } from "../web/request-body.ts";
import type { RequestTarget } from "../web/request-target.ts";
import type { BlobApi } from "./blob-api.ts";
import type { HostApi } from "./host-api.ts";

export const QUOTA_PATH = "/admin/quotas/{bucket}";

const SHAPE = 'A quota is JSON such as {"bytes": 1000000, "blobs": 100}, with one of these whole numbers or both.';
const BODY_LIMIT = { bytes: 1024, message: SHAPE };

/** A limit that is null is not set. */
function quotaIn(body: Buffer): Partial<Amount> {
  let fields: [string, unknown][];
  try {
    fields = Object.entries(JSON.parse(body.toString())).filter(([, value]) => value !== null);
  } catch {
    throw new InputError(SHAPE);
  }
  const isLimit = ([name, value]: [string, unknown]): boolean =>
    (name === "bytes" || name === "blobs") && Number.isSafeInteger(value) && (value as number) >= 0;
  if (fields.length === 0 || !fields.every(isLimit)) throw new InputError(SHAPE);
  return Object.fromEntries(fields);
}

export async function quotaRoute(
  host: HostApi,
  { spools, authority }: BlobApi,
  { method, body }: Request,
  { path }: RequestTarget,
  permit: Permit,
): Promise<Reply> {
  const read = (): Promise<Partial<Amount>> => withBody(spools, body, BODY_LIMIT, async (bytes) => quotaIn(bytes));
  const quota = method === "PUT" ? await read() : method === "DELETE" ? null : undefined;
  await permit.confirm({ action: "Administer", bucket: "" });
  return jsonReply(await answerQuota(authority.book, host, path.split("/")[3], quota));
}
