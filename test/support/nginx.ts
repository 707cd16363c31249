/** Debian's nginx on loopback, in a temporary directory. */
import { chmodSync, readFileSync, writeFileSync } from "node:fs";
import { eventually, freePort, ROOT, spawn, tempDir } from "./processes.ts";

/** `http` is the inside of the http block. It may use the directory `DIR`, and has to listen on `port`. */
async function start(http, port) {
  const dir = tempDir();
  // As root, nginx's workers run as nobody.
  chmodSync(dir, 0o755);
  const temps = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${dir}/${name};`);
  const inside = `access_log off; ${temps.join(" ")}\n${http.replaceAll("DIR", dir)}`;
  writeFileSync(`${dir}/nginx.conf`, `daemon off; pid ${dir}/pid; error_log ${dir}/log; events {} http { ${inside} }`);
  spawn(["nginx", "-e", `${dir}/log`, "-c", `${dir}/nginx.conf`], { stopSignal: "SIGTERM", stderr: "inherit" });
  const url = `http://127.0.0.1:${port}`;
  await eventually(() => fetch(`${url}/healthz`).catch(() => undefined), "nginx", 20_000);
  return url;
}

/** With nothing but `proxy_pass`, and perhaps a cache. */
export async function plainProxy(upstream, { caches = false } = {}) {
  const port = await freePort();
  const cache = caches ? "proxy_cache_path DIR/cache keys_zone=c:1m; proxy_cache c; proxy_cache_valid 200 1h;" : "";
  return start(`${cache} server { listen 127.0.0.1:${port}; location / { proxy_pass ${upstream}; } }`, port);
}

/** With the configuration of docs/operating/proxy.md. */
export async function manualProxy({ url, s3Url }) {
  const ports = [await freePort(), await freePort()];
  const http = /```nginx\n(.*?)```/s
    .exec(readFileSync(`${ROOT}/docs/operating/proxy.md`, "utf8"))[1]
    .replace("127.0.0.1:7070", new URL(url).host)
    .replace("127.0.0.1:9000", new URL(s3Url).host)
    .replace("listen 8080", `listen 127.0.0.1:${ports[0]}`)
    .replace("listen 8090", `listen 127.0.0.1:${ports[1]}`)
    .replace("/var/cache/nginx/hayloft", "DIR/cache");
  return { url: await start(http, ports[0]), s3Url: `http://127.0.0.1:${ports[1]}` };
}
