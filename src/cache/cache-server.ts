/**
 * Serves the port of `hayloft cache`. Each blob has one owner among the caches, chosen by a hash, and the other caches forward
 * its requests there. The owner answers reads from memory where it can, and passes everything else on to a store. A write that
 * passes through the owner drops its copy of the blob.
 */

import { Counter, Gauge, Registry } from "prom-client";
import { BusyError, keepFailure, StoreError } from "../../engine/errors.ts";
import { idOf, isBucketName } from "../../engine/needle/address.ts";
import { fileCallerOf } from "../access/bearer.ts";
import { unauthorized } from "../access/permit.ts";
import { TOKEN_START } from "../access/rules/rules.ts";
import { bearerIn, CLIENT_HEADER, type Tokens } from "../access/tokens.ts";
import type { Answer } from "../net/client.ts";
import { SMALLEST_WINDOW_BYTES, type Windows } from "../net/download.ts";
import { jsonReply, type Reply, type Request } from "../net/exchange.ts";
import type { Service } from "../net/port.ts";
import { answerPreflight, isPreflight } from "../web/cors.ts";
import { Problem, replyToError } from "../web/problem.ts";
import {
  blobNameOf,
  bucketOf,
  isBlobPath,
  isClientPath,
  queryOf,
  type RequestTarget,
  targetOf,
} from "../web/request-target.ts";
import { type BlobCache, type Copy, credentialOf, type Miss } from "./blob-cache.ts";
import { replyFrom } from "./cached-reply.ts";
import { type Neighbours, storesFor } from "./neighbours.ts";
import type { RequestCounts } from "./request-counts.ts";
import { StoreCors } from "./store-cors.ts";
import { BrokenOffError, passedOn, rankedFor, type Upstreams } from "./upstreams.ts";

/** The header that marks a request which another cache has forwarded, so that it is not forwarded again. */
const FORWARDED = "x-hayloft-forwarded";
const JUDGED = ["authorization", "referer", "user-agent"];

export interface CacheOptions {
  cache: BlobCache;
  counts: RequestCounts;
  tokens: Tokens;
  upstreams: Upstreams;
  windows: Windows;
  /** How many log lines the whole process has dropped. */
  droppedLogLines(): Promise<number>;
}

export class CacheService implements Service {
  readonly name = "cache";
  readonly separator = ", ";
  readonly replyTo = replyToError;
  /** They may be replaced at any time. */
  neighbours: Neighbours;
  readonly #cache: BlobCache;
  readonly #upstreams: Upstreams;
  readonly #tokens: Tokens;
  readonly #windows: Windows;
  readonly #cors: StoreCors;
  readonly #counts: RequestCounts;
  readonly #droppedLogLines: () => Promise<number>;
  #readiness?: Promise<boolean>;

  constructor(neighbours: Neighbours, { cache, counts, tokens, upstreams, windows, droppedLogLines }: CacheOptions) {
    this.neighbours = neighbours;
    this.#cache = cache;
    this.#counts = counts;
    this.#droppedLogLines = droppedLogLines;
    this.#upstreams = upstreams;
    this.#tokens = tokens;
    this.#windows = windows;
    this.#cors = new StoreCors((call) => upstreams.headOf(storesFor(this.neighbours, undefined), call));
  }

  async corsHeadersOf(request: Request): Promise<Record<string, string> | undefined> {
    const target = targetOf(request.target);
    return isClientPath(target.path) && isBucketName(bucketOf(target))
      ? this.#cors.headersOf(bucketOf(target), request)
      : undefined;
  }

  answer(request: Request): Reply | Promise<Reply> {
    const target = targetOf(request.target);
    const { path } = target;
    if (isPreflight(request)) return answerPreflight(request);
    if (path === "/readyz") return this.#ready();
    this.#tokens.checkSite(request);
    if (isBlobPath(path)) {
      const id = idOf(blobNameOf(target, queryOf(target)));
      const { self, caches } = this.neighbours;
      const owner =
        caches.length > 1 &&
        !request.headers.has(FORWARDED) &&
        rankedFor(id, caches).find((url) => !this.#upstreams.isShunned(url));
      return owner && owner !== self ? this.#forward(owner, request, target, id) : this.#own(request, target, id);
    }
    if (isClientPath(path)) return this.#pass(request, target, undefined);
    if (path === "/healthz") return jsonReply({ status: "ok" });
    if (path !== "/status" && path !== "/metrics")
      throw new Problem(
        404,
        "A cache serves /blobs, /batch, /healthz, /readyz, /status and /metrics. Ask a store for the rest.",
      );
    return this.#report(request, path);
  }

  async #report({ headers }: Request, path: "/status" | "/metrics"): Promise<Reply> {
    const token = bearerIn(headers);
    const caller =
      fileCallerOf(this.#tokens, token) ?? (token?.startsWith(TOKEN_START) && (await this.#askAbout(token)));
    if (!caller) throw unauthorized();
    if (!caller.mayMonitor) throw new Problem(403, "This token may not see the cache's state.");
    const { blobs, sizeBytes: bytes } = this.#cache;
    const requests = this.#counts.totals();
    return path === "/status"
      ? jsonReply({ blobs, bytes, requests, caches: this.neighbours.caches })
      : this.#droppedLogLines().then((dropped) => metricsOf(blobs, bytes, requests, dropped));
  }

  /** Only the stores know the keys. */
  async #askAbout(token: string): Promise<{ mayMonitor: boolean } | undefined> {
    const call = { method: "GET", target: "/access", headers: { authorization: `Bearer ${token}` } };
    const rights = await this.#upstreams.jsonOf<{ monitor: unknown }>(storesFor(this.neighbours, undefined), call);
    return rights && { mayMonitor: rights.monitor === true };
  }

  /** Answers /readyz. It needs no token, so concurrent requests share one round of questions to the stores. */
  async #ready(): Promise<Reply> {
    const isReady = async (url: string): Promise<true> => {
      const statusOf = async (target: string): Promise<number | undefined> =>
        (await this.#upstreams.headOf([url], { method: "GET", target, headers: {} }))?.status;
      const status = await statusOf("/readyz");
      // A store of release 0.1 has no such route.
      if ((status === 401 || status === 404 ? await statusOf("/healthz") : status) === 200) return true;
      throw new BusyError(`${url} is not ready.`);
    };
    this.#readiness ??= Promise.any(storesFor(this.neighbours, undefined).map(isReady))
      .catch(() => false)
      .finally(() => {
        this.#readiness = undefined;
      });
    if (!(await this.#readiness)) throw new BusyError("No store is ready.");
    return jsonReply({ status: "ok" });
  }

  #own(request: Request, target: RequestTarget, id: string): Reply | Promise<Reply> {
    const { method, headers } = request;
    if (method !== "GET" && method !== "HEAD")
      return this.#pass(request, target, id).finally(() => this.#cache.forget(id));
    const { edition } = this.neighbours;
    const credential = credentialOf(headers.get("authorization"), queryOf(target).get("cookie"), edition);
    const hit = this.#cache.get(id, credential, method === "GET");
    if (!hit) return this.#miss(request, target, { id, credential, edition });
    this.#counts.count("hits");
    const reply = this.#replyFrom(request, target, id, hit, "hit");
    if (!(reply instanceof Promise)) return reply;
    // A long body is copied out after its headers, and another thread may have dropped it in between.
    return reply.catch((error) => {
      if (error instanceof BusyError) return this.#miss(request, target, { id, credential, edition });
      throw error;
    });
  }

  /** Sends a store a plain GET, with only those of the client's headers by which access is decided. */
  #get(
    request: Request,
    { path, query }: RequestTarget,
    id: string,
    more: Record<string, string> = {},
  ): Promise<Answer> {
    const judged = request.headers.entries().filter(([name]) => JUDGED.includes(name));
    const own = { ...more, ...Object.fromEntries(judged), [CLIENT_HEADER]: this.#tokens.vouchFor(request) };
    return this.#upstreams.send(storesFor(this.neighbours, id), {
      method: "GET",
      target: `${path}?${query}&tier`,
      headers: own,
    });
  }

  #replyFrom(
    request: Request,
    target: RequestTarget,
    id: string,
    copy: Copy,
    outcome: "hit" | "miss",
  ): Reply | Promise<Reply> {
    const { etag } = copy.headers;
    return replyFrom(request, copy, outcome, {
      windows: this.#windows,
      peek: this.#cache.peek.bind(this.#cache, id, etag),
      fetchRange: this.#fetchRange.bind(this, request, target, id, etag),
    });
  }

  async #fetchRange(
    request: Request,
    target: RequestTarget,
    id: string,
    etag: string,
    first: number,
    mostBytes: number,
  ): Promise<Uint8Array> {
    const answer = await this.#get(request, target, id, {
      "if-match": etag,
      range: `bytes=${first}-${first + mostBytes - 1}`,
    });
    if (answer.status === 206) return this.#upstreams.readWhole(answer, mostBytes);
    answer.close();
    throw new BusyError(`A store has answered ${answer.status} for the rest of a blob.`);
  }

  async #miss(request: Request, target: RequestTarget, miss: Omit<Miss, "isFromUser">): Promise<Reply> {
    const { method, headers } = request;
    const { id } = miss;
    // A part of a blob is no reason to fetch all of it.
    if (method === "HEAD" || headers.has("range")) return this.#pass(request, target, id);
    const isFromUser = !headers.has("via") && !headers.has("cdn-loop");
    const answer = await this.#cache
      .fetch({ ...miss, isFromUser }, () => this.#get(request, target, id))
      .catch((error) => {
        if (!(error instanceof BrokenOffError)) throw error;
      });
    // The store that broke off is now asked last.
    if (!answer) return this.#pass(request, target, id);
    if (!("close" in answer)) return this.#replyFrom(request, target, id, answer, "miss");
    if (!headers.keys().some((name) => name.startsWith("if-"))) return relayed(answer);
    answer.close();
    return this.#pass(request, target, id);
  }

  /** Forwards a request to the blob's owner. If the owner does not answer a read, this cache answers it. */
  async #forward(owner: string, request: Request, target: RequestTarget, id: string): Promise<Reply> {
    this.#counts.count("forwarded");
    const outcome = await this.#send([owner], request, target).catch(keepFailure);
    const isRead = request.method === "GET" || request.method === "HEAD";
    // Another thread may be standing in for the owner, which it has failed to reach.
    if (!isRead) this.#cache.forget(id);
    if (!(outcome instanceof StoreError)) return outcome;
    if (isRead) return this.#own(request, target, id);
    throw outcome;
  }

  #pass(request: Request, target: RequestTarget, id: string | undefined): Promise<Reply> {
    this.#counts.count("passed");
    return this.#send(storesFor(this.neighbours, id), request, target);
  }

  /** Relays a request and its answer. Bodies are streamed in both directions. */
  async #send(urls: readonly string[], request: Request, { path, query }: RequestTarget): Promise<Reply> {
    const { method, headers: given, body } = request;
    const headers: Record<string, string> = {
      ...passedOn(given),
      [FORWARDED]: "1",
      [CLIENT_HEADER]: this.#tokens.vouchFor(request),
    };
    const hasBody = !body.hasEnded && method !== "GET" && method !== "HEAD";
    if (!body.hasEnded && !hasBody) delete headers["content-length"];
    const giveUp = new AbortController();
    body.whenSenderGoes(() => giveUp.abort());
    const call = {
      method,
      target: `${path}?${query}`,
      headers,
      body: hasBody ? body : undefined,
      signal: giveUp.signal,
    };
    return relayed(await this.#upstreams.send(urls, call, { hasClientFailed: () => body.isBroken }));
  }
}

function relayed({ status, headers, body, close }: Answer): Reply {
  const arrived = body.lengthBytes === 0 ? undefined : body.takeIfArrived(SMALLEST_WINDOW_BYTES);
  return {
    status,
    headers: passedOn(headers),
    body: arrived ?? { [Symbol.asyncIterator]: () => body[Symbol.asyncIterator](), close },
  };
}

async function metricsOf(
  blobs: number,
  bytes: number,
  requests: Record<string, number>,
  droppedLines: number,
): Promise<Reply> {
  const registers = [new Registry()];
  new Gauge({ name: "hayloft_cache_blobs", help: "Blobs in the cache.", registers }).set(blobs);
  new Gauge({ name: "hayloft_cache_bytes", help: "Memory that the cached blobs take.", registers }).set(bytes);
  const counter = new Counter({
    name: "hayloft_cache_requests_total",
    help: "Requests, by outcome.",
    labelNames: ["outcome"],
    registers,
  });
  for (const [outcome, count] of Object.entries(requests)) counter.inc({ outcome }, count);
  const help = "Log lines that nobody has read in time, or that could not be written.";
  new Counter({ name: "hayloft_log_lines_dropped_total", help, registers }).inc(droppedLines);
  return { status: 200, headers: { "content-type": registers[0].contentType }, body: await registers[0].metrics() };
}
