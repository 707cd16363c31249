import { STATUS_CODES } from "node:http";
import {
  BusyError,
  CancelledError,
  DamageError,
  DiskError,
  InputError,
  RefusedError,
  StoreError,
  TooLargeError,
  WarmLossError,
} from "../../engine/errors.ts";
import type { Log } from "../../engine/log.ts";

/** An answer other than success. Its message names the cause and the remedy. */
export class Problem extends Error {
  constructor(
    readonly status: number,
    detail: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(detail);
  }
}

const RETRY_SOON = { "retry-after": "1" };
const OUT_OF_RESOURCES = new Set(["EMFILE", "ENFILE", "ENOMEM"]);

/** RFC 9457. */
export function problemResponse(status: number, detail: string, headers: Record<string, string> = {}): Response {
  const body = JSON.stringify({ type: "about:blank", title: STATUS_CODES[status], status, detail });
  return new Response(body, { status, headers: { "content-type": "application/problem+json", ...headers } });
}

/** Paths and stack traces stay in the log: a reader with only a cookie sees these texts too. */
export function problemOf(error: unknown): Problem {
  if (error instanceof Problem) return error;
  if (error instanceof TooLargeError) return new Problem(413, error.message);
  if (error instanceof InputError) return new Problem(400, error.message);
  if (error instanceof BusyError || error instanceof CancelledError || error instanceof RefusedError) {
    return new Problem(503, `${error.message} Try again in a moment.`, RETRY_SOON);
  }
  if (error instanceof WarmLossError)
    return new Problem(500, `${error.message} Run hayloft recover, or write the blob again.`);
  if (error instanceof DamageError) {
    return new Problem(
      500,
      "The stored data is damaged, and there is no good copy. Run hayloft recover, or write the blob again.",
    );
  }
  if (!(error instanceof DiskError))
    return new Problem(500, "Hayloft has met a bug. The server's log has the details.");
  if (error.isFull)
    return new Problem(507, "The disk is full. Delete some blobs and merge, or free other space on it.");
  if (error.code === "ENODEV")
    return new Problem(500, "The disk that holds this is missing or has failed. hayloft status names it.");
  if (OUT_OF_RESOURCES.has(error.code)) {
    return new Problem(
      503,
      `The server is out of open files or memory (${error.code}). Try again in a moment.`,
      RETRY_SOON,
    );
  }
  return new Problem(500, `The disk has failed an operation (${error.code}). The server's log names the file.`);
}

const MOST_LOGGED_A_SECOND = 10;

/** The one place where errors become responses. */
export class ProblemWriter {
  readonly #log: Log;
  #second = 0;
  #logged = 0;

  constructor(log: Log) {
    this.#log = log;
  }

  respond(error: unknown, method: string, path: string): Response {
    const { status, message, headers } = problemOf(error);
    this.note(error, status, method, path);
    return problemResponse(status, message, headers);
  }

  /** Logs what is the server's own failure. `path` has no query, which may hold a cookie. */
  note(error: unknown, status: number, method: string, path: string): void {
    if (status >= 500 && this.#mayLog()) {
      const isBug = error instanceof Error && !(error instanceof StoreError || error instanceof Problem);
      this.#log.error({ method, path, status, cause: isBug ? error.stack : String(error) }, "A request failed.");
    }
  }

  #mayLog(): boolean {
    const second = Math.floor(performance.now() / 1000);
    if (second !== this.#second) [this.#second, this.#logged] = [second, 0];
    return this.#logged++ < MOST_LOGGED_A_SECOND;
  }
}
