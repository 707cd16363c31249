/**
 * What all of a process's ports have in common: listening, TLS, timeouts, the bounds on requests and memory, CORS, and logs.
 *
 * It runs on Bun's sockets, because neither of Bun's HTTP servers will do. `Bun.serve` drops the length of a streamed answer, keeps a
 * whole answer for a slow reader and cuts slow uploads. `node:http` answers a quarter fewer small requests.
 */
import { createSecureContext, type SecureContext } from "node:tls";
import { Gauge } from "../../engine/concurrency/gauges.ts";
import type { Log } from "../../engine/log.ts";
import type { AccessLog } from "./access-log.ts";
import { Connection } from "./connection.ts";
import { Windows } from "./download.ts";
import { Port, type Service } from "./port.ts";
import { bind, type Endpoint } from "./port-claim.ts";
import { setBacklog } from "./socket-options.ts";

export const DEFAULT_STALL_MS = 10 * 60_000;
/** How long a stop waits for the requests under way. */
const GRACE_MS = 30_000;
const TICK_MS = 1000;
const BACKLOG = 4096;
const MOST_CONNECTIONS = 32_768;
const MOST_REQUESTS = 16_384;
/**
 * Shares of the limit on open files. Besides its connection, a request may hold one more: an upload's spool, or a cache's connection
 * to a store. The store's own files take a quarter, which leaves an eighth for peers and background work.
 */
const CONNECTIONS_SHARE = 3 / 8;
const REQUESTS_SHARE = 1 / 4;

export interface TlsFiles {
  cert: string;
  key: string;
}

export interface DoorOptions {
  log: Log;
  tls?: TlsFiles;
  accessLog?: AccessLog;
  /** A transfer that has not moved for this long is cut. */
  stallMs?: number;
  /** The process's limit on open files. */
  openFiles?: number;
  /** Whether other threads listen on the same ports. See port-claim.ts. */
  sharesPorts?: boolean;
}

export interface RunningServer {
  /** The URL at which a client on this machine reaches the server. */
  url: string;
  /** Takes no new requests, and finishes those under way. */
  stop(): Promise<void>;
}

export class FrontDoor {
  readonly windows = new Windows();
  readonly #options: DoorOptions;
  readonly #load = { requests: new Gauge("requests"), heldBytes: new Gauge("held bytes") };
  readonly #connectionCount = new Gauge("connections");
  readonly #doorCount = new Gauge("doors");
  /** This thread's connections on all ports, oldest first. */
  readonly #connections = new Map<Connection, Port>();
  #renewed?: SecureContext;

  constructor(options: DoorOptions) {
    this.#options = options;
    this.#doorCount.add(1);
    const { stallMs = DEFAULT_STALL_MS } = options;
    setInterval(() => {
      for (const connection of this.#connections.keys()) connection.tick(TICK_MS, stallMs);
      this.#makeRoom();
    }, TICK_MS).unref();
  }

  /** New connections get this certificate. */
  renew(tls: TlsFiles): void {
    this.#renewed = createSecureContext(tls);
  }

  /** Starts serving a port. `flag` is the flag that named the endpoint, for error messages. */
  listen(endpoint: Endpoint, flag: string, service: Service): RunningServer {
    const { hostname } = endpoint;
    const { tls, log, accessLog, sharesPorts, openFiles = Number.POSITIVE_INFINITY } = this.#options;
    const mostRequests = Math.min(MOST_REQUESTS, openFiles * REQUESTS_SHARE);
    const port = new Port(service, { isTls: tls !== undefined, load: this.#load, mostRequests, log, accessLog });
    const options = { tls, allowHalfOpen: true, reusePort: sharesPorts, socket: this.#eventsOf(port) };
    const listener = bind(endpoint, flag, (address) => Bun.listen({ ...address, ...options }));
    setBacklog(listener, BACKLOG);
    const local = { "0.0.0.0": "127.0.0.1", "[::]": "[::1]" }[hostname] ?? hostname;
    return { url: `${tls ? "https" : "http"}://${local}:${listener.port}`, stop: () => this.#stop(listener, port) };
  }

  #eventsOf(port: Port): Bun.SocketHandler<Connection> {
    return {
      open: (socket) => {
        socket.data = new Connection(socket, port);
        this.#connections.set(socket.data, port);
        this.#connectionCount.add(1);
        // This is what `TLSSocket.setKeyCert` calls.
        if (this.#renewed)
          (socket as unknown as { setKeyCert(context: unknown): void }).setKeyCert(this.#renewed.context);
        this.#makeRoom(socket.data);
      },
      // With this handler, `open` comes before the handshake.
      handshake() {},
      data({ data: connection }, bytes) {
        connection.transport.onData(bytes);
        connection.advance();
      },
      drain: ({ data: connection }) => connection.transport.onDrain(),
      end({ data: connection }) {
        connection.transport.onEnd();
        connection.advance();
      },
      close: ({ data: connection }) => {
        if (this.#connections.delete(connection)) this.#connectionCount.add(-1);
        connection?.transport.onClose();
        queueMicrotask(() => connection?.advance());
      },
    };
  }

  /**
   * Cuts the oldest idle connections if there are too many. Idle connections must not use up the files that the store needs, or
   * keep new clients out. A thread that has no more than its share leaves this to the others, whose idle ones are older.
   */
  #makeRoom(newest?: Connection): void {
    const { openFiles = Number.POSITIVE_INFINITY } = this.#options;
    const most = Math.min(MOST_CONNECTIONS, openFiles * CONNECTIONS_SHARE);
    let excess = Math.min(this.#connectionCount.value - most, this.#connections.size - most / this.#doorCount.value);
    for (const connection of excess > 0 ? this.#connections.keys() : []) {
      if (!connection.isIdle || connection === newest) continue;
      connection.transport.cut();
      if (--excess <= 0) return;
    }
  }

  async #stop(listener: Bun.TCPSocketListener<Connection>, port: Port): Promise<void> {
    const own = (): Connection[] =>
      [...this.#connections].flatMap(([connection, at]) => (at === port ? [connection] : []));
    const until = async (isDone: () => boolean, mostMs: number): Promise<void> => {
      for (const endMs = performance.now() + mostMs; !isDone() && performance.now() < endMs; ) await Bun.sleep(10);
    };
    port.isStopping = true;
    listener.stop();
    await until(() => port.requests === 0, GRACE_MS);
    if (port.requests > 0) await port.service.cancel?.();
    await until(() => port.requests === 0, 100);
    for (const { isIdle, transport } of own()) transport[isIdle ? "close" : "cut"]();
    await until(() => port.requests === 0 && own().length === 0, 1000);
  }
}
