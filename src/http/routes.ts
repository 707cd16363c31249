/** Lists every route of the native API, with the right that it requires. */

import { BusyError } from "../../engine/errors.ts";
import { checkBucket } from "../../engine/needle/address.ts";
import { MAX_PAGE_BLOBS } from "../blobs/service/blob-service.ts";
import { PEER_PATH } from "../cluster/wire/link.ts";
import type { Host } from "../host/host.ts";
import { jsonReply, type Reply, type Request } from "../net/exchange.ts";
import type { Right } from "../web/access.ts";
import { bucketOf, queryOf, type RequestTarget } from "../web/request-target.ts";
import { LATENCY_BOUNDS } from "../web/traffic.ts";
import type { BlobApi } from "./blob-api.ts";
import { jobRequestOf } from "./job-queries.ts";
import type { JobStreams } from "./job-stream.ts";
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

/** `whyNotReady` says why the process is not ready. The state of its store is checked here. */
export function createRoutes(
  host: Host,
  api: BlobApi,
  jobs: JobStreams,
  whyNotReady: () => string | undefined,
): Routes {
  const { operations, store, topology } = host;
  const transfers = new Transfers(api);
  const route = (right: Route["right"], handle: Handler, doc?: object): Route => ({ right, handle, doc });
  const health = (): Reply => {
    if (store.needsIndexRebuild) throw new BusyError("The hot index is being rebuilt.");
    return jsonReply({ status: "ok" });
  };
  const readiness = (): Reply => {
    const reason = whyNotReady() ?? topology.whyNotServing();
    if (reason !== undefined) throw new BusyError(reason);
    return health();
  };
  const status = async (): Promise<Reply> =>
    jsonReply({
      ...(await operations.status()),
      uptime_seconds: performance.now() / 1000,
      traffic: host.traffic.status(),
      latency_bounds: LATENCY_BOUNDS,
    });
  const metrics = async (): Promise<Reply> =>
    (await import("./metrics.ts")).metricsReply(await operations.status(), host.traffic.status(), host.jobs);
  const inspect: Handler = async (_, target) => {
    const [bucket = "", name = "", alt = ""] = ["bucket", "name", "alt"].map((field) => queryOf(target).get(field));
    return jsonReply(await operations.inspect({ bucket, name, alt }));
  };
  const job = (kind: "merge" | "verify" | "recover" | "upgrade"): Routes[string] => {
    const handle: Handler = (_, target) => {
      const request = jobRequestOf(kind, queryOf(target));
      return jobs.respond<unknown>((watcher) => operations[kind](request, watcher));
    };
    return { POST: route("admin", handle, DOCS[kind]) };
  };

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
    [PEER_PATH]: {
      POST: route(
        "admin",
        peerRoute((message) => topology.answer(message)),
      ),
    },
    "/healthz": { GET: route("open", health, DOCS.health) },
    "/readyz": { GET: route("open", readiness, DOCS.ready) },
    "/status": { GET: route("monitor", status, DOCS.status) },
    "/metrics": { GET: route("monitor", metrics, DOCS.metrics) },
    "/buckets": { GET: route("any token", listBuckets.bind(null, api), DOCS.buckets) },
    "/admin/inspect": { GET: route("admin", inspect, DOCS.inspect) },
    "/openapi.json": { GET: route("any token", () => jsonReply(describe(routes)), DOCS.openapi) },
    "/admin/merge": job("merge"),
    "/admin/verify": job("verify"),
    "/admin/recover": job("recover"),
    "/admin/upgrade": job("upgrade"),
  };
  return routes;
}

async function listBuckets({ access, buckets }: BlobApi, { headers }: Request, target: RequestTarget): Promise<Reply> {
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
  return jsonReply({ buckets: names, next: !own && names.length === MAX_PAGE_BLOBS ? names.at(-1) : null });
}
