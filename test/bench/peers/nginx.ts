import { mkdirSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { eventually, freePort, spawn, tempDir } from "../../support/processes.ts";
import { must, SERVER_CORE } from "../machine.ts";

const NGINX = Bun.which("nginx") ?? Bun.which("/usr/sbin/nginx");

export async function nginxVersion() {
  return NGINX ? (await must([NGINX, "-v"])).stderr.trim().replace("nginx version: ", "") : "nginx is absent";
}

/** Writes the files that `gets(set, count)` asks for. */
export function fillFiles(root, set, bytes, count) {
  const body = crypto.getRandomValues(new Uint8Array(bytes));
  mkdirSync(`${root}/blobs/${set}/photos`, { recursive: true });
  for (let key = 0; key < count; key++) writeFileSync(`${root}/blobs/${set}/photos/${key}.jpg`, body);
}

/** One worker over a file for each blob. A PUT is a WebDAV write, which nginx does not sync. */
export async function startNginx(root, { isCold = false, core = SERVER_CORE } = {}) {
  if (!NGINX) return undefined;
  const [dir, port] = [tempDir(), await freePort()];
  const temporaries = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (kind) => `${kind}_temp_path ${dir}/${kind};`,
  );
  writeFileSync(
    `${dir}/nginx.conf`,
    `user ${userInfo().username}; daemon off; worker_processes 1; pid ${dir}/pid; error_log stderr crit;
    events { worker_connections 1024; }
    http {
      access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; ${temporaries.join(" ")}
      ${isCold ? "aio threads;" : ""}
      server { listen 127.0.0.1:${port}; root ${root}; dav_methods PUT; create_full_put_path on; }
    }`,
  );
  const child = spawn([...core, NGINX, "-e", "stderr", "-c", `${dir}/nginx.conf`], { stopSignal: "SIGTERM" });
  const url = `http://127.0.0.1:${port}`;
  await eventually(() => fetch(url).catch(() => false), "nginx");
  return {
    url,
    stop() {
      child.kill();
      return child.exited;
    },
  };
}
