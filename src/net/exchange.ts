/** What a service sees of HTTP: a request, and the reply that it makes. */
import type { Body } from "./body.ts";
import type { Download } from "./download.ts";
import type { RequestHead } from "./syntax.ts";

export interface Request extends RequestHead {
  body: Body;
  isTls: boolean;
  /** The IP address of the connection's other end. */
  address: string;
  /** When the request's head arrived, by `performance.now`. */
  startMs: number;
  /** For a request from another site's page: the CORS headers, if a rule allows it. */
  corsHeaders?: Record<string, string>;
}

export interface Reply {
  status: number;
  /** Content-Length is added unless it is already here, as for a HEAD. A stream without it is sent in chunks. */
  headers: Record<string, string>;
  /**
   * A body of up to 256 KiB may be a borrowed buffer, if the reply is returned synchronously. A stream that throws cuts the
   * connection.
   */
  body?: string | Uint8Array | Download | Stream;
  /** Called with a body of bytes once it has been copied for sending. */
  release?(body: Uint8Array): void;
}

/** `close` is called once, when the stream is no longer needed. That may be before it has been read, or during a read. */
export interface Stream extends AsyncIterable<Uint8Array> {
  close?(): void;
  /** The content itself shows whether it is complete, so the stream may be sent even where HTTP cannot show that. */
  marksItsEnd?: boolean;
}

export function emptyReply(status: number, headers: Record<string, string> = {}): Reply {
  return { status, headers };
}

export function jsonReply(value: unknown, status = 200, headers: Record<string, string> = {}): Reply {
  return {
    status,
    headers: { "content-type": "application/json;charset=utf-8", ...headers },
    body: JSON.stringify(value),
  };
}

/** Lets a promise deliver the reply. A borrowed body would be invalid by then, so it is copied. */
export function deferrable(answer: Reply | Promise<Reply>): Reply | Promise<Reply> {
  if (!(answer instanceof Promise) && answer.body instanceof Uint8Array) answer.body = Buffer.from(answer.body);
  return answer;
}

export function isStream(body: Reply["body"]): body is Stream {
  return typeof body === "object" && Symbol.asyncIterator in body;
}

/** Whether the reply has a body whose length is not known beforehand. */
export function hasUnknownLength({ method }: Request, { status, headers, body }: Reply): boolean {
  return isStream(body) && !("content-length" in headers) && method !== "HEAD" && status !== 204 && status !== 304;
}
