/** It runs on node:http, which gives the path as it was sent and keeps the length of a streamed answer. Bun.serve does neither. */

import { randomBytes } from "node:crypto";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { createServer as createTlsServer } from "node:https";
import type { AddressInfo } from "node:net";
import { BusyError, StoreError } from "../../engine/errors.ts";
import type { Bytes } from "../blobs/large/pieces.ts";
import type { Storage } from "../blobs/storage.ts";
import { cannotListen, type Listening, originOf, type RunningServer, untilIdle } from "../http/listening.ts";
import { Load } from "../http/load.ts";
import { ProblemWriter } from "../http/problem.ts";
import type { Traffic } from "../http/traffic.ts";
import { authenticate } from "./auth/authenticate.ts";
import { Keys } from "./auth/keys.ts";
import { corsHeadersOf, preflight } from "./buckets/cors.ts";
import { type Reply, type S3Api, xmlReply } from "./call.ts";
import { s3ErrorOf } from "./errors.ts";
import { perform } from "./operations.ts";
import { loadChecksums } from "./payload/checksums.ts";
import { RequestParser, type S3Request } from "./request.ts";

/** Long enough for a copy of 5 GiB, during which nothing is sent. */
const IDLE_TIMEOUT_MS = 300_000;
const STALL_MS = 300_000;
/** An answer counts as finished once it is ended, so a longer one is ended only when the client has taken it. */
const SMALL_BODY_BYTES = 256 * 1024;
const KEEP_ALIVE_MS = 65_000;
const MOST_HEADER_BYTES = 32 * 1024;

export interface S3Options extends Listening {
  /** Each access key's secret. */
  secrets: ReadonlyMap<string, string>;
  domains: readonly string[];
  publicBuckets: readonly string[];
}

class S3Server {
  unfinished = 0;
  isStopping = false;
  readonly #api: S3Api;
  readonly #traffic: Traffic;
  readonly #parser: RequestParser;
  readonly #problems: ProblemWriter;
  readonly #idStart = randomBytes(4).toString("hex").toUpperCase();
  #requests = 0;
  #date = { second: 0, text: "" };

  constructor({ blobs, large, buckets, traffic }: Storage & { traffic: Traffic }, options: S3Options) {
    this.#traffic = traffic;
    const load = new Load(() => this.unfinished);
    this.#api = {
      blobs,
      large,
      buckets,
      load,
      keys: new Keys(options.secrets),
      publicBuckets: new Set(options.publicBuckets),
    };
    this.#parser = new RequestParser([...options.domains, options.hostname, "localhost", "s3.localhost"]);
    this.#problems = new ProblemWriter(options.log);
  }

  get handling(): number {
    return this.#api.load.handling;
  }

  readonly #onClose = (): void => void this.unfinished--;

  /** `isWaiting` says that the client holds its body back until it is asked for. */
  async handle(message: IncomingMessage, response: ServerResponse, isWaiting: boolean): Promise<void> {
    const { load } = this.#api;
    const startMs = performance.now();
    const id = this.#idStart + (this.#requests++).toString(16).toUpperCase();
    let isBodyHeldBack = isWaiting;
    let request: S3Request | undefined;
    let reply: Reply;
    let cors: Record<string, string> | undefined;
    const openBody = (): IncomingMessage => {
      if (isBodyHeldBack) response.writeContinue();
      isBodyHeldBack = false;
      return message;
    };
    this.unfinished++;
    response.on("close", this.#onClose);
    load.handling++;
    try {
      request = this.#parser.parse(message);
      if (request.headers.has("origin")) cors = await corsHeadersOf(this.#api, request);
      const answer = this.#answer(request, openBody);
      reply = answer instanceof Promise ? await answer : answer;
    } catch (error) {
      const { code, status, message: text, headers } = s3ErrorOf(error);
      if (code !== "NotImplemented") this.#problems.note(error, status, message.method ?? "", request?.path ?? "");
      reply = xmlReply("Error", { Code: code, Message: text, Resource: request?.path, RequestId: id }, headers, status);
      // The rest of a refused body is read and dropped, or the client would not get to see why.
      if (!isBodyHeldBack) message.unpipe().resume();
    } finally {
      load.handling--;
    }
    const { status, headers, body } = reply;
    this.#traffic.note("s3", message.method ?? "", status, startMs);
    if (cors) Object.assign(headers, cors);
    headers["x-amz-request-id"] = id;
    headers.date = this.#dateHeader();
    if (isBodyHeldBack || this.isStopping) headers.connection = "close";
    if (body instanceof Uint8Array && body.length > SMALL_BODY_BYTES) {
      await this.#stream(response.writeHead(status, headers), [body], "");
    } else if (body === undefined || typeof body === "string" || body instanceof Uint8Array) {
      if (status !== 204 && status !== 304) headers["content-length"] ??= String(body ? Buffer.byteLength(body) : 0);
      response.writeHead(status, headers).end(body);
    } else {
      await this.#stream(response.writeHead(status, headers), body, request?.path ?? "");
    }
  }

  /** SDKs set the clock that they sign with by this header, so it gives the time by which signatures are checked. */
  #dateHeader(): string {
    const second = Math.floor(this.#api.blobs.time.nowMs() / 1000);
    if (second !== this.#date.second) this.#date = { second, text: new Date(second * 1000).toUTCString() };
    return this.#date.text;
  }

  #answer(request: S3Request, openBody: () => IncomingMessage): Reply | Promise<Reply> {
    const api = this.#api;
    if (this.isStopping) throw new BusyError("The host is stopping.");
    api.load.checkRequests();
    if (request.method === "OPTIONS") return preflight(api, request);
    return perform({ api, request, signer: authenticate(request, api.keys, api.blobs.time.nowMs()), openBody });
  }

  async #stream(response: ServerResponse, pieces: Bytes, path: string): Promise<void> {
    try {
      for await (const piece of pieces) {
        if (!response.destroyed && !response.write(piece)) await drained(response);
        if (response.destroyed) return;
      }
      response.end();
    } catch (error) {
      this.#problems.note(error, error instanceof StoreError ? s3ErrorOf(error).status : 500, "GET", path);
      // Short of its length, so the client cannot take what it has got for the whole.
      response.destroy();
    }
  }
}

function drained(response: ServerResponse): Promise<void> {
  return new Promise((resolve) => {
    // A stalled reader would keep a deleted blob's pieces.
    const stalled = setTimeout(() => response.destroy(), STALL_MS);
    const wake = (): void => {
      clearTimeout(stalled);
      response.off("drain", wake).off("close", wake);
      resolve();
    };
    response.on("drain", wake).on("close", wake);
  });
}

export async function startS3Server(
  storage: Storage & { traffic: Traffic },
  options: S3Options,
): Promise<RunningServer> {
  await loadChecksums();
  const s3 = new S3Server(storage, options);
  const settings = { requestTimeout: 0, keepAliveTimeout: KEEP_ALIVE_MS, maxHeaderSize: MOST_HEADER_BYTES };
  const server = options.tls ? createTlsServer({ ...settings, ...options.tls }) : createServer(settings);
  const handler = (isWaiting: boolean) => (message: IncomingMessage, response: ServerResponse) =>
    void s3.handle(message, response, isWaiting).catch((error) => {
      options.log.error({ cause: String(error) }, "An answer could not be sent.");
      response.destroy();
    });
  server.on("request", handler(false)).on("checkContinue", handler(true)).setTimeout(IDLE_TIMEOUT_MS);
  await new Promise<void>((resolve, reject) => {
    server.once("error", (error) => reject(cannotListen(options, error, "--s3-listen")));
    server.listen(options.port, options.hostname.replace(/^\[|\]$/g, ""), resolve);
  });
  return {
    url: originOf(options, (server.address() as AddressInfo).port),
    async stop() {
      s3.isStopping = true;
      await untilIdle(() => s3.unfinished + s3.handling);
      // Only now, as it takes a connection for idle while its last answer is still on its way.
      server.close();
      server.closeAllConnections();
    },
  };
}
