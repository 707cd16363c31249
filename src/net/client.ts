/**
 * An HTTP/1.1 client for calls to other hosts and caches, with a pool of idle connections. Unlike `fetch`, it ignores proxy
 * variables, has no limit that pings would share with slow transfers, and reads an answer only as fast as the caller consumes
 * it. A call is sent a second time only if it is marked as repeatable.
 */

import { Body } from "./body.ts";
import { type Fields, fieldLines, framingOf, keepsAlive, parseResponseHead } from "./syntax.ts";
import { Transport } from "./transport.ts";

/** How long an idle connection is kept. This is well below the time after which the other host closes it. */
const IDLE_MS = 20_000;
/** A call that cannot be repeated reuses a connection only if that has been idle for less than this. */
const FRESH_MS = 1000;
const DEFAULT_STALL_MS = 15 * 60_000;
const MOST_IDLE_PER_HOST = 64;
const MOST_JOINED_BYTES = 64 * 1024;

export interface Trust {
  /** A certificate to trust, as PEM. A change applies to new connections. */
  ca?: string;
}

export interface Call {
  method: string;
  target: string;
  /** Content-Length is added for a body of bytes. A stream without that header is sent in chunks. */
  headers: Record<string, string>;
  body?: Uint8Array | AsyncIterable<Uint8Array>;
  signal?: AbortSignal;
  /** The call may be sent a second time, if a reused connection ends with no answer. */
  isRepeatable?: boolean;
}

export interface Answer {
  /** The host that has answered. */
  origin: string;
  status: number;
  headers: Fields;
  body: Body;
  /** Gives up the body, unless it has been read to its end. */
  close(): void;
}

/** The connection could not be made, so nothing of the call has been sent. `code` is a system or TLS error code. */
export class ConnectError extends Error {
  constructor(readonly code: string) {
    super(`The connection failed (${code}).`);
  }
}

interface Link {
  transport: Transport;
  /** When the connection became idle. Set only while it is in the pool. */
  idleSinceMs?: number;
  /** The bytes sent and received as of the last check, and when that count last changed. */
  moved?: { bytes: number; atMs: number };
}

export class HttpClient {
  readonly #trust: Trust;
  readonly #stallMs: number;
  /** The idle connections by origin, with the most recently used last. */
  readonly #idle = new Map<string, Link[]>();
  readonly #links = new Set<Link>();

  /** A call whose other side neither sends nor takes a byte for `stallMs` is given up. */
  constructor(trust: Trust, stallMs = DEFAULT_STALL_MS) {
    this.#stallMs = stallMs;
    this.#trust = trust;
    setInterval(() => this.#tidy(), IDLE_MS / 4).unref();
  }

  /** Resolves with the answer's head. The signal also ends the reading of its body. */
  async send(origin: string, call: Call): Promise<Answer> {
    const { isRepeatable = false } = call;
    const kept = this.#takeIdle(origin, isRepeatable ? IDLE_MS : FRESH_MS);
    if (kept) {
      const { receivedBytes } = kept.transport;
      try {
        return await this.#exchange(origin, kept, call);
      } catch (error) {
        // The other side may have closed the connection just before the call came.
        if (!isRepeatable || call.signal?.aborted || kept.transport.receivedBytes > receivedBytes) throw error;
      }
    }
    return this.#exchange(origin, await this.#connect(origin, call.signal), call);
  }

  async #exchange(origin: string, link: Link, call: Call): Promise<Answer> {
    const { transport } = link;
    const { signal } = call;
    let isOver = false;
    const end = (isReusable: boolean): void => {
      if (isOver) return;
      isOver = true;
      signal?.removeEventListener("abort", close);
      if (isReusable) this.#keep(origin, link);
      else transport.cut();
    };
    const close = (): void => end(false);
    signal?.addEventListener("abort", close);
    if (signal?.aborted) close();

    let isSent = false;
    let sourceFailure: unknown;
    // The answer may be a refusal that comes before the body has gone.
    sendCall(transport, origin, call).then(
      () => {
        isSent = true;
      },
      (error) => {
        if (transport.isClosed) return;
        sourceFailure = error;
        close();
      },
    );
    try {
      const { status, isHttp11, headers } = await readFinalHead(transport);
      const hasBody = call.method !== "HEAD" && status !== 204 && status !== 304;
      const body = new Body(transport, hasBody ? (framingOf(headers) ?? "until close") : 0);
      body.onEnd = () => end(isSent && !transport.isThrottled && keepsAlive(headers, isHttp11));
      if (body.hasEnded) body.onEnd();
      return { origin, status, headers, body, close };
    } catch (error) {
      close();
      throw sourceFailure ?? error;
    }
  }

  #connect(origin: string, signal: AbortSignal | undefined): Promise<Link> {
    const { protocol, hostname, port } = new URL(origin);
    const { ca } = this.#trust;
    const isTls = protocol === "https:";
    const { promise, resolve, reject } = Promise.withResolvers<Link>();
    let link: Link | undefined;
    const fail = (code: unknown): void => {
      reject(new ConnectError(String(code ?? "ECONNRESET")));
      link?.transport.cut();
    };
    const abort = (): void => fail("ETIMEDOUT");
    signal?.addEventListener("abort", abort);
    /** Handles new bytes. An idle connection expects none, so it is closed. */
    const wake = (): void => (link?.idleSinceMs === undefined ? link?.transport.regulate() : link.transport.close());
    const socket: Bun.SocketHandler = {
      open: (opened) => {
        link = { transport: new Transport(opened) };
        this.#links.add(link);
        if (signal?.aborted) abort();
        else if (!isTls) resolve(link);
      },
      handshake: (opened, isDone, error) =>
        isDone && opened.authorized ? resolve(link as Link) : fail((error as NodeJS.ErrnoException | null)?.code),
      data: (_, bytes) => {
        link?.transport.onData(bytes);
        wake();
      },
      drain: () => link?.transport.onDrain(),
      end: () => link?.transport.close(),
      close: () => {
        if (link) this.#links.delete(link);
        link?.transport.onClose();
        reject(new ConnectError("ECONNRESET"));
      },
    };
    const address = { hostname: hostname.replace(/^\[|\]$/g, ""), port: Number(port || (isTls ? 443 : 80)) };
    Bun.connect({ ...address, tls: isTls && (ca ? { ca } : true), socket }).catch((error) => fail(error.code));
    return promise.finally(() => signal?.removeEventListener("abort", abort));
  }

  #takeIdle(origin: string, withinMs: number): Link | undefined {
    const links = this.#idle.get(origin) ?? [];
    while (links.at(-1)?.transport.isClosed) links.pop();
    const link = links.at(-1);
    if (!link || performance.now() - (link.idleSinceMs as number) > withinMs) return undefined;
    links.pop();
    link.idleSinceMs = undefined;
    return link;
  }

  #keep(origin: string, link: Link): void {
    const links = this.#idle.get(origin) ?? [];
    link.idleSinceMs = performance.now();
    if (link.transport.reader.unreadBytes > 0 || links.length >= MOST_IDLE_PER_HOST) link.transport.close();
    else if (links.push(link) === 1) this.#idle.set(origin, links);
  }

  #tidy(): void {
    for (const link of this.#links) {
      const { transport, moved } = link;
      const bytes = transport.sentBytes + transport.receivedBytes;
      if (bytes !== moved?.bytes || !transport.isWaiting) link.moved = { bytes, atMs: performance.now() };
      else if (performance.now() - moved.atMs > this.#stallMs) transport.cut();
    }
    for (const [origin, links] of this.#idle) {
      while (links.length > 0 && performance.now() - (links[0].idleSinceMs as number) > IDLE_MS)
        links.shift()?.transport.close();
      if (links.length === 0) this.#idle.delete(origin);
    }
  }
}

async function sendCall(transport: Transport, origin: string, { method, target, headers, body }: Call): Promise<void> {
  const isChunked = body !== undefined && !(body instanceof Uint8Array) && !("content-length" in headers);
  let text = `${method} ${target} HTTP/1.1\r\nhost: ${origin.slice(origin.indexOf("//") + 2)}\r\n${fieldLines(headers)}`;
  if (body instanceof Uint8Array) text += `content-length: ${body.length}\r\n`;
  const head = Buffer.from(isChunked ? `${text}transfer-encoding: chunked\r\n\r\n` : `${text}\r\n`, "latin1");
  if (body instanceof Uint8Array && body.length <= MOST_JOINED_BYTES)
    return transport.send(Buffer.concat([head, body]));
  await transport.send(head);
  if (body instanceof Uint8Array) await transport.send(body);
  else if (isChunked) await transport.sendChunked(body);
  else for await (const bytes of body ?? []) await transport.send(bytes);
}

async function readFinalHead(transport: Transport): Promise<ReturnType<typeof parseResponseHead>> {
  for (;;) {
    const text = transport.reader.readHead();
    const head = text === undefined ? undefined : parseResponseHead(text);
    if (head && head.status >= 200) return head;
    if (!head && transport.hasEnded) throw new Error("The connection has ended before the answer.");
    if (!head) await transport.arrival();
  }
}

/** The answer's whole body. It throws, and closes the answer, if that is longer than `mostBytes` or pauses for `stallMs`. */
export async function wholeBodyOf(answer: Answer, mostBytes: number, stallMs?: number): Promise<Buffer> {
  const arrived = answer.body.takeIfArrived(mostBytes);
  if (arrived) return arrived;
  answer.body.isPaced = false;
  const runs: Buffer[] = [];
  let sizeBytes = 0;
  const stall = stallMs === undefined ? undefined : setTimeout(answer.close, stallMs);
  try {
    for await (const bytes of answer.body) {
      stall?.refresh();
      sizeBytes += bytes.length;
      if (sizeBytes > mostBytes) throw new Error("The answer is too long.");
      runs.push(bytes);
    }
  } finally {
    clearTimeout(stall);
    answer.close();
  }
  return runs.length === 1 ? runs[0] : Buffer.concat(runs, sizeBytes);
}
