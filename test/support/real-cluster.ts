/** Several processes of the binary, on loopback. */
import { writeFileSync } from "node:fs";
import { BINARY, eventually, freePort, hayloftJson, must, serve, tempDir } from "./processes.ts";
import { SiteLinks } from "./site-links.ts";

/** Bodies by name, for `putAll` and `misses`. */
export function blobsOf(prefix, count, sizeBytes = 1000) {
  return new Map(
    Array.from({ length: count }, (_, at) => [prefix + at, `<${prefix}${at}>`.padEnd(sizeBytes, `${at}-`)]),
  );
}

export class RealCluster {
  servers = [];
  /** By host, what it is started with each time: `{ binary, env, flags }`, all optional. */
  setups = [];
  #pids = [];

  /** Nothing is started yet. With `token`, every host and command uses it. With `etcd`, hosts use that and not --peers. */
  static async plan({ size = 3, flags = ["--groups", 4], token, etcd } = {}) {
    const cluster = new RealCluster();
    cluster.etcd = etcd;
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

  /** Puts a `SiteLinks` between the hosts, and gives each host its site. Call it before any host is started. */
  async spreadOver(siteOf, conditions) {
    this.listens = [];
    for (const index of this.urls.keys()) {
      this.listens.push(`127.0.0.1:${await freePort()}`);
      const { flags = [], ...setup } = this.setups[index] ?? {};
      this.setups[index] = { ...setup, flags: [...flags, "--site", siteOf(index), "--advertise", this.urls[index]] };
    }
    const hosts = this.urls.map((url, index) => ({
      site: siteOf(index),
      port: Number(new URL(url).port),
      hostPort: Number(this.listens[index].split(":")[1]),
      pid: () => this.#pids[index],
    }));
    this.links = await SiteLinks.open(hosts, conditions);
    return this;
  }

  static async start(options) {
    const cluster = await RealCluster.plan(options);
    await cluster.startAll();
    return cluster;
  }

  /** With etcd: makes the map, starts the hosts, and waits until the groups are spread over them. */
  async found(groups, hosts = [...this.urls.keys()]) {
    await must(this.setups[0]?.binary ?? BINARY, "cluster", "init", "--groups", groups, ...this.etcdFlags);
    await Promise.all(hosts.map((index) => this.start(index)));
    await this.atRest(({ members }) => members.length === hosts.length && members.every(({ up }) => up));
    await this.settle();
  }

  async startAll() {
    await Promise.all(this.urls.map((_, index) => this.start(index)));
    await this.settle();
  }

  serveWords(index) {
    return ["serve", "--data", this.dirs[index], "--listen", new URL(this.urls[index]).host];
  }

  async start(index, more = []) {
    const { flags: own = [], ...options } = this.setups[index] ?? {};
    const members = this.etcdFlags ?? ["--peers", this.urls.join()];
    const flags = [...members, ...this.flags, ...this.tokenFlags, ...own, ...more];
    const listen = this.listens?.[index] ?? new URL(this.urls[index]).host;
    const onSpawn = ({ pid }) => {
      this.#pids[index] = pid;
    };
    this.servers[index] = await serve(this.dirs[index], flags, { ...options, listen, onSpawn });
    if (this.listens) this.servers[index].url = `http://${listen}`;
    return this.servers[index];
  }

  stop(index, signal) {
    return this.servers[index].stop(signal);
  }

  async stopAll(signal) {
    await Promise.all(this.servers.map((server) => server.stop(signal)));
  }

  /** For `await using`, where tests run side by side and each has to end its own processes. */
  async [Symbol.asyncDispose]() {
    await Promise.all(this.servers.map((server) => server.stop("SIGKILL")));
    await this.etcd?.stop();
    this.links?.close();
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

  /** `blobs` maps names to bodies. */
  async putAll(index, blobs, headers) {
    for (const [name, body] of blobs) {
      const status = await this.put(index, name, body, headers);
      if (status !== 201) throw new Error(`A PUT of ${name} was answered with ${status}.`);
    }
  }

  /** The names among `blobs` that do not read as their bodies, each with what was found. */
  async misses(index, blobs) {
    const missed = [];
    for (const [name, body] of blobs) {
      const found = await this.get(index, name);
      if (found !== body) missed.push(`${name}: ${String(found).slice(0, 20)}`);
    }
    return missed;
  }

  async status(index) {
    return (await this.fetch(index, "/status")).json();
  }

  /** The sum of the hosts' `hayloft_site_bytes_total` of one kind. It throws if a host has no such metric. */
  async siteBytes(kind, direction = "received", hosts = [...this.servers.keys()]) {
    const pattern = new RegExp(`^hayloft_site_bytes_total{.*direction="${direction}",kind="${kind}"} (.+)`, "gm");
    const texts = await Promise.all(hosts.map(async (index) => (await this.fetch(index, "/metrics")).text()));
    const sumOf = (numbers) => numbers.reduce((sum, number) => sum + number);
    return sumOf(texts.map((text) => sumOf([...text.matchAll(pattern)].map(([, bytes]) => Number(bytes)))));
  }

  /** Waits until the host's status passes `test`, and gives it. */
  async statusWhen(index, test, what, timeoutMs = 45_000) {
    let status;
    const probe = async () => {
      status = await this.status(index);
      return test(status) && status;
    };
    return eventually(probe, what, timeoutMs).catch((error) => {
      const { health, problems, notices } = status ?? {};
      throw new Error(`${error.message} The last status had ${JSON.stringify({ health, problems, notices })}.`);
    });
  }

  /** Waits until each of the hosts calls the cluster healthy. */
  async healthy(hosts = [...this.servers.keys()]) {
    for (const index of hosts) await this.statusWhen(index, ({ health }) => health === "healthy", "a healthy cluster");
  }

  /** The hosts that hold a group, its leader first. */
  async replicasOf(group) {
    return (await this.status(0)).groups[group].replicas.map(({ url }) => this.urls.indexOf(url));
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
    let shown;
    return eventually(async () => {
      shown = await this.steer("show");
      return shown.founded && shown.moves.length === 0 && isDone(shown) && shown;
    }, "the moves to end").catch((error) => {
      const logs = this.servers.map((server) => server.log.slice(-3000)).join("\n");
      throw new Error(`${error.message}\n${JSON.stringify(shown)}\n${logs}`);
    });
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
