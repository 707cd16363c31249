/** Serves the native API. It finds a request's route, and checks the right that the route requires before its handler runs. */

import type { Storage } from "../blobs/storage.ts";
import { PEER_PATH, QUICK_TARGET } from "../cluster/wire/link.ts";
import { dashboardFile } from "../dashboard/files.ts";
import type { Windows } from "../net/download.ts";
import type { Reply, Request } from "../net/exchange.ts";
import type { Service } from "../net/port.ts";
import type { Access } from "../web/access.ts";
import { answerPreflight, corsHeadersOf, isPreflight } from "../web/cors.ts";
import { Problem, replyToError } from "../web/problem.ts";
import { bucketOf, isBlobPath, isClientPath, targetOf } from "../web/request-target.ts";
import type { Traffic } from "../web/traffic.ts";
import type { HostApi } from "./host-api.ts";
import { BLOB_PATH, createRoutes } from "./routes.ts";

const OF_BUCKET = /^\/(blobs|batch|import|export)\/[^/]+\/?$/;
const NO_ROUTE = "There is no such route. Blobs are at /blobs/{bucket}/{name}, and /openapi.json has the rest.";

/** The key under which `Routes` lists this path. */
function patternOf(method: string, path: string): string {
  if (isBlobPath(path)) return BLOB_PATH;
  // The blob's name is empty. The blob route explains that better than a 405 would.
  if ((method === "PUT" || method === "DELETE") && isBlobPath(`${path}.`)) return BLOB_PATH;
  const kind = OF_BUCKET.exec(path)?.[1];
  return kind ? `/${kind}/{bucket}` : path.replace(/(?<=.)\/$/, "");
}

export function nativeService(
  { blobs, large, buckets, spools, traffic }: Storage & { traffic: Traffic },
  host: HostApi,
  access: Access,
  windows: Windows,
): Service {
  const routes = new Map(Object.entries(createRoutes(host, { blobs, large, buckets, spools, access, windows })));

  function answer(request: Request): Reply | Promise<Reply> {
    const { method, headers } = request;
    const target = targetOf(request.target);
    if (isPreflight(request)) return answerPreflight(request);
    // /readyz is exempt, because a load balancer asks by IP address, and the answer is of no use to a web page.
    if (target.path !== "/readyz") access.checkSite(request);
    const methods = routes.get(patternOf(method, target.path));
    const route = methods?.[method] ?? (method === "HEAD" ? methods?.GET : undefined);
    if (route?.right === "any token") access.grantOf(headers);
    else if (route?.right === "read" || route?.right === "write") access.check(headers, route.right, bucketOf(target));
    else if (route && route.right !== "open") access.check(headers, route.right);
    if (route) return route.handle(request, target);

    const file = dashboardFile(target.path);
    if (file && (method === "GET" || method === "HEAD")) return file;
    access.grantOf(headers);
    if (!methods && !file) throw new Problem(404, NO_ROUTE);
    const allow = methods ? Object.keys(methods).join(", ") : "GET";
    throw new Problem(405, `${method} does not apply here. Use ${allow}.`, { allow });
  }

  return {
    name: "native",
    separator: ", ",
    answer,
    replyTo: replyToError,
    async corsHeadersOf(request) {
      const target = targetOf(request.target);
      return isClientPath(target.path) ? corsHeadersOf(buckets, bucketOf(target), request) : undefined;
    },
    onReply({ method, target, startMs }, { status }) {
      if (isClientPath(target)) traffic.note("native", method, status, startMs);
    },
    isExempt: ({ target }) => target === PEER_PATH || target === QUICK_TARGET || target === "/healthz",
    cancel: () => host.cancelJobs(),
  };
}
