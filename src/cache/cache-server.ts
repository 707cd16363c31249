import { Counter, Gauge, Registry } from "prom-client";
import { BusyError, keepFailure, StoreError } from "../../engine/errors.ts";
import { idOf } from "../../engine/needle/address.ts";
import { Access, type AccessRules } from "../http/access.ts";
import { type Listening, originOf, type RunningServer, untilIdle } from "../http/listening.ts";
import { Load } from "../http/load.ts";
import { Problem, ProblemWriter } from "../http/problem.ts";
import { blobNameOf, isBlobPath, queryOf, type RequestTarget, targetOf } from "../http/request-target.ts";
import { listen } from "../http/server.ts";
import { BlobCache } from "./blob-cache.ts";
import { responseTo } from "./cached-response.ts";
import { passedOn, rankedFor, Upstreams } from "./upstreams.ts";

/** On a request that another cache has passed on, so that it is passed no further. */
const FORWARDED = "x-hayloft-forwarded";
/** Up to this length a body is held, so that it can go to a second store if the first is down. */
const HELD_BODY_BYTES = 1024 * 1024;

/** Who else is there. It may change at any time. */
export interface Neighbours {
  /** This cache's URL among `caches`. */
  self: string;
  caches: readonly string[];
  /** Those to ask for the blob, the best first. */
  storesFor(id: string | undefined): string[];
}

export interface CacheOptions extends Listening, Omit<AccessRules, "publicBuckets"> {
  sizeBytes: number;
  maxStaleMs: number;
  ca?: string;
}

class CacheServer {
  readonly #neighbours: Neighbours;
  readonly #cache: BlobCache;
  readonly #upstreams: Upstreams;
  readonly #access: Access;
  readonly #load: Load;
  readonly #counts = { forwarded: 0, passed: 0 };

  constructor(neighbours: Neighbours, options: CacheOptions, load: Load) {
    this.#neighbours = neighbours;
    this.#cache = new BlobCache(options.sizeBytes, options.maxStaleMs);
    this.#upstreams = new Upstreams(options.ca);
    this.#access = new Access({ ...options, publicBuckets: [] });
    this.#load = load;
  }

  answer(request: Request, target: RequestTarget): Response | Promise<Response> {
    const { path } = target;
    this.#load.checkRequests();
    this.#access.checkSite(request.headers);
    if (isBlobPath(path)) {
      const id = idOf(blobNameOf(target, queryOf(target)));
      const { self, caches } = this.#neighbours;
      const owner =
        caches.length > 1 &&
        !request.headers.has(FORWARDED) &&
        rankedFor(id, caches).find((url) => !this.#upstreams.isShunned(url));
      return owner && owner !== self ? this.#forward(owner, request, target, id) : this.#own(request, target, id);
    }
    if (path.startsWith("/blobs/") || path.startsWith("/batch/")) return this.#pass(request, target, undefined);
    if (path === "/healthz") return Response.json({ status: "ok" });
    if (path !== "/status" && path !== "/metrics")
      throw new Problem(
        404,
        "A cache serves /blobs, /batch, /healthz, /status and /metrics. Ask a store for the rest.",
      );
    this.#access.check(request.headers, "monitor");
    const { blobs, sizeBytes: bytes } = this.#cache;
    const requests = { ...this.#cache.counts, ...this.#counts };
    return path === "/status"
      ? Response.json({ blobs, bytes, requests, caches: this.#neighbours.caches })
      : metricsOf(blobs, bytes, requests);
  }

  #own(request: Request, target: RequestTarget, id: string): Response | Promise<Response> {
    const { method, headers } = request;
    if (method !== "GET" && method !== "HEAD")
      return this.#pass(request, target, id).finally(() => this.#cache.forget(id));
    const authorization = headers.get("authorization");
    const credential = Bun.SHA256.hash(JSON.stringify([authorization, queryOf(target).get("cookie")]), "base64");
    const hit = this.#cache.get(id, credential);
    if (hit) this.#load.checkDownload(hit.body.length);
    if (hit) return responseTo(request, hit, "hit");
    // A part of a blob is no reason to fetch all of it.
    if (method === "HEAD" || headers.has("range")) return this.#pass(request, target, id);
    return this.#miss(request, target, id, credential);
  }

  async #miss(request: Request, target: RequestTarget, id: string, credential: string): Promise<Response> {
    const { headers } = request;
    const authorization = headers.get("authorization");
    const ask = (): Promise<Response> =>
      this.#upstreams.send(this.#neighbours.storesFor(id), `${target.path}?${target.query}&tier`, {
        method: "GET",
        headers: authorization === null ? {} : { authorization },
      });
    const answer = await this.#cache
      .fetch(id, credential, !headers.has("via") && !headers.has("cdn-loop"), ask)
      .catch((error) => {
        throw error instanceof StoreError ? error : new BusyError("A store has broken off its answer.");
      });
    if (!(answer instanceof Response)) {
      this.#load.checkDownload(answer.body.length);
      return responseTo(request, answer, "miss");
    }
    if (![...headers.keys()].some((name) => name.startsWith("if-"))) return relayed(answer);
    await answer.body?.cancel();
    return this.#pass(request, target, id);
  }

  /** If the owner does not answer a read, this cache does. */
  async #forward(owner: string, request: Request, target: RequestTarget, id: string): Promise<Response> {
    this.#counts.forwarded++;
    const outcome = await this.#send([owner], request, target).catch(keepFailure);
    if (!(outcome instanceof StoreError)) return outcome;
    if (request.method === "GET" || request.method === "HEAD") return this.#own(request, target, id);
    throw outcome;
  }

  #pass(request: Request, target: RequestTarget, id: string | undefined): Promise<Response> {
    this.#counts.passed++;
    return this.#send(this.#neighbours.storesFor(id), request, target);
  }

  async #send(urls: readonly string[], request: Request, { path, query }: RequestTarget): Promise<Response> {
    const { method } = request;
    const headers = passedOn(request.headers);
    headers.set(FORWARDED, "1");
    const send = async (body: RequestInit["body"]): Promise<Response> =>
      relayed(await this.#upstreams.send(urls, `${path}?${query}`, { method, headers, body }));
    if (method === "GET" || method === "HEAD") return send(undefined);
    if (!(Number(request.headers.get("content-length") ?? Number.NaN) <= HELD_BODY_BYTES)) return send(request.body);
    return this.#load.withBody(request, { bytes: HELD_BODY_BYTES, message: "" }, (body) =>
      send(body as Buffer<ArrayBuffer>),
    );
  }
}

/** A short answer is read whole, since a stream would lose its length. */
async function relayed(response: Response): Promise<Response> {
  const { status } = response;
  const headers = passedOn(response.headers);
  if (!response.body || Number(headers.get("content-length") ?? Number.POSITIVE_INFINITY) > HELD_BODY_BYTES)
    return new Response(response.body, { status, headers });
  const body = await response.bytes().catch(() => {
    throw new BusyError("A store has broken off its answer.");
  });
  return new Response(body.length > 0 ? body : null, { status, headers });
}

async function metricsOf(blobs: number, bytes: number, requests: Record<string, number>): Promise<Response> {
  const registers = [new Registry()];
  new Gauge({ name: "hayloft_cache_blobs", help: "Blobs in the cache.", registers }).set(blobs);
  new Gauge({ name: "hayloft_cache_bytes", help: "What they take.", registers }).set(bytes);
  const counter = new Counter({
    name: "hayloft_cache_requests_total",
    help: "Requests, by what came of them.",
    labelNames: ["outcome"],
    registers,
  });
  for (const [outcome, count] of Object.entries(requests)) counter.inc({ outcome }, count);
  return new Response(await registers[0].metrics(), { headers: { "content-type": registers[0].contentType } });
}

export function startCacheServer(neighbours: Neighbours, options: CacheOptions): RunningServer {
  const load = new Load(() => server.pendingRequests);
  const cache = new CacheServer(neighbours, options, load);
  const problems = new ProblemWriter(options.log);
  const server = listen(options, async (request) => {
    const target = targetOf(request.url);
    load.handling++;
    try {
      return await cache.answer(request, target);
    } catch (error) {
      return problems.respond(error, request.method, target.path);
    } finally {
      load.handling--;
    }
  });
  return {
    url: originOf(options, server.port),
    async stop() {
      void server.stop();
      await untilIdle(() => server.pendingRequests);
    },
  };
}
