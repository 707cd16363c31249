/** Several processes of the binary, on loopback. */
import { writeFileSync } from "node:fs";
import { eventually, freePort, hayloftJson, serve, tempDir } from "./processes.ts";

export class RealCluster {
  servers = [];

  /** Nothing is started yet. With `token`, every host and command uses it. With `etcd`, hosts use that and not --peers. */
  static async plan({ size = 3, flags = ["--groups", 4], token, etcd } = {}) {
    const cluster = new RealCluster();
    cluster.etcdFlags = etcd && ["--etcd", etcd.url];
    const ports = new Set();
    while (ports.size < size) ports.add(await freePort());
    cluster.urls = [...ports].map((port) => `http://127.0.0.1:${port}`).sort();
    cluster.dirs = cluster.urls.map(() => tempDir());
    cluster.flags = flags;
    cluster.headers = token ? { authorization: `Bearer ${token}` } : {};
    cluster.tokenFlags = token ? ["--token-file", `${tempDir()}/token`] : [];
    if (token) writeFileSync(cluster.tokenFlags[1], token);
    return cluster;
  }

  static async start(options) {
    const cluster = await RealCluster.plan(options);
    await cluster.startAll();
    return cluster;
  }

  async startAll() {
    await Promise.all(this.urls.map((_, index) => this.start(index)));
    await this.settle();
  }

  serveWords(index) {
    return ["serve", "--data", this.dirs[index], "--listen", new URL(this.urls[index]).host];
  }

  async start(index, more = []) {
    const flags = [...(this.etcdFlags ?? ["--peers", this.urls.join()]), ...this.flags, ...this.tokenFlags, ...more];
    this.servers[index] = await serve(this.dirs[index], flags, { listen: new URL(this.urls[index]).host });
    return this.servers[index];
  }

  stop(index, signal) {
    return this.servers[index].stop(signal);
  }

  async stopAll(signal) {
    await Promise.all(this.servers.map((server) => server.stop(signal)));
  }

  fetch(index, path, init = {}) {
    return this.servers[index].fetch(path, { ...init, headers: { ...this.headers, ...init.headers } });
  }

  async put(index, name, body, headers) {
    return (await this.fetch(index, `/blobs/test/${name}`, { method: "PUT", body, headers })).status;
  }

  /** The body as text, or else the status. */
  async get(index, name) {
    const response = await this.fetch(index, `/blobs/test/${name}`);
    const text = await response.text();
    return response.status === 200 ? text : response.status;
  }

  async status(index) {
    return (await this.fetch(index, "/status")).json();
  }

  /** Runs a command against a running host. */
  ask(index, command, ...flags) {
    return hayloftJson(command, "--server", this.urls[index], ...this.tokenFlags, ...flags);
  }

  /** Runs `hayloft cluster`. */
  steer(...words) {
    return hayloftJson("cluster", ...words, ...this.etcdFlags);
  }

  /** Waits until no group is moving or due to, and gives the cluster. */
  atRest(isDone = () => true) {
    return eventually(async () => {
      const shown = await this.steer("show");
      return shown.founded && shown.moves.length === 0 && isDone(shown) && shown;
    }, "the moves to end");
  }

  /** Runs a command on a stopped one. */
  askStopped(index, command, ...flags) {
    return hayloftJson(command, "--data", this.dirs[index], ...this.tokenFlags, ...flags);
  }

  settle(index = 0) {
    return eventually(
      async () => (await this.status(index)).groups?.every((group) => group.agree),
      "the replicas to agree",
    );
  }
}
