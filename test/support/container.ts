/**
 * Runs an unpacked image as a container engine would, with the process that umoci derived from the image's config. The process
 * is PID 1, and has mounts and a network of its own. That network has only loopback. It needs root.
 */
import { readFileSync } from "node:fs";
import { eventually, run, spawn } from "./processes.ts";
import { has, noteSkip } from "./programs.ts";

const UNSHARE = ["unshare", "--mount", "--net", "--pid", "--fork", "--kill-child"];
const running = new Set();

export async function canRunContainers() {
  if (!has("unshare", "nsenter", "mount", "ip", "curl")) return false;
  const { status, stderr } = await run([...UNSHARE, "--mount-proc", "ip", "link", "set", "lo", "up"]);
  if (status !== 0) noteSkip(`Tests inside the image were skipped. They need root and namespaces: ${stderr.trim()}`);
  return status === 0;
}

/** A process that changes its user no longer dies with its parent, so each container is ended by its own id. */
export async function endContainers() {
  await Promise.all([...running].map((container) => container.stop("SIGKILL")));
}

/** `mounts` maps paths in the container to files or folders outside it. `cmd` replaces the image's command. */
export function startContainer(bundle, { cmd, env = {}, mounts = {}, user, isReadOnly = false } = {}) {
  const { process: spec } = JSON.parse(readFileSync(`${bundle}/config.json`, "utf8"));
  const rootfs = `${bundle}/rootfs`;
  const { uid, gid } = user ?? spec.user;
  const variables = { ...Object.fromEntries(spec.env.map((pair) => pair.split(/=(.*)/))), ...env };
  const script = `
    ip link set lo up
    mount --bind ${rootfs} ${rootfs}
    cd ${rootfs}
    mount -t proc proc proc
    mount -t tmpfs -o mode=755 tmpfs dev
    for name in null zero random urandom; do touch dev/$name; mount --bind /dev/$name dev/$name; done
    bind() { [ -e "$2" ] || touch "$2"; mount --bind "$1" "$2"; }
    ${Object.entries(mounts)
      .map(([inside, outside]) => `bind ${outside} .${inside}`)
      .join("\n")}
    ${isReadOnly ? `mount -o remount,bind,ro ${rootfs}` : ""}
    exec env -i "$@"`;
  const become = [`--setuid=${uid}`, `--setgid=${gid}`];
  const child = spawn(
    [
      ...[...UNSHARE, "sh", "-ec", script, "sh"],
      ...Object.entries(variables).map((pair) => pair.join("=")),
      ...[Bun.which("unshare"), `--root=${rootfs}`, `--wd=${spec.cwd}`, ...become],
      ...(cmd ? [spec.args[0], ...cmd] : spec.args),
    ],
    { stdin: "pipe" },
  );
  const pid = () => Number(readFileSync(`/proc/${child.pid}/task/${child.pid}/children`, "utf8"));
  const nsenter = () => [Bun.which("nsenter"), `--target=${pid()}`, "--net"];
  const container = {
    log: "",
    pid,
    /** The command that runs one of this machine's programs in the container's network. */
    inNetwork: (...command) => [...nsenter(), ...command],
    /** Like `docker exec`. */
    exec: (...command) =>
      run([...nsenter(), "--mount", "--pid", "--root", "--wd", ...become, ...command], { env: variables }),
    async request(url, ...flags) {
      const curl = ["curl", "--silent", "--noproxy", "*", "--write-out", "%{stderr}%{http_code}", ...flags, url];
      const { stdout, stderr } = await run(container.inNetwork(...curl));
      return { status: Number(stderr), body: stdout };
    },
    async ready() {
      await eventually(() => container.log.includes("Serving on") || !running.has(container), "the container");
      if (!running.has(container)) throw new Error(`The container ended before it was ready: ${container.log}`);
      return container;
    },
    /** Returns false once the container has ended. One that is only just starting may miss the signal. */
    signal(name) {
      try {
        const target = running.has(container) && pid();
        if (target) process.kill(target, name);
      } catch (error) {
        if (error.code !== "ENOENT" && error.code !== "ESRCH") throw error;
      }
      return running.has(container);
    },
    stop(signal = "SIGTERM") {
      container.signal(signal);
      return container.exited;
    },
  };
  running.add(container);
  container.exited = (async () => {
    for await (const text of child.stderr.pipeThrough(new TextDecoderStream())) container.log += text;
    await child.exited;
    running.delete(container);
    return child.exitCode;
  })();
  return container;
}
