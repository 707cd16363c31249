/**
 * The server's side of one connection. It reads a request, has it answered, sends the reply, and only then looks at the next request.
 *
 * A reply carries its exact length wherever that is known, and a failure in its body resets the connection. So no client or proxy can
 * take a part for the whole.
 */
import { Body } from "./body.ts";
import { Download } from "./download.ts";
import { hasUnknownLength, isStream, type Reply, type Request, type Stream } from "./exchange.ts";
import { MOST_JOINED_BYTES, ReplyBuffer } from "./reply-buffer.ts";
import { setResetOnClose } from "./socket-options.ts";
import { framingOf, keepsAlive, parseRequestHead, SyntaxFault } from "./syntax.ts";
import { ClosedError, Transport } from "./transport.ts";

/** Longer than the minute for which nginx and load balancers keep a connection, so that they are the ones to close it. */
const IDLE_MS = 75_000;
const HEAD_MS = 60_000;
/** The rest of a refused body is read and dropped for this long. Otherwise its sender might get a reset instead of the reply. */
const LINGER_MS = 30_000;
/** After a refused body with more left than this, the connection is closed. */
const MOST_SKIPPED_BYTES = 16 * 1024 * 1024;
const JOINED = new ReplyBuffer();

/** "skipping" drops the rest of a refused body. "closing" has sent its last byte, and waits for the client to close. */
type State = "idle" | "head" | "busy" | "skipping" | "closing" | "closed";

/** What became of one request. */
export interface Outcome {
  request: Request;
  status: number;
  /** The bytes sent, including the reply's head. */
  sentBytes: number;
  isWhole: boolean;
}

/** What a connection needs from its listener. */
export interface Handler {
  readonly isTls: boolean;
  readonly isStopping: boolean;
  /** The text that joins the values of a repeated header. */
  readonly separator: string;
  /** Answers a request. It never throws: an error becomes a reply. */
  answer(request: Request): Reply | Promise<Reply>;
  replyToFault(fault: SyntaxFault): Reply;
  /** Called when the body of a reply fails after its status was sent. */
  noteFailure(error: unknown, request: Request): void;
  /** Called once for each request that was given to `answer`. */
  finish(outcome: Outcome, connection: Connection): void;
  /** Counts bytes that are held in memory for a client, or releases them if negative. Returns false if the budget is exceeded. */
  charge(bytes: number, request?: Request): boolean;
}

let date = { second: 0, text: "" };

/** Begins a head in `JOINED`. */
function beginHead({ status, headers }: Reply): void {
  JOINED.begin(status);
  for (const name in headers) JOINED.addField(name, headers[name]);
  const second = Math.floor(Date.now() / 1000);
  if (second !== date.second) date = { second, text: new Date(second * 1000).toUTCString() };
  if (!("date" in headers)) JOINED.addField("date", date.text);
}

export class Connection {
  readonly transport: Transport;
  /** The client's IP address. */
  readonly address: string;
  readonly #handler: Handler;
  #state: State = "idle";
  #closesAfter = false;
  #chargedBytes = 0;
  /** For the timeouts: what had been seen at the last `tick`, and for how long that has not changed. */
  #seen = { mark: -1, quietMs: 0 };
  #stateChanges = 0;

  constructor(socket: Bun.Socket<unknown>, handler: Handler) {
    this.transport = new Transport(socket);
    this.address = socket.remoteAddress;
    this.#handler = handler;
  }

  /** Whether no request is being answered on this connection. */
  get isIdle(): boolean {
    return this.#state !== "busy";
  }

  /** Processes as much as the bytes that have arrived allow. */
  advance(): void {
    const { transport } = this;
    try {
      while (this.#state !== "busy" && this.#state !== "closed" && this.#step());
    } catch (error) {
      if (!(error instanceof SyntaxFault)) throw error;
      if (this.#state !== "skipping") this.#refuse(error);
      else this.#close();
    }
    if (transport.hasEnded && this.#state !== "busy") this.#close();
    transport.regulate();
    const unreadBytes = transport.isClosed ? 0 : transport.reader.unreadBytes;
    if (unreadBytes === this.#chargedBytes) return;
    const hasRoom = this.#handler.charge(unreadBytes - this.#chargedBytes);
    this.#chargedBytes = unreadBytes;
    // A request that is being answered has been admitted, and holds at most one read here.
    if (!hasRoom && this.#state === "head") transport.cut();
  }

  /** Cuts the connection if the other side has kept it waiting for too long. Work on this side never counts. */
  tick(elapsedMs: number, stallMs: number): void {
    const { transport } = this;
    const isBusy = this.#state === "busy";
    const mark = this.#stateChanges + (isBusy ? transport.sentBytes + transport.receivedBytes : 0);
    const isQuiet = mark === this.#seen.mark && (!isBusy || transport.isWaiting);
    this.#seen = { mark, quietMs: isQuiet ? this.#seen.quietMs + elapsedMs : 0 };
    const limitMs = isBusy ? stallMs : this.#state === "idle" ? IDLE_MS : this.#state === "head" ? HEAD_MS : LINGER_MS;
    if (this.#seen.quietMs < limitMs) this.advance();
    else if (this.#state === "idle" || this.#state === "closing") this.#close();
    else transport.cut();
  }

  #enter(state: State): void {
    this.#state = state;
    this.#stateChanges++;
  }

  /** Takes one step. Returns false if more bytes have to arrive first. */
  #step(): boolean {
    const { reader, isClosed } = this.transport;
    if (isClosed) return false;
    if (this.#state === "skipping" || this.#state === "closing") {
      while (reader.readBody());
      if (reader.isInBody) return false;
      this.#enter("idle");
    }
    if (this.#closesAfter) {
      this.#beginClosing();
      return false;
    }
    if (reader.unreadBytes === 0) return false;
    const text = reader.readHead();
    if (text !== undefined) this.#begin(text);
    else if (this.#state === "idle") this.#enter("head");
    return text !== undefined;
  }

  #begin(text: string): void {
    const { method, target, isHttp11, headers } = parseRequestHead(text, this.#handler.separator);
    const framing = framingOf(headers);
    // Such a body would be taken for an empty one, and would replace the blob.
    if (
      framing === undefined &&
      method === "PUT" &&
      !keepsAlive(headers, isHttp11) &&
      this.transport.reader.unreadBytes > 2
    )
      throw new SyntaxFault("A body needs a Content-Length.", 411);
    const body = new Body(this.transport, framing ?? 0);
    if (!body.hasEnded) body.isHeldBack = isHttp11 && headers.get("expect")?.toLowerCase() === "100-continue";
    const { isTls } = this.#handler;
    const request = {
      method,
      target,
      isHttp11,
      headers,
      body,
      isTls,
      address: this.address,
      startMs: performance.now(),
      corsHeaders: undefined,
    };
    this.#enter("busy");
    const answer = this.#handler.answer(request);
    const sending =
      answer instanceof Promise ? answer.then((reply) => this.#reply(request, reply)) : this.#reply(request, answer);
    if (sending !== undefined) void sending.then(() => this.advance());
  }

  /** Sends a reply. Returns a promise if the socket has not taken all of it at once. */
  #reply(request: Request, reply: Reply): Promise<void> | undefined {
    const { transport } = this;
    const startBytes = transport.sentBytes;
    const { body, status } = reply;
    let toClose = typeof body === "object" && "close" in body ? body : undefined;
    const closeBody = (): void => {
      toClose?.close?.();
      toClose = undefined;
    };
    // A stream may be waiting for its source, and would not notice that its reader has gone.
    transport.onGone = isStream(body) ? closeBody : undefined;
    const finish = (error?: unknown): void => {
      transport.onGone = undefined;
      closeBody();
      if (error !== undefined) transport.cut();
      if (error !== undefined && !(error instanceof ClosedError)) this.#handler.noteFailure(error, request);
      request.body.isAbandoned = true;
      if (!request.body.hasEnded) transport.endLongBody();
      const sentBytes = transport.sentBytes - startBytes;
      this.#handler.finish({ request, status, sentBytes, isWhole: !transport.isClosed }, this);
      const awaitsRest = !request.body.hasEnded && !request.body.isHeldBack && !request.body.isBroken;
      this.#enter(awaitsRest ? "skipping" : "idle");
    };
    let sending: Promise<void> | undefined;
    try {
      sending = this.#send(request, reply);
    } catch (error) {
      sending = Promise.reject(error);
    }
    if (sending === undefined) finish();
    return sending?.then(() => finish(), finish);
  }

  #send(request: Request, reply: Reply): Promise<void> | undefined {
    const { status, headers, body } = reply;
    const bytes = typeof body === "string" ? Buffer.from(body) : body;
    const hasBody = request.method !== "HEAD" && status !== 204 && status !== 304;
    const isUnframed = hasUnknownLength(request, reply);
    this.#closesAfter = !this.#mayGoOn(request) || (isUnframed && !request.isHttp11);

    beginHead(reply);
    if (!("content-length" in headers) && !isStream(bytes) && status !== 204 && status !== 304)
      JOINED.addField("content-length", bytes instanceof Download ? bytes.lengthBytes : (bytes?.length ?? 0));
    if (isUnframed && request.isHttp11) JOINED.addField("transfer-encoding", "chunked");
    if (this.#closesAfter || !request.isHttp11)
      JOINED.addField("connection", this.#closesAfter ? "close" : "keep-alive");

    if (!hasBody || bytes === undefined) return this.#sendJoined(request, JOINED.end());
    if (!(bytes instanceof Uint8Array) || bytes.length > MOST_JOINED_BYTES)
      return this.#sendLong(request, Buffer.from(JOINED.bytes.subarray(0, JOINED.end())), bytes, isUnframed);
    const sending = this.#sendJoined(request, JOINED.end(bytes));
    reply.release?.(bytes);
    return sending;
  }

  #mayGoOn({ headers, isHttp11, body }: Request): boolean {
    if (this.#handler.isStopping || this.transport.isThrottled || !keepsAlive(headers, isHttp11)) return false;
    if (body.hasEnded) return true;
    const isShort = body.lengthBytes !== undefined && this.transport.reader.leftBytes <= MOST_SKIPPED_BYTES;
    return isShort && !body.isHeldBack;
  }

  #sendJoined(request: Request, lengthBytes: number): Promise<void> | undefined {
    const count = this.transport.write(JOINED.bytes, lengthBytes);
    return count === lengthBytes
      ? undefined
      : this.#sendHeld(request, Buffer.from(JOINED.bytes.subarray(count, lengthBytes)));
  }

  async #sendHeld(request: Request, bytes: Uint8Array): Promise<void> {
    try {
      if (!this.#handler.charge(bytes.length, request)) throw new ClosedError();
      await this.transport.send(bytes);
    } finally {
      this.#handler.charge(-bytes.length);
    }
  }

  async #sendLong(
    request: Request,
    head: Buffer,
    body: Uint8Array | Download | Stream,
    isUnframed: boolean,
  ): Promise<void> {
    const { transport } = this;
    await transport.send(head);
    if (body instanceof Uint8Array) return this.#sendHeld(request, body);
    if (body instanceof Download) return body.sendTo(transport);
    if (isUnframed && request.isHttp11) return transport.sendChunked(body);
    // In HTTP/1.0, which nginx speaks by default, only a reset can show that a body of unknown length was cut short.
    if (isUnframed) setResetOnClose(transport.socket, true);
    for await (const piece of body) await transport.send(piece);
    if (isUnframed && !transport.isClosed) setResetOnClose(transport.socket, false);
  }

  #refuse(fault: SyntaxFault): void {
    const reply = this.#handler.replyToFault(fault);
    const body = Buffer.from(reply.body as string);
    beginHead(reply);
    JOINED.addField("content-length", body.length);
    JOINED.addField("connection", "close");
    this.transport.write(JOINED.bytes, JOINED.end(body));
    this.#beginClosing();
  }

  /** If the socket were closed at once, a stray byte from the client would reset it, and the end of the reply would be lost. */
  #beginClosing(): void {
    this.transport.socket.shutdown();
    this.transport.reader.beginBody("until close");
    this.#enter("closing");
    while (this.transport.reader.readBody());
  }

  #close(): void {
    if (this.#state === "closed") return;
    this.#enter("closed");
    this.transport.close();
  }
}
