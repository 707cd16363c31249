/** An operator's ordinary slips do no harm, and the messages say what to do. */
import { expect, test } from "bun:test";
import { chownSync, cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { lockDirectory } from "../../../engine/disk/directory-lock.ts";
import { BINARY, fingerprint, hayloft, hayloftJson, must, ROOT, run, serve, tempDir } from "../../support/processes.ts";
import { has, noteSkip } from "../../support/programs.ts";

const isRoot = process.getuid() === 0;
if (!isRoot) noteSkip("The test of a command that root runs on another user's store was skipped. It needs root.");

test.if(isRoot)("root may read another user's store, and is refused any change to it", async () => {
  const [data, empty, source] = [tempDir(), tempDir(), tempDir()];
  writeFileSync(`${source}/a`, "a");
  await hayloftJson("import", source, "--bucket", "files", "--data", data, "--groups", 1);
  await must("chown", "-R", "4711", data);
  chownSync(empty, 4711, 0);
  const before = fingerprint(data);
  const importing = ["import", source, "--bucket", "files", "--data"];
  for (const words of [
    ["merge", "--data", data],
    ["recover", "--data", data],
    [...importing, data],
    [...importing, empty],
    ["serve", "--data", data, "--listen", "127.0.0.1:0"],
  ])
    expect(await hayloft(words)).toMatchObject({ status: 1, stderr: expect.stringContaining("sudo -u '#4711'") });
  for (const words of [["verify"], ["merge", "--dry-run"]])
    expect((await hayloft([...words, "--data", data])).status).toBe(0);
  expect([fingerprint(data), readdirSync(empty)]).toEqual([before, []]);
});

test.if(has("openssl")).each(["http", "https"])(
  "commands with a running %s host's config file ask that host",
  async (scheme) => {
    const dir = tempDir();
    const lines = ['data = "store"', 'token-file = "token"', "groups = 1"];
    writeFileSync(`${dir}/token`, "0123456789abcdef0123456789abcdef\n");
    if (scheme === "https") {
      const request =
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=store -addext subjectAltName=DNS:store.example";
      await must("openssl", ...request.split(" "), "-keyout", `${dir}/key`, "-out", `${dir}/cert`);
      lines.push('tls-cert = "cert"', 'tls-key = "key"');
    }
    const config = ["--config", `${dir}/hayloft.toml`];
    writeFileSync(config[1], lines.join("\n"));
    const server = await serve(undefined, config);
    expect(await hayloftJson("status", ...config)).toMatchObject({ status: 0, uptime_seconds: expect.any(Number) });
    const source = tempDir();
    writeFileSync(`${source}/a`, "a");
    const others = [
      ["import", source, "--bucket", "files"],
      ["export", tempDir(), "--bucket", "files"],
      ["merge"],
      ["verify"],
      ["recover"],
      ["inspect", "files/a"],
    ];
    for (const words of scheme === "http" ? others : [])
      expect(await hayloft([...words, ...config])).toMatchObject({ status: 0 });

    // A copy has the note of the original's host, and must not lead to that host.
    cpSync(`${dir}/store`, `${dir}/copy`, { recursive: true });
    const unlock = lockDirectory(`${dir}/copy`);
    expect((await hayloft(["merge", ...config, "--data", `${dir}/copy`])).stderr).toContain("another hayloft process");
    unlock();
    await server.stop("SIGKILL");
    expect(await hayloftJson("status", ...config)).toMatchObject({ status: 0, hot_blobs: 0 });
  },
);

/** The lines that a terminal shows in the end. */
function screenOf(output) {
  const lines = [""];
  let [row, column, saved] = [0, 0, [0, 0]];
  for (const [code] of output.replaceAll("\x1b", "␛").matchAll(/␛(?:\[[\d?]*\w|\d)|[^␛]/gs)) {
    if (code === "\n") lines[++row] ??= "";
    else if (code === "\r" || code === "␛[1G") column = 0;
    else if (code === "␛7") saved = [row, column];
    else if (code === "␛8") [row, column] = saved;
    else if (code.startsWith("␛")) lines[row] = code === "␛[2K" ? "" : lines[row].slice(0, column);
    else lines[row] = lines[row].padEnd(column).slice(0, column) + code + lines[row].slice(++column);
  }
  return lines.filter(Boolean);
}

test.if(has("script"))("in a terminal, an import leaves its notices and its summary, and no bar", async () => {
  const source = tempDir();
  mkdirSync(`${source}/a`);
  for (let at = 0; at < 200; at++) writeFileSync(`${source}/a/${at}`, "x");
  for (let at = 0; at < 4; at++) symlinkSync("a", `${source}/link${at}`);
  const command = `${BINARY} import ${source} --bucket files --data ${tempDir()} --groups 1`;
  const { stdout: output } = await run(["script", "--quiet", "--command", command, "/dev/null"]);
  expect(output).toContain("Importing [");
  expect(screenOf(output).map((line) => line.split(" ")[0])).toEqual([...Array(4).fill("skipped:"), "Imported"]);
});

test.if(has("cc")).each([
  ["Cannot open libstdc++.so.6: No such file or directory", "libstdc++6"],
  ["/lib/libc.so.6: version `GLIBC_2.34' not found", "glibc 2.34 or later"],
])("a system whose loader says %s is told what it needs", async (message, need) => {
  const dir = tempDir();
  writeFileSync(
    `${dir}/old.c`,
    `#define _GNU_SOURCE
    #include <dlfcn.h>
    #include <string.h>
    void *dlopen(const char *path, int flags) {
      void *(*real)(const char *, int) = dlsym(RTLD_NEXT, "dlopen");
      return path && strstr(path, "/proc/self/fd/") ? 0 : real(path, flags);
    }
    char *dlerror(void) { return "${message}"; }`,
  );
  await must("cc", "-shared", "-fPIC", "-o", `${dir}/old.so`, `${dir}/old.c`);
  const { status, stderr } = await hayloft(["status", "--data", dir], { LD_PRELOAD: `${dir}/old.so` });
  expect([status, stderr.includes(need), stderr.includes("takes /proc")]).toEqual([1, true, false]);
});

test("the help of serve has every flag under a heading, and examples that use only real flags", async () => {
  const [flags, examples] = (await hayloft(["serve", "--help"])).stdout.split("Examples:");
  expect(flags).toMatch(/Store:\n.*Listening:\n.*--access-log.*--stall-timeout.*Access:\n.*S3:\n.*Cluster:\n/s);
  expect(/Options:\n(.*?)\n\n/s.exec(flags)[1]).toMatch(/^ +-h, --help.*$/);
  for (const [flag] of examples.matchAll(/--[\w-]+/g)) expect(flags).toContain(`  ${flag} `);
  expect((await hayloft(["--help"])).stdout).not.toMatch(/full\s+backup|every\s+stored\s+byte/);
});

test("the systemd unit reloads with SIGHUP", () => {
  expect(readFileSync(`${ROOT}/build/hayloft.service`, "utf8")).toContain("\nExecReload=/bin/kill -HUP $MAINPID\n");
});
