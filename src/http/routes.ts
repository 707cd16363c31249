import { toOpenAPISchema } from "@elysiajs/openapi";
import { type AnyElysia, Elysia } from "elysia";
import { BusyError, InputError } from "../../engine/errors.ts";
import { checkBucket } from "../../engine/needle/address.ts";
import { version } from "../../package.json";
import { MAX_PAGE_BLOBS } from "../blobs/blob-service.ts";
import { PEER_PATH } from "../cluster/wire/link.ts";
import { MAX_MESSAGE_BYTES } from "../cluster/wire/message.ts";
import type { Host } from "../host/host.ts";
import type { BlobApi } from "./blob-api.ts";
import type { JobStreams } from "./job-stream.ts";
import type { BodyLimit } from "./load.ts";
import { Problem } from "./problem.ts";
import { listBlobs, readBlob } from "./read-blob.ts";
import { isBlobPath, queryOf, type RequestTarget, targetOf } from "./request-target.ts";
import { DOCS, JOB_QUERIES } from "./route-docs.ts";
import { LATENCY_BOUNDS } from "./traffic.ts";
import { exportBucket, importBucket } from "./transfer-routes.ts";
import { deleteBlob, postBatch, postBlob, putBlob } from "./write-blob.ts";

export type BlobHandler = (api: BlobApi, request: Request, target: RequestTarget) => Response | Promise<Response>;

const BLOB = "/blobs/:bucket/*";
const MESSAGE_LIMIT: BodyLimit = { bytes: MAX_MESSAGE_BYTES, message: "The message is too large.", pool: "peers" };

const ALLOWED: [path: RegExp, methods: string][] = [
  [/^\/blobs\/[^/]+\/./, "GET, HEAD, PUT, DELETE"],
  [/^\/blobs\/[^/]+\/?$/, "GET, POST"],
  [/^\/(?:(?:batch|import)\/[^/]+|admin\/(?:merge|verify|recover))\/?$/, "POST"],
  [/^\/(?:|healthz|status|metrics|buckets|export\/[^/]+|admin\/inspect|openapi\.json)$/, "GET"],
];

function noRoute(method: string, path: string): Problem {
  const allow = ALLOWED.find(([pattern]) => pattern.test(path))?.[1];
  if (allow) return new Problem(405, `${method} does not apply here. Use ${allow}.`, { allow });
  return new Problem(
    404,
    "There is no such route. Blobs are at /blobs/{bucket}/{name}, and /openapi.json has the rest.",
  );
}

/** Every route of the native API. Access has been checked before, but for reads of one blob. */
export function createRoutes(host: Host, api: BlobApi, jobs: JobStreams): AnyElysia {
  const { operations, store, topology } = host;
  const answerPeer = (request: Request): Promise<Response> =>
    api.load.withBody(request, MESSAGE_LIMIT, async (message) => new Response(await topology.answer(message)));
  // Names and bodies are taken raw: Elysia would decode the one and parse the other.
  const raw = (handler: BlobHandler) => (context: { request: Request }) =>
    handler(api, context.request, targetOf(context.request.url));
  const readOrList: BlobHandler = (_, request, target) =>
    (isBlobPath(target.path) ? readBlob : listBlobs)(api, request, target);
  const health = (): Response => {
    if (store.needsIndexRebuild) throw new BusyError("The hot index is being rebuilt.");
    return Response.json({ status: "ok" });
  };

  const status = async (): Promise<Response> =>
    Response.json({
      ...(await operations.status()),
      uptime_seconds: performance.now() / 1000,
      traffic: host.traffic.status(),
      latency_bounds: LATENCY_BOUNDS,
    });
  const metrics = async (): Promise<Response> =>
    (await import("./metrics.ts")).metricsResponse(await operations.status(), host.traffic.status(), host.jobs);
  const buckets = async ({ request }: { request: Request }): Promise<Response> => {
    const grant = api.access.grantOf(request.headers);
    if (grant.right === "monitor") api.access.check(request.headers, "read");
    const after = queryOf(targetOf(request.url)).get("after") ?? "";
    if (after !== "") checkBucket(after);
    // A token that is limited to buckets learns no other's name, not even from `next`.
    const own =
      grant.buckets &&
      (await Promise.all(grant.buckets.map(async (name) => ((await api.buckets.find(name, false)) ? [name] : []))));
    const names =
      own?.flat().sort() ?? (await api.buckets.list(after && `${after}\x01`, MAX_PAGE_BLOBS)).map(({ name }) => name);
    return Response.json({ buckets: names, next: !own && names.length === MAX_PAGE_BLOBS ? names.at(-1) : null });
  };
  const inspect: BlobHandler = async (_, __, target) => {
    const [bucket = "", name = "", alt = ""] = ["bucket", "name", "alt"].map((field) => queryOf(target).get(field));
    return Response.json(await operations.inspect({ bucket, name, alt }));
  };

  const app: AnyElysia = new Elysia()
    .onError(({ code, error, request }) => {
      const { path } = targetOf(request.url);
      let cause: unknown = error;
      if (code === "NOT_FOUND") cause = noRoute(request.method, path);
      if (code === "VALIDATION") {
        const { path: field = "", message = "" } = error.valueError ?? {};
        cause = new InputError(`The parameter ${field.slice(1)} is wrong (${message}). See /openapi.json.`);
      }
      return api.problems.respond(cause, request.method, path);
    })
    .get(BLOB, raw(readOrList), { detail: DOCS.get })
    .head(BLOB, raw(readOrList), { detail: DOCS.head })
    .put(BLOB, raw(putBlob), { parse: "none", detail: DOCS.put })
    .delete(BLOB, raw(deleteBlob), { parse: "none", detail: DOCS.delete })
    .get("/blobs/:bucket", raw(listBlobs), { detail: DOCS.list })
    .post("/blobs/:bucket", raw(postBlob), { parse: "none", detail: DOCS.post })
    .post("/batch/:bucket", raw(postBatch), { parse: "none", detail: DOCS.batch })
    .post(PEER_PATH, ({ request }) => answerPeer(request), { parse: "none", detail: { hide: true } })
    .get("/healthz", health, { detail: DOCS.health })
    .get("/status", status, { detail: DOCS.status })
    .get("/metrics", metrics, { detail: DOCS.metrics })
    .get("/buckets", buckets, { detail: DOCS.buckets })
    .get("/export/:bucket", raw(exportBucket), { detail: DOCS.export })
    .post("/import/:bucket", raw(importBucket), { parse: "none", detail: DOCS.import })
    .get("/admin/inspect", raw(inspect), { detail: DOCS.inspect })
    .get("/openapi.json", () => Response.json(describe(app)), { detail: DOCS.openapi })
    .post("/admin/merge", ({ query }) => jobs.respond((watcher) => operations.merge(query, watcher)), {
      parse: "none",
      query: JOB_QUERIES.merge,
      detail: DOCS.merge,
    })
    .post("/admin/verify", ({ query }) => jobs.respond((watcher) => operations.verify(query, watcher)), {
      parse: "none",
      query: JOB_QUERIES.verify,
      detail: DOCS.verify,
    })
    .post("/admin/recover", ({ query }) => jobs.respond((watcher) => operations.recover(query, watcher)), {
      parse: "none",
      query: JOB_QUERIES.recover,
      detail: DOCS.recover,
    });
  return app;
}

function describe(app: AnyElysia): object {
  const { paths } = toOpenAPISchema(app, { staticFile: false });
  const operations = Object.values(paths).flatMap((path) => Object.values(path ?? {})) as { operationId: string }[];
  // The plugin would put its own guesses in the place of the parameters and bodies that are taken raw.
  for (const operation of operations) {
    Object.assign(
      operation,
      Object.values(DOCS).find(({ operationId }) => operationId === operation.operationId),
    );
  }
  return {
    openapi: "3.0.3",
    info: { title: "Hayloft", version, description: "A store for billions of small blobs." },
    security: [{ token: [] }],
    components: { securitySchemes: { token: { type: "http", scheme: "bearer" } } },
    paths: Object.fromEntries(Object.entries(paths).map(([path, item]) => [path.replace("*", "{name}"), item])),
  };
}
