/** Serves the native API. It finds a request's route, and checks what the route needs before its handler runs. */

import { permitOfBearer } from "../access/bearer.ts";
import type { Authority, Permit } from "../access/permit.ts";
import { LATER } from "../access/terms/question.ts";
import type { Storage } from "../blobs/storage.ts";
import { PEER_PATH, QUICK_TARGET } from "../cluster/wire/link.ts";
import { dashboardFile } from "../dashboard/files.ts";
import type { Windows } from "../net/download.ts";
import { deferrable, type Reply, type Request } from "../net/exchange.ts";
import type { Service } from "../net/port.ts";
import { answerPreflight, corsHeadersOf, isPreflight } from "../web/cors.ts";
import { Problem, replyToError } from "../web/problem.ts";
import { bucketOf, isBlobPath, isClientPath, targetOf } from "../web/request-target.ts";
import type { Traffic } from "../web/traffic.ts";
import type { HostApi } from "./host-api.ts";
import { QUOTA_PATH } from "./quota-routes.ts";
import { BLOB_PATH, createRoutes, KEY_PATH, LINK_PATH, type Need } from "./routes.ts";

const OF_BUCKET = /^\/(blobs|batch|import|export)\/[^/]+\/?$/;
const NO_ROUTE = "There is no such route. Blobs are at /blobs/{bucket}/{name}, and /openapi.json has the rest.";

/** The key under which `Routes` lists this path. */
function patternOf(method: string, path: string): string {
  if (isBlobPath(path)) return BLOB_PATH;
  // The blob's name is empty. The blob route explains that better than a 405 would.
  if ((method === "PUT" || method === "DELETE") && isBlobPath(`${path}.`)) return BLOB_PATH;
  if (/^\/links\/[^/]+\/./.test(path)) return LINK_PATH;
  if (/^\/admin\/keys\/[^/]+$/.test(path)) return KEY_PATH;
  if (/^\/admin\/quotas\/[^/]+$/.test(path)) return QUOTA_PATH;
  const kind = OF_BUCKET.exec(path)?.[1];
  return kind ? `/${kind}/{bucket}` : path.replace(/(?<=.)\/$/, "");
}

function isOfBucket(needs: Need): boolean {
  return needs !== "a token" && needs !== "Monitor" && needs !== "Administer";
}

export function nativeService(
  { blobs, large, buckets, spools, traffic }: Storage & { traffic: Traffic },
  host: HostApi,
  authority: Authority,
  windows: Windows,
): Service {
  const routes = new Map(Object.entries(createRoutes(host, { blobs, large, buckets, spools, authority, windows })));

  function answer(request: Request): Reply | Promise<Reply> {
    const { method } = request;
    const target = targetOf(request.target);
    if (isPreflight(request)) return answerPreflight(request);
    // /readyz is exempt, because a load balancer asks by IP address, and the answer is of no use to a web page.
    if (target.path !== "/readyz") authority.tokens.checkSite(request);
    const methods = routes.get(patternOf(method, target.path));
    const route = methods?.[method] ?? (method === "HEAD" ? methods?.GET : undefined);
    if (route?.needs === "nothing") return route.handle(request, target);
    const file = route ? undefined : dashboardFile(target.path);
    if (file && (method === "GET" || method === "HEAD")) return file;

    const needs = route?.needs ?? "a token";
    const admit = (permit: Permit): Reply | Promise<Reply> => {
      if (needs === "a token") permit.requireCaller();
      else if (needs !== "the handler's check")
        permit.check({ action: needs, bucket: isOfBucket(needs) ? bucketOf(target) : "", name: LATER });
      if (route) return route.handle(request, target, permit);
      if (!methods && !file) throw new Problem(404, NO_ROUTE);
      const allow = methods ? Object.keys(methods).join(", ") : "GET";
      throw new Problem(405, `${method} does not apply here. Use ${allow}.`, { allow });
    };
    const permit = permitOfBearer(authority, request, isOfBucket(needs));
    return permit instanceof Promise ? permit.then((own) => deferrable(admit(own))) : admit(permit);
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
