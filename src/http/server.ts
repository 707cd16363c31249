import { dashboardFile } from "../dashboard/files.ts";
import type { Host } from "../host/host.ts";
import { Access, type AccessRules } from "./access.ts";
import type { BlobApi } from "./blob-api.ts";
import { JobStreams } from "./job-stream.ts";
import { cannotListen, type Listening, originOf, type RunningServer, untilIdle } from "./listening.ts";
import { Load } from "./load.ts";
import { Problem, ProblemWriter } from "./problem.ts";
import { readBlob } from "./read-blob.ts";
import { bucketOf, isBlobPath, type RequestTarget, targetOf } from "./request-target.ts";
import { createRoutes } from "./routes.ts";
import { putBlob } from "./write-blob.ts";

const IDLE_TIMEOUT_SECONDS = 60;

export interface ServerOptions extends AccessRules, Listening {}

const OF_BUCKET = /^\/(?:blobs|batch|import|export)\//;

/** What is not named here takes the admin token. */
function checkAccess(access: Access, { method, headers }: Request, target: RequestTarget): void {
  const { path } = target;
  if (OF_BUCKET.test(path))
    access.check(headers, method === "GET" || method === "HEAD" ? "read" : "write", bucketOf(target));
  else if (path === "/status" || path === "/metrics") access.check(headers, "monitor");
  else if (path === "/buckets" || path === "/openapi.json") access.grantOf(headers);
  else if (path !== "/healthz") access.check(headers, "admin");
}

export function startServer(host: Host, options: ServerOptions): RunningServer {
  const access = new Access(options);
  const load = new Load(() => server.pendingRequests);

  const jobs = new JobStreams();
  const problems = new ProblemWriter(options.log);
  const api: BlobApi = { blobs: host.blobs, large: host.large, buckets: host.buckets, access, load, problems };
  const routes = createRoutes(host, api, jobs);
  let isStopping = false;

  const route = (request: Request, target: RequestTarget): Response | Promise<Response> => {
    const { method, headers } = request;
    if (isStopping) throw new Problem(503, "The host is stopping.", { "retry-after": "1", connection: "close" });
    load.checkRequests();
    access.checkSite(headers);
    // One blob's reads and PUTs skip Elysia. A read needs no token, so it is picked by the same parse that checks it, and
    // Elysia would zero a HEAD's length.
    const isBlob = isBlobPath(target.path);
    if (isBlob && (method === "GET" || method === "HEAD")) return readBlob(api, request, target);
    const file = method === "GET" && dashboardFile(target.path);
    if (file) return file;
    checkAccess(access, request, target);
    // An export may be silent for as long as a large blob takes to read.
    if (target.path.startsWith("/export/")) server.timeout(request, 0);
    if (isBlob && method === "PUT") return putBlob(api, request, target);
    // Elysia looks for the path past a host name of at least four characters.
    const isRoutable =
      request.url.indexOf("/", "https://".length) > "https://abc".length && !request.url.startsWith("/");
    return routes.fetch(isRoutable ? request : new Request(`http://localhost${target.path}?${target.query}`, request));
  };

  const counted = (response: Response, { method }: Request, { path }: RequestTarget, startMs: number): Response => {
    if (path.startsWith("/blobs/") || path.startsWith("/batch/"))
      host.traffic.note("native", method, response.status, startMs);
    return response;
  };

  const finish = async (
    answering: Promise<Response>,
    request: Request,
    target: RequestTarget,
    startMs: number,
  ): Promise<Response> => {
    load.handling++;
    try {
      return counted(await answering, request, target, startMs);
    } catch (error) {
      return counted(problems.respond(error, request.method, target.path), request, target, startMs);
    } finally {
      load.handling--;
    }
  };

  const server = listen(options, (request) => {
    const startMs = performance.now();
    const target = targetOf(request.url);
    try {
      const answer = route(request, target);
      return answer instanceof Response
        ? counted(answer, request, target, startMs)
        : finish(answer, request, target, startMs);
    } catch (error) {
      return counted(problems.respond(error, request.method, target.path), request, target, startMs);
    }
  });

  return {
    url: originOf(options, server.port),
    async stop() {
      isStopping = true;
      const closed = server.stop();
      const startMs = performance.now();
      await untilIdle(() => server.pendingRequests, startMs);
      await jobs.cancelAll();
      await Promise.race([closed, Bun.sleep(100)]);
      await untilIdle(() => load.handling, startMs);
    },
  };
}

export function listen(
  options: Listening,
  fetch: (request: Request) => Response | Promise<Response>,
): Bun.Server<undefined> {
  const { hostname, port, tls } = options;
  try {
    return Bun.serve({
      hostname: hostname.replace(/^\[|\]$/g, ""),
      port,
      tls,
      fetch,
      development: false,
      reusePort: false,
      idleTimeout: IDLE_TIMEOUT_SECONDS,
      // `Load` has the limits, and its refusals say what they are.
      maxRequestBodySize: Number.MAX_SAFE_INTEGER,
    });
  } catch (error) {
    throw cannotListen(options, error, "--listen");
  }
}
