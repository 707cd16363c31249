/** The compiled binary, as users run it. Everything that is started or made here ends with the test run. */
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { resolve } from "node:path";

export const ROOT = resolve(import.meta.dir, "../..");
/** `TEST_BINARY` names another one, to see whether a test fails on an earlier build. */
export const BINARY = process.env.TEST_BINARY || `${ROOT}/dist/hayloft`;

/** Each with the signal that ends it. */
const children = new Map();
const dirs = [];

export function tempDir(parent = tmpdir()) {
  return dirs[dirs.push(mkdtempSync(`${parent}/hayloft-test-`)) - 1];
}

export async function cleanUp() {
  for (const [child, signal] of children) child.kill(signal);
  await Promise.all([...children.keys()].map((child) => child.exited));
  for (const dir of dirs.splice(0)) rmSync(dir, { recursive: true, force: true });
}

export function spawn(command, { stopSignal = "SIGKILL", ...options } = {}) {
  const child = Bun.spawn(command.map(String), { stdin: "ignore", stdout: "pipe", stderr: "pipe", ...options });
  children.set(child, stopSignal);
  void child.exited.then(() => children.delete(child));
  return child;
}

export async function run(command, options) {
  const child = spawn(command, options);
  const [stdout, stderr, status] = await Promise.all([child.stdout.text(), child.stderr.text(), child.exited]);
  return { stdout, stderr, status };
}

/** Runs a command that has to succeed. */
export async function must(...command) {
  const { status, stderr } = await run(command);
  if (status !== 0) throw new Error(`${command.join(" ")}: ${stderr}`);
}

export function hayloft(words, env = {}) {
  return run([BINARY, ...words], { env });
}

/** Runs a command with --json, and gives its answer together with its `status`. */
export async function hayloftJson(...words) {
  const { stdout, stderr, status } = await hayloft([...words, "--json"]);
  if (stdout === "") throw new Error(`hayloft ${words.join(" ")} ended with ${status}: ${stderr}`);
  return { ...JSON.parse(stdout), status };
}

/** `prefix` is a command that runs the binary, such as taskset. */
export async function serve(
  data,
  flags = [],
  { prefix = [], binary = BINARY, env = {}, listen = "127.0.0.1:0", command = "serve", onSpawn } = {},
) {
  const place = [
    ...[data ?? []]
      .flat()
      .filter(Boolean)
      .flatMap((dir) => ["--data", dir]),
    ...(listen ? ["--listen", listen] : []),
  ];
  const child = spawn([...prefix, binary, command, ...place, ...flags], { env: { PATH: "/usr/bin:/bin", ...env } });
  onSpawn?.(child);
  const ready = Promise.withResolvers();
  const server = {
    data,
    child,
    log: "",
    url: "",
    fetch: (path, init) => fetch(server.url + path, { decompress: false, ...init }),
    put: (path, body, headers) => server.fetch(path, { method: "PUT", body, headers }),
    status: async () => (await server.fetch("/status")).json(),
    async stop(signal = "SIGTERM") {
      child.kill(signal);
      await logging;
      return child.exited;
    },
  };
  const logging = (async () => {
    for await (const text of child.stderr.pipeThrough(new TextDecoderStream())) {
      server.log = (server.log + text).slice(-1_000_000);
      server.url ||= /"url":"([^"]+)"/.exec(server.log)?.[1] ?? "";
      if (server.url) ready.resolve();
    }
    ready.reject(new Error(`The server ended before it was ready: ${server.log}`));
  })();
  await ready.promise;
  return server;
}

/** Waits until `probe` gives something truthy, and returns that. */
export async function eventually(probe, what = "the condition", timeoutMs = 90_000) {
  for (const deadline = Date.now() + timeoutMs; Date.now() < deadline; await Bun.sleep(50)) {
    const result = await probe();
    if (result) return result;
  }
  throw new Error(`Gave up waiting for ${what}.`);
}

export function filesUnder(dir) {
  const entries = readdirSync(dir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  return entries.map((entry) => `${entry.parentPath}/${entry.name}`).sort();
}

/** Each file's path within `dir`, with the SHA-1 of its bytes. */
export function fingerprint(dir) {
  return Object.fromEntries(
    filesUnder(dir).map((path) => [path.slice(dir.length), Bun.SHA1.hash(readFileSync(path), "hex")]),
  );
}

/**
 * Linux gives ports from 32,768 up to outgoing connections, which could take one of those while its host is stopped. Two
 * test processes that run side by side each get half of the range below that.
 */
const PORTS = { first: process.env.TEST_PORTS === "upper" ? 21_000 : 10_000, count: 11_000 };
let portsTried = Math.floor(Math.random() * PORTS.count);

export async function freePort() {
  for (let tries = 0; tries < 1000; tries++) {
    const port = PORTS.first + (portsTried++ % PORTS.count);
    const isFree = await new Promise((resolve) => {
      const server = createServer().on("error", () => resolve(false));
      server.listen(port, "127.0.0.1", () => server.close(() => resolve(true)));
    });
    if (isFree) return port;
  }
  throw new Error("No port is free.");
}
