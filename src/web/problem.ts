/**
 * Maps errors to HTTP statuses and to messages for clients. The native port and a cache send them as RFC 9457 problems, and S3
 * translates them into its own errors.
 */

import { STATUS_CODES } from "node:http";
import {
  BusyError,
  CancelledError,
  DamageError,
  DiskError,
  InputError,
  NotHeldError,
  QuotaError,
  ReadOnlyError,
  RefusedError,
  TooLargeError,
  WarmLossError,
} from "../../engine/errors.ts";
import type { Reply } from "../net/exchange.ts";
import { SyntaxFault } from "../net/syntax.ts";

/** An error reply. Its message names the cause and the remedy. */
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

/** An error reply in the format of RFC 9457. */
export function problemReply(status: number, detail: string, headers: Record<string, string> = {}): Reply {
  const body = JSON.stringify({ type: "about:blank", title: STATUS_CODES[status], status, detail });
  return { status, headers: { "content-type": "application/problem+json", ...headers }, body };
}

/** The one place where errors become replies, on the native port and a cache's. */
export function replyToError(error: unknown): Reply {
  const { status, message, headers } = problemOf(error);
  return problemReply(status, message, headers);
}

/**
 * Chooses an error's status and message. Paths and stack traces stay in the log, because a reader with only a cookie sees these
 * messages too.
 */
export function problemOf(error: unknown): Problem {
  if (error instanceof Problem) return error;
  if (error instanceof SyntaxFault) return new Problem(error.status, error.message);
  if (error instanceof TooLargeError) return new Problem(413, error.message);
  if (error instanceof InputError) return new Problem(400, error.message);
  if (error instanceof BusyError || error instanceof CancelledError || error instanceof RefusedError) {
    return new Problem(503, `${error.message} Try again in a moment.`, RETRY_SOON);
  }
  if (error instanceof ReadOnlyError || error instanceof QuotaError) return new Problem(403, error.message);
  if (error instanceof NotHeldError) return new Problem(500, error.message);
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
