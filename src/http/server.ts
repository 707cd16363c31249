import { RefusedError } from "../../engine/errors.ts";
import type { Log } from "../../engine/log.ts";
import type { Host } from "../host/host.ts";
import { Access, type AccessRules } from "./access.ts";
import type { BlobApi } from "./blob-api.ts";
import { JobStreams } from "./job-stream.ts";
import { Load } from "./load.ts";
import { Problem, ProblemWriter } from "./problem.ts";
import { readBlob } from "./read-blob.ts";
import { isBlobPath, type RequestTarget, targetOf } from "./request-target.ts";
import { createRoutes } from "./routes.ts";
import { putBlob } from "./write-blob.ts";

const IDLE_TIMEOUT_SECONDS = 60;
/** How long a stop waits for the requests under way. */
const GRACE_MS = 30_000;

export interface ServerOptions extends AccessRules {
  /** IPv6 has brackets. */
  hostname: string;
  port: number;
  tls?: { cert: string; key: string };
  log: Log;
}

export interface RunningServer {
  /** Where a client on this host reaches it. */
  url: string;
  /** Takes no new requests, and finishes those under way. */
  stop(): Promise<void>;
}

export function startServer(host: Host, options: ServerOptions): RunningServer {
  const access = new Access(options);
  const load = new Load(() => server.pendingRequests);
  const api: BlobApi = { blobs: host.blobs, access, load };
  const jobs = new JobStreams();
  const problems = new ProblemWriter(options.log);
  const routes = createRoutes(host, api, jobs, problems);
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
    if (target.path !== "/healthz") access.checkTrusted(headers);
    if (isBlob && method === "PUT") return putBlob(api, request, target);
    // Elysia looks for the path past a host name of at least four characters.
    const isRoutable =
      request.url.indexOf("/", "https://".length) > "https://abc".length && !request.url.startsWith("/");
    return routes.fetch(isRoutable ? request : new Request(`http://localhost${target.path}?${target.query}`, request));
  };

  const finish = async (answering: Promise<Response>, request: Request, target: RequestTarget): Promise<Response> => {
    load.handling++;
    try {
      return await answering;
    } catch (error) {
      return problems.respond(error, request.method, target.path);
    } finally {
      load.handling--;
    }
  };

  const server = listen(options, (request) => {
    const target = targetOf(request.url);
    try {
      const answer = route(request, target);
      return answer instanceof Response ? answer : finish(answer, request, target);
    } catch (error) {
      return problems.respond(error, request.method, target.path);
    }
  });

  const hostname = { "0.0.0.0": "127.0.0.1", "[::]": "[::1]" }[options.hostname] ?? options.hostname;
  return {
    url: `${options.tls ? "https" : "http"}://${hostname}:${server.port}`,
    async stop() {
      isStopping = true;
      const closed = server.stop();
      const deadlineMs = performance.now() + GRACE_MS;
      while (server.pendingRequests > 0 && performance.now() < deadlineMs) await Bun.sleep(10);
      await jobs.cancelAll();
      await Promise.race([closed, Bun.sleep(100)]);
      while (load.handling > 0 && performance.now() < deadlineMs) await Bun.sleep(10);
    },
  };
}

function listen(
  { hostname, port, tls }: ServerOptions,
  fetch: (request: Request) => Response | Promise<Response>,
): Bun.Server<undefined> {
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
    const { code, message } = error as NodeJS.ErrnoException;
    const reason = code === "EADDRINUSE" ? "the port is in use, or the address is not this host's" : message;
    throw new RefusedError(`Cannot listen on ${hostname}:${port}: ${reason}. Check --listen.`);
  }
}
