/** Lists every route of the native API, with the right that it requires. */

import { checkBucket } from "../../engine/needle/address.ts";
import { MAX_PAGE_BLOBS } from "../blobs/service/blob-service.ts";
import { PEER_PATH } from "../cluster/wire/link.ts";
import { jsonReply, type Reply, type Request } from "../net/exchange.ts";
import type { Right } from "../web/access.ts";
import { bucketOf, queryOf, type RequestTarget } from "../web/request-target.ts";
import type { BlobApi } from "./blob-api.ts";
import type { HostApi, HostRoute } from "./host-api.ts";
import { peerRoute } from "./peer-route.ts";
import { listBlobs, readBlob } from "./read-blob.ts";
import { DOCS, describe } from "./route-docs.ts";
import { Transfers } from "./transfer-routes.ts";
import { deleteBlob, postBatch, postBlob, putBlob } from "./write-blob.ts";

type Handler = (request: Request, target: RequestTarget) => Reply | Promise<Reply>;

export interface Route {
  /**
   * "read" and "write" apply to the bucket in the path. An "open" route needs no token, but its handler may check access
   * itself.
   */
  right: Right | "any token" | "open";
  handle: Handler;
  /** The route's entry in /openapi.json. A route that has none is not listed there. */
  doc?: object;
}

/** The routes by path, and then by method. A GET route answers HEAD too. */
export type Routes = Record<string, Partial<Record<string, Route>>>;

export const BLOB_PATH = "/blobs/{bucket}/{name}";

export function createRoutes(host: HostApi, api: BlobApi): Routes {
  const transfers = new Transfers(api);
  const route = (right: Route["right"], handle: Handler, doc?: object): Route => ({ right, handle, doc });
  const ofHost =
    (name: HostRoute): Handler =>
    (_, target) =>
      host.answer(name, target);
  const job = (kind: "merge" | "verify" | "recover" | "upgrade"): Routes[string] => ({
    POST: route("admin", ofHost(kind), DOCS[kind]),
  });

  const routes: Routes = {
    [BLOB_PATH]: {
      GET: route("open", readBlob.bind(null, api), DOCS.get),
      HEAD: route("open", readBlob.bind(null, api), DOCS.head),
      PUT: route("write", putBlob.bind(null, api), DOCS.put),
      DELETE: route("write", deleteBlob.bind(null, api), DOCS.delete),
    },
    "/blobs/{bucket}": {
      GET: route("read", listBlobs.bind(null, api), DOCS.list),
      POST: route("write", postBlob.bind(null, api), DOCS.post),
    },
    "/batch/{bucket}": { POST: route("write", postBatch.bind(null, api), DOCS.batch) },
    "/export/{bucket}": {
      GET: route("read", (request, target) => transfers.export(request, bucketOf(target)), DOCS.export),
    },
    "/import/{bucket}": {
      POST: route("write", (request, target) => transfers.import(request, bucketOf(target)), DOCS.import),
    },
    [PEER_PATH]: { POST: route("admin", peerRoute(host)) },
    "/healthz": { GET: route("open", ofHost("health"), DOCS.health) },
    "/readyz": { GET: route("open", ofHost("readiness"), DOCS.ready) },
    "/status": { GET: route("monitor", ofHost("status"), DOCS.status) },
    "/metrics": { GET: route("monitor", ofHost("metrics"), DOCS.metrics) },
    "/buckets": { GET: route("any token", listBuckets.bind(null, host, api), DOCS.buckets) },
    "/admin/inspect": { GET: route("admin", ofHost("inspect"), DOCS.inspect) },
    "/openapi.json": { GET: route("any token", () => jsonReply(describe(routes)), DOCS.openapi) },
    "/admin/merge": job("merge"),
    "/admin/verify": job("verify"),
    "/admin/recover": job("recover"),
    "/admin/upgrade": job("upgrade"),
  };
  return routes;
}

async function listBuckets(
  host: HostApi,
  { access, buckets }: BlobApi,
  { headers }: Request,
  target: RequestTarget,
): Promise<Reply> {
  const grant = access.grantOf(headers);
  if (grant.right === "monitor") access.check(headers, "read");
  const after = queryOf(target).get("after") ?? "";
  if (after !== "") checkBucket(after);
  // A token that is limited to buckets learns no other's name, not even from `next`.
  const own =
    grant.buckets &&
    (await Promise.all(grant.buckets.map(async (name) => ((await buckets.find(name, false)) ? [name] : []))));
  const names =
    own?.flat().sort() ?? (await buckets.list(after && `${after}\x01`, MAX_PAGE_BLOBS)).map(({ name }) => name);
  const { buckets: counted, usage_incomplete } = await host.usage(names);
  const usage = Object.fromEntries(counted.map(({ name, ...figures }) => [name, figures]));
  const next = !own && names.length === MAX_PAGE_BLOBS ? names.at(-1) : null;
  return jsonReply({ buckets: names, next, usage, usage_incomplete });
}
