/** Serves the S3 API. It parses and authenticates a request, runs its operation, and writes errors as S3 does. */

import { randomBytes } from "node:crypto";
import { type Authority, Permit } from "../access/permit.ts";
import type { Storage } from "../blobs/storage.ts";
import type { Windows } from "../net/download.ts";
import { deferrable, emptyReply, type Reply, type Request } from "../net/exchange.ts";
import type { Service } from "../net/port.ts";
import { corsHeadersOf, isPreflight, NO_CORS_RULE } from "../web/cors.ts";
import type { Traffic } from "../web/traffic.ts";
import { authenticate } from "./auth/authenticate.ts";
import type { Keys, Signer } from "./auth/keys.ts";
import { checkCredential, type S3Api, xmlReply } from "./call/call.ts";
import { perform } from "./operations.ts";
import { loadChecksums } from "./protocol/checksums.ts";
import { detailsOf, S3Error, s3ErrorOf } from "./protocol/errors.ts";
import { RequestParser, type S3Request } from "./protocol/request.ts";

export interface S3Options {
  keys: Keys;
  /** The domains under which the host name BUCKET.DOMAIN names a bucket. */
  domains: readonly string[];
  authority: Authority;
}

class S3Service implements Service {
  readonly name = "s3";
  readonly separator = ",";
  readonly #api: S3Api;
  readonly #authority: Authority;
  readonly #traffic: Traffic;
  readonly #parser: RequestParser;
  readonly #idStart = randomBytes(4).toString("hex").toUpperCase();
  #requests = 0;
  #date = { second: 0, text: "" };

  constructor(
    { blobs, large, buckets, spools, traffic }: Storage & { traffic: Traffic },
    windows: Windows,
    options: S3Options,
  ) {
    this.#traffic = traffic;
    this.#api = {
      blobs,
      large,
      buckets,
      spools,
      windows,
      keys: options.keys,
      book: options.authority.book,
    };
    options.keys.book = options.authority.book;
    this.#authority = options.authority;
    this.#parser = new RequestParser([...options.domains, "localhost", "s3.localhost"]);
  }

  answer(sent: Request): Reply | Promise<Reply> {
    const request = this.#parser.parse(sent);
    if (request.method === "OPTIONS") return answerPreflight(sent);
    const waiting = this.#api.book.whenCurrent();
    return waiting?.then(() => deferrable(this.#authenticate(sent, request))) ?? this.#authenticate(sent, request);
  }

  #authenticate(sent: Request, request: S3Request): Reply | Promise<Reply> {
    const { keys, blobs } = this.#api;
    const signer = keys.withNewKeys(() => authenticate(request, keys, blobs.time.nowMs()));
    return signer instanceof Promise
      ? signer.then((own) => deferrable(this.#perform(sent, request, own)))
      : this.#perform(sent, request, signer);
  }

  #perform(sent: Request, request: S3Request, signer: Signer | undefined): Reply | Promise<Reply> {
    const permit = new Permit(this.#authority, sent, signer?.caller);
    checkCredential(permit);
    return perform({ api: this.#api, request, signer, permit, body: sent.body });
  }

  async corsHeadersOf(request: Request): Promise<Record<string, string> | undefined> {
    return corsHeadersOf(this.#api.buckets, this.#parser.parse(request).bucket, request);
  }

  replyTo(cause: unknown, sent: Request | undefined): Reply {
    const error = s3ErrorOf(cause);
    const request = sent && this.#parsedIfValid(sent);
    const id = this.#nextId();
    const tree = { Code: error.code, Message: error.message, ...detailsOf(error, request), Resource: request?.path };
    return xmlReply(
      "Error",
      { ...tree, RequestId: id, HostId: this.#idStart },
      { ...error.headers, "x-amz-request-id": id },
      error.status,
    );
  }

  onReply({ method, startMs }: Request, { status, headers }: Reply): void {
    this.#traffic.note("s3", method, status, startMs);
    headers["x-amz-request-id"] ??= this.#nextId();
    headers.date = this.#dateHeader();
  }

  #parsedIfValid(sent: Request): S3Request | undefined {
    try {
      return this.#parser.parse(sent);
    } catch {
      return undefined;
    }
  }

  #nextId(): string {
    return this.#idStart + (this.#requests++).toString(16).toUpperCase();
  }

  /** SDKs set the clock that they sign with by this header, so it gives the time by which signatures are checked. */
  #dateHeader(): string {
    const second = Math.floor(this.#api.blobs.time.nowMs() / 1000);
    if (second !== this.#date.second) this.#date = { second, text: new Date(second * 1000).toUTCString() };
    return this.#date.text;
  }
}

/** Answers a CORS preflight. No signature is checked, because a browser does not sign it, whatever the URL says. */
function answerPreflight(request: Request): Reply {
  if (!isPreflight(request))
    throw new S3Error("BadRequest", "A preflight needs the headers Origin and Access-Control-Request-Method.");
  if (!request.corsHeaders) throw new S3Error("AccessForbidden", NO_CORS_RULE);
  return emptyReply(200);
}

export async function s3Service(
  storage: Storage & { traffic: Traffic },
  windows: Windows,
  options: S3Options,
): Promise<Service> {
  await loadChecksums();
  return new S3Service(storage, windows, options);
}
