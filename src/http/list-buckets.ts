/** The native API's list of buckets. A caller who is limited to buckets learns no other's name, not even from `next`. */

import { checkBucket } from "../../engine/needle/address.ts";
import type { Permit } from "../access/permit.ts";
import { bucketsOf } from "../access/terms/caller.ts";
import { MAX_PAGE_BLOBS } from "../blobs/service/blob-service.ts";
import { jsonReply, type Reply, type Request } from "../net/exchange.ts";
import { Problem } from "../web/problem.ts";
import { queryOf, type RequestTarget } from "../web/request-target.ts";
import type { BlobApi } from "./blob-api.ts";
import type { HostApi } from "./host-api.ts";

export async function listBuckets(
  host: HostApi,
  { buckets }: BlobApi,
  _: Request,
  target: RequestTarget,
  permit: Permit,
): Promise<Reply> {
  await permit.renew();
  const caller = permit.requireCaller();
  if (caller.mayMonitor && caller.read.length === 0) throw new Problem(403, "This token may not read any bucket.");
  const after = queryOf(target).get("after") ?? "";
  if (after !== "") checkBucket(after);
  const candidates = bucketsOf(caller);
  const own =
    candidates &&
    (await Promise.all(candidates.map(async (name) => ((await buckets.find(name, false)) ? [name] : []))));
  const names = own?.flat() ?? (await buckets.list(after && `${after}\x01`, MAX_PAGE_BLOBS)).map(({ name }) => name);
  // The figures are of the whole bucket, so they are for those who may list all of it.
  const listable = names.filter((bucket) => permit.allows({ action: "ListBucket", bucket, name: "" }));
  const { buckets: counted, usage_incomplete } = await host.usage(listable);
  const usage = Object.fromEntries(counted.map(({ name, ...figures }) => [name, figures]));
  const next = !own && names.length === MAX_PAGE_BLOBS ? names.at(-1) : null;
  return jsonReply({ buckets: names, next, usage, usage_incomplete });
}
