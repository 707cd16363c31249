/**
 * Passes the requests of one port to its service. It admits them, adds the CORS headers, and turns errors into replies and log
 * lines.
 */

import { noteWork } from "../../engine/concurrency/collector.ts";
import type { Gauge } from "../../engine/concurrency/gauges.ts";
import { BusyError, StoreError } from "../../engine/errors.ts";
import type { Log } from "../../engine/log.ts";
import type { AccessLog } from "./access-log.ts";
import type { Connection, Handler, Outcome } from "./connection.ts";
import { deferrable, hasUnknownLength, isStream, type Reply, type Request } from "./exchange.ts";
import { SyntaxFault } from "./syntax.ts";

/** Long uploads may take only this share of the requests, so that reads and small writes still get in. */
const UPLOADS_SHARE = 3 / 4;
const SHORT_BODY_BYTES = 64 * 1024;
/** The memory budget for unread requests, and for replies other than blobs that slow clients have yet to take. */
const MOST_HELD_BYTES = 256 * 1024 * 1024;
const MOST_LOGGED_PER_SECOND = 10;

/** What a port serves: the native API, S3 or a cache. */
export interface Service {
  /** The service's name in the access log. */
  name: "native" | "s3" | "cache";
  /** The text that joins the values of a repeated header. */
  separator: string;
  answer(request: Request): Reply | Promise<Reply>;
  /** `request` is undefined for a `SyntaxFault`. */
  replyTo(error: unknown, request: Request | undefined): Reply;
  /** For a request with an Origin: the CORS headers, if a rule allows it. */
  corsHeadersOf(request: Request): Promise<Record<string, string> | undefined>;
  /** Sees each reply before it is sent, and may add headers. */
  onReply?(request: Request, reply: Reply): void;
  /**
   * Whether to admit the request however busy the process is. Hosts that are full of clients' requests must still answer each
   * other.
   */
  isExempt?(request: Request): boolean;
  /** Cancels the requests that would outlast a shutdown, such as long jobs. */
  cancel?(): Promise<void>;
}

export interface PortOptions {
  isTls: boolean;
  /** The load of all ports together. */
  load: { requests: Gauge; heldBytes: Gauge };
  /** The limit on `load.requests`. */
  mostRequests: number;
  log: Log;
  accessLog?: AccessLog;
}

export class Port implements Handler {
  readonly service: Service;
  readonly isTls: boolean;
  readonly separator: string;
  isStopping = false;
  /** The number of requests in progress on this port. */
  requests = 0;
  readonly #options: PortOptions;
  #logged = { second: 0, count: 0 };

  constructor(service: Service, options: PortOptions) {
    this.service = service;
    this.isTls = options.isTls;
    this.separator = service.separator;
    this.#options = options;
  }

  answer(request: Request): Reply | Promise<Reply> {
    this.requests++;
    try {
      const { load, mostRequests } = this.#options;
      const isShort = (request.body.lengthBytes ?? Number.POSITIVE_INFINITY) <= SHORT_BODY_BYTES;
      if (load.requests.add(1) > mostRequests * (isShort ? 1 : UPLOADS_SHARE) && !this.service.isExempt?.(request))
        throw new BusyError("Too many requests are under way.");
      if (this.isStopping) throw new BusyError("The host is stopping.");
      const answer = request.headers.has("origin") ? this.#answerPage(request) : this.service.answer(request);
      if (!(answer instanceof Promise)) return this.#complete(request, answer);
      return answer.then(
        (reply) => this.#complete(request, reply),
        (error) => this.#fail(request, error),
      );
    } catch (error) {
      return this.#fail(request, error);
    }
  }

  replyToFault(fault: SyntaxFault): Reply {
    return this.service.replyTo(fault, undefined);
  }

  /** Logs a failed request. Only the path is logged, since a query may hold a cookie. */
  noteFailure(error: unknown, { method, target }: Request, status = 500): void {
    const second = Math.floor(performance.now() / 1000);
    if (second !== this.#logged.second) this.#logged = { second, count: 0 };
    if (this.#logged.count++ >= MOST_LOGGED_PER_SECOND) return;
    const isBug = error instanceof Error && !(error instanceof StoreError || "status" in error);
    const cause = isBug ? error.stack : String(error);
    this.#options.log.error({ method, path: target.split(/[?#]/, 1)[0], status, cause }, "A request failed.");
  }

  finish(outcome: Outcome, connection: Connection): void {
    this.requests--;
    noteWork();
    this.#options.load.requests.add(-1);
    this.#options.accessLog?.note(this.service.name, connection.address, outcome);
  }

  charge(bytes: number, request?: Request): boolean {
    const { load } = this.#options;
    return (
      load.heldBytes.add(bytes) <= MOST_HELD_BYTES ||
      (request !== undefined && this.service.isExempt?.(request) === true)
    );
  }

  async #answerPage(request: Request): Promise<Reply> {
    request.corsHeaders = await this.service.corsHeadersOf(request);
    return deferrable(this.service.answer(request));
  }

  #fail(request: Request, error: unknown): Reply {
    const reply = this.service.replyTo(error, request);
    if (reply.status >= 500 && reply.status !== 501) this.noteFailure(error, request, reply.status);
    return this.#complete(request, reply);
  }

  /**
   * Refuses to send a body of unknown length to an HTTP/1.0 client over TLS. Only a reset could show that it was cut short, and
   * under TLS nginx takes a reset for a normal end.
   */
  #refuseIfUnframed(request: Request, reply: Reply): Reply {
    const { body } = reply;
    if (!isStream(body) || body.marksItsEnd || !hasUnknownLength(request, reply)) return reply;
    body.close?.();
    const reason =
      "Over TLS, HTTP/1.0 cannot show whether this answer is complete. Use HTTP/1.1: in nginx, set proxy_http_version 1.1.";
    return this.service.replyTo(new SyntaxFault(reason, 505), request);
  }

  #complete(request: Request, answered: Reply): Reply {
    const reply = request.isTls && !request.isHttp11 ? this.#refuseIfUnframed(request, answered) : answered;
    // Vary is set even with no Origin. Otherwise a browser would give a script the copy that it cached for an <img>, which has
    // no CORS headers.
    reply.headers.vary =
      request.method === "OPTIONS" ? "Origin, Access-Control-Request-Headers, Access-Control-Request-Method" : "Origin";
    if (request.corsHeaders) Object.assign(reply.headers, request.corsHeaders);
    this.service.onReply?.(request, reply);
    return reply;
  }
}
