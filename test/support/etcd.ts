/** A real etcd, on loopback. */
import { eventually, freePort, spawn, tempDir } from "./processes.ts";

export class Etcd {
  /** `tls` has the paths of a certificate and its key, which is its own authority and serves the clients too. */
  static async start(tls) {
    const etcd = new Etcd();
    Object.assign(etcd, { tls, dir: tempDir(), peerUrl: `http://127.0.0.1:${await freePort()}` });
    etcd.url = `${tls ? "https" : "http"}://127.0.0.1:${await freePort()}`;
    await etcd.resume();
    return etcd;
  }

  async resume() {
    const { url, peerUrl, tls } = this;
    const flags = {
      "data-dir": this.dir,
      "listen-client-urls": url,
      "advertise-client-urls": url,
      "listen-peer-urls": peerUrl,
      "initial-advertise-peer-urls": peerUrl,
      "initial-cluster": `default=${peerUrl}`,
      ...(tls && { "cert-file": tls.cert, "key-file": tls.key, "trusted-ca-file": tls.cert, "client-cert-auth": true }),
    };
    const words = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
    this.child = spawn(["etcd", ...words], { stdout: "ignore", stderr: "ignore", env: { PATH: process.env.PATH } });
    await eventually(async () => (await this.call("kv/range", { key: "AA==" }).catch(() => {}))?.status < 500, "etcd");
  }

  call(path, request) {
    const [cert, key] = [this.tls?.cert, this.tls?.key].map((file) => file && Bun.file(file));
    return fetch(`${this.url}/v3/${path}`, {
      method: "POST",
      body: JSON.stringify(request),
      tls: { ca: cert, cert, key },
    });
  }

  /** Starts it again at the same address, with none of its data. */
  async loseData() {
    await this.stop();
    this.dir = tempDir();
    await this.resume();
  }

  async stop() {
    this.child.kill("SIGKILL");
    await this.child.exited;
  }
}
