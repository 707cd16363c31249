/**
 * The links between sites, as a TCP proxy on loopback in front of each host. A connection from a host of another site is delayed, pays
 * a round trip for its handshake, and shares a limited bandwidth with the others between the same two sites. Nothing is lost, and there
 * is no slow start. The proxy finds the host that has made a connection by its socket in /proc.
 */
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { connect, createServer } from "node:net";

const SLICE_BYTES = 64 * 1024;
/** How much of a link's queue one connection may take. Many busy connections make a long queue, as they do in a router. */
const QUEUE_MS = 8;

function orElse(fallback, look) {
  try {
    return look();
  } catch {
    return fallback;
  }
}

export class SiteLinks {
  /** Both may be changed at any time. The bandwidth is that of each direction between two sites. */
  roundTripMs = 0;
  bytesPerSecond = Number.POSITIVE_INFINITY;
  /** By "from to", the bytes that have crossed between two sites. */
  crossed = new Map();
  #hosts;
  #servers = [];
  #sockets = new Set();
  #freeAtMs = new Map();
  #owners;

  /** Each host is `{ site, port, hostPort, pid() }`. Connections to its `port` are passed on to its `hostPort`. */
  static async open(hosts, conditions) {
    const links = Object.assign(new SiteLinks(), conditions);
    links.#hosts = hosts;
    for (const host of hosts) {
      const server = createServer({ noDelay: true, allowHalfOpen: true }, (client) => void links.#accept(client, host));
      await new Promise((resolve, reject) => server.on("error", reject).listen(host.port, "127.0.0.1", resolve));
      links.#servers.push(server.unref());
    }
    return links;
  }

  close() {
    for (const server of this.#servers) server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  async #accept(client, { site, port, hostPort }) {
    const [startMs, { remotePort }] = [performance.now(), client];
    const server = connect({ host: "127.0.0.1", port: hostPort, noDelay: true, allowHalfOpen: true });
    for (const socket of [client, server]) {
      this.#sockets.add(socket);
      socket.on("error", () => {}).on("close", () => this.#sockets.delete(socket));
    }
    const from = (await this.#sitesOfSockets()).get(`${remotePort} ${port}`) ?? site;
    if (from !== site) await Bun.sleep(Math.max(0, startMs + this.roundTripMs - performance.now()));
    await Promise.all([this.#carry(client, server, from, site), this.#carry(server, client, site, from)]);
    client.destroy();
    server.destroy();
  }

  /** By "local port, remote port". The connections of one turn of the event loop share a look at /proc. */
  #sitesOfSockets() {
    this.#owners ??= Bun.sleep(0).then(() => {
      this.#owners = undefined;
      const sites = new Map();
      for (const { site, pid } of this.#hosts)
        for (const name of orElse([], () => readdirSync(`/proc/${pid()}/fd`)))
          sites.set(
            orElse("", () => readlinkSync(`/proc/${pid()}/fd/${name}`)),
            site,
          );
      const portOf = (address) => Number.parseInt(address.split(":")[1], 16);
      const rows = readFileSync("/proc/net/tcp", "latin1").trim().split("\n").slice(1);
      return new Map(
        rows
          .map((row) => row.trim().split(/ +/))
          .filter((row) => sites.has(`socket:[${row[9]}]`))
          .map((row) => [`${portOf(row[1])} ${portOf(row[2])}`, sites.get(`socket:[${row[9]}]`)]),
      );
    });
    return this.#owners;
  }

  async #carry(source, target, from, to) {
    const link = `${from} ${to}`;
    const until = (atMs) => atMs > performance.now() && Bun.sleep(Math.ceil(atMs - performance.now()));
    let delivered = Promise.resolve();
    const deliver = (atMs, action) => {
      delivered = delivered.then(() => until(atMs)).then(action);
    };
    try {
      for await (const bytes of source.iterator({ destroyOnReturn: false })) {
        if (from === to) target.write(bytes);
        for (let at = 0; from !== to && at < bytes.length; at += SLICE_BYTES) {
          const slice = bytes.subarray(at, at + SLICE_BYTES);
          const startMs = Math.max(performance.now(), this.#freeAtMs.get(link) ?? 0);
          const sentAtMs = startMs + (1000 * slice.length) / this.bytesPerSecond;
          this.#freeAtMs.set(link, sentAtMs);
          this.crossed.set(link, (this.crossed.get(link) ?? 0) + slice.length);
          deliver(sentAtMs + this.roundTripMs / 2, () => target.write(slice));
          await until(sentAtMs - QUEUE_MS);
        }
      }
    } catch {
      // A connection that is reset ends like one that is closed.
    }
    deliver(from === to ? 0 : performance.now() + this.roundTripMs / 2, () => target.end());
    await delivered;
    await new Promise((resolve) =>
      target.destroyed || target.writableFinished ? resolve() : target.once("finish", resolve).once("close", resolve),
    );
  }
}
