/** Lists every route of the native API, with what a request needs in order to use it. */

import { EDITION_PATH } from "../access/cache-notes.ts";
import type { Permit } from "../access/permit.ts";
import type { Action } from "../access/terms/actions.ts";
import { PEER_PATH } from "../cluster/wire/link.ts";
import { jsonReply, type Reply, type Request } from "../net/exchange.ts";
import { bucketOf, type RequestTarget } from "../web/request-target.ts";
import { ACCESS_DOCS } from "./access-docs.ts";
import {
  createKey,
  createLink,
  deleteKey,
  describeCaller,
  followLink,
  listKeys,
  tellEdition,
} from "./access-routes.ts";
import type { BlobApi } from "./blob-api.ts";
import type { HostApi, HostRoute } from "./host-api.ts";
import { listBuckets } from "./list-buckets.ts";
import { peerRoute } from "./peer-route.ts";
import { QUOTA_PATH, quotaRoute } from "./quota-routes.ts";
import { listBlobs, readBlob } from "./read-blob.ts";
import { DOCS, describe } from "./route-docs.ts";
import { Transfers } from "./transfer-routes.ts";
import { deleteBlob, postBatch, postBlob, putBlob } from "./write-blob.ts";

type Answer = Reply | Promise<Reply>;
type OpenHandler = (request: Request, target: RequestTarget) => Answer;
type Handler = (request: Request, target: RequestTarget, permit: Permit) => Answer;

/**
 * What is checked before a route's handler runs. An action on blobs has to be allowed for some name in the path's bucket, and the
 * handler asks again with the names.
 */
export type Need = Action | "a token" | "the handler's check";

/** `doc` is the route's entry in /openapi.json. A route that has none is not listed there. */
export type Route = { doc?: object } & ({ needs: Need; handle: Handler } | { needs: "nothing"; handle: OpenHandler });

/** The routes by path, and then by method. A GET route answers HEAD too. */
export type Routes = Record<string, Partial<Record<string, Route>>>;

export const BLOB_PATH = "/blobs/{bucket}/{name}";
export const LINK_PATH = "/links/{bucket}/{name}";
export const KEY_PATH = "/admin/keys/{name}";

export function createRoutes(host: HostApi, api: BlobApi): Routes {
  const transfers = new Transfers(api);
  const route = (needs: Need, handle: Handler, doc?: object): Route => ({ needs, handle, doc });
  const open = (handle: OpenHandler, doc: object): Route => ({ needs: "nothing", handle, doc });
  const ofHost =
    (name: HostRoute): OpenHandler =>
    (_, target) =>
      host.answer(name, target);
  const job = (kind: "merge" | "verify" | "recover" | "upgrade"): Routes[string] => ({
    POST: route("Administer", ofHost(kind), DOCS[kind]),
  });

  const routes: Routes = {
    [BLOB_PATH]: {
      GET: route("the handler's check", readBlob.bind(null, api), DOCS.get),
      HEAD: route("the handler's check", readBlob.bind(null, api), DOCS.head),
      PUT: route("PutObject", putBlob.bind(null, api), DOCS.put),
      DELETE: route("DeleteObject", deleteBlob.bind(null, api), DOCS.delete),
    },
    "/blobs/{bucket}": {
      GET: route("ListBucket", listBlobs.bind(null, api), DOCS.list),
      POST: route("PutObject", postBlob.bind(null, api), DOCS.post),
    },
    "/batch/{bucket}": { POST: route("PutObject", postBatch.bind(null, api), DOCS.batch) },
    "/export/{bucket}": {
      GET: route(
        "ListBucket",
        (request, target, permit) => transfers.export(request, bucketOf(target), permit),
        DOCS.export,
      ),
    },
    "/import/{bucket}": {
      POST: route(
        "PutObject",
        (request, target, permit) => transfers.import(request, bucketOf(target), permit),
        DOCS.import,
      ),
    },
    [LINK_PATH]: {
      GET: open(followLink.bind(null, api), ACCESS_DOCS.followLink),
      POST: route("a token", createLink.bind(null, api), ACCESS_DOCS.createLink),
    },
    "/access": { GET: route("a token", describeCaller, ACCESS_DOCS.caller) },
    [EDITION_PATH]: { GET: open(tellEdition.bind(null, api), ACCESS_DOCS.edition) },
    "/admin/keys": {
      GET: route("Administer", listKeys.bind(null, api), ACCESS_DOCS.listKeys),
      POST: route("Administer", createKey.bind(null, api), ACCESS_DOCS.createKey),
    },
    [KEY_PATH]: { DELETE: route("Administer", deleteKey.bind(null, api), ACCESS_DOCS.deleteKey) },
    [QUOTA_PATH]: {
      GET: route("Administer", quotaRoute.bind(null, host, api), DOCS.getQuota),
      PUT: route("Administer", quotaRoute.bind(null, host, api), DOCS.putQuota),
      DELETE: route("Administer", quotaRoute.bind(null, host, api), DOCS.deleteQuota),
    },
    [PEER_PATH]: { POST: route("Administer", peerRoute(host)) },
    "/healthz": { GET: open(ofHost("health"), DOCS.health) },
    "/readyz": { GET: open(ofHost("readiness"), DOCS.ready) },
    "/status": { GET: route("Monitor", ofHost("status"), DOCS.status) },
    "/metrics": { GET: route("Monitor", ofHost("metrics"), DOCS.metrics) },
    "/buckets": { GET: route("a token", listBuckets.bind(null, host, api), DOCS.buckets) },
    "/admin/inspect": { GET: route("Administer", ofHost("inspect"), DOCS.inspect) },
    "/openapi.json": { GET: route("a token", () => jsonReply(describe(routes)), DOCS.openapi) },
    "/admin/merge": job("merge"),
    "/admin/verify": job("verify"),
    "/admin/recover": job("recover"),
    "/admin/upgrade": job("upgrade"),
  };
  return routes;
}
