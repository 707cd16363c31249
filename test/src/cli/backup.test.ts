/** `export`, and `import` of a tar. */
import { beforeAll, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { existsSync, linkSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { BINARY, filesUnder, fingerprint, hayloft, hayloftJson, run, serve, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";

const ODD = [
  "../escape",
  "/absolute",
  "a",
  "a/",
  "a//b",
  "a/b",
  "nul\0",
  "line\nend",
  ".hayloft/x",
  "日本語",
  "x".repeat(1024),
  "\ufffd",
];
const LARGE = randomBytes(17 * 2 ** 20);
const pathOf = (name) => `/blobs/test/${encodeURIComponent(name)}`;
let server;

beforeAll(async () => {
  server = await serve(tempDir(), ["--groups", 4]);
  for (const name of ODD) await server.put(pathOf(name), `of ${name}`);
  await server.put(pathOf("dir/large.bin"), LARGE, { "x-hayloft-meta-size": "large" });
  await server.put(pathOf("empty"), "");
  await server.put(`${pathOf("a")}?alt=thumb&cookie=secret-cookie`, "small", {
    "content-type": "image/x-odd",
    "content-disposition": 'attachment; filename="\xe9.png"',
    "content-encoding": "gzip",
    "x-hayloft-meta-by": "\xc3\xa9",
    "x-hayloft-ttl": "100000",
  });
});

async function describeBucket(host) {
  const { blobs } = await (await host.fetch("/blobs/test")).json();
  return Promise.all(
    blobs.map(async ({ name, alt, expires }) => {
      const bare = await host.fetch(`${pathOf(name)}?alt=${alt}`);
      const response = await host.fetch(`${pathOf(name)}?alt=${alt}&cookie=secret-cookie`);
      const { date, "last-modified": modified, ...headers } = response.headers.toJSON();
      await bare.body.cancel();
      return { name, alt, expires, headers, bare: bare.status, md5: Bun.MD5.hash(await response.bytes(), "hex") };
    }),
  );
}

test.if(has("tar"))(
  "a tar keeps every name, alternate key, cookie, header and expiry, from and to a running or a stopped host",
  async () => {
    const wanted = await describeBucket(server);
    expect(wanted).toHaveLength(ODD.length + 3);
    const [dir, stopped] = [tempDir(), tempDir()];
    expect(await hayloftJson("export", `${dir}/a.tar.gz`, "--bucket", "test", "--server", server.url)).toMatchObject({
      ok: true,
      exported: wanted.length,
    });
    expect(await hayloftJson("import", `${dir}/a.tar.gz`, "--bucket", "test", "--data", stopped)).toMatchObject({
      ok: true,
      imported: wanted.length,
    });
    const restored = await serve(tempDir());
    const piped = await run([
      "bash",
      "-o",
      "pipefail",
      "-c",
      `${BINARY} export - --bucket test --data ${stopped} | tee ${dir}/b.tar | ${BINARY} import - --bucket test --server ${restored.url}`,
    ]);
    expect(piped.status).toBe(0);
    expect(await describeBucket(restored)).toEqual(wanted);
    await restored.stop();
    const listed = await run(["tar", "-tf", `${dir}/b.tar`]);
    expect([listed.status, listed.stderr, listed.stdout]).toEqual([0, "", expect.stringContaining("dir/large.bin")]);
    expect(listed.stdout).not.toContain("..");
  },
);

test("a tar that is cut or has rotted is reported, and no wrong byte is stored", async () => {
  const whole = Buffer.from(await (await server.fetch("/export/test")).bytes());
  const path = `${tempDir()}/bad.tar`;
  const attempt = (bytes, bucket) => {
    writeFileSync(path, bytes);
    return hayloftJson("import", path, "--bucket", bucket, "--server", server.url);
  };
  for (const bytes of [
    whole.subarray(0, -1024),
    whole.subarray(0, 9e6),
    Bun.gzipSync(whole).subarray(0, 9e6),
    Buffer.alloc(0),
    randomBytes(3000),
  ])
    expect(await attempt(bytes, "cut")).toMatchObject({ status: 1, error: expect.stringContaining("tar") });
  for (const text of ["of a/b", LARGE.subarray(-40)]) whole[whole.indexOf(text)] ^= 1;
  expect(await attempt(whole, "rotted")).toMatchObject({ status: 1, failed: 2, imported: ODD.length + 1 });
  for (const name of ["rotted/a/b", "rotted/dir/large.bin"])
    expect((await server.fetch(`/blobs/${name}`)).status).toBe(404);
});

test.if(has("tar", "gzip")).each(["gnu", "pax"])(
  "a %s tar from elsewhere is taken, and what it cannot carry is named",
  async (format) => {
    const [source, path] = [tempDir(), `${tempDir()}/a.tgz`];
    const long = `${"é".repeat(90)}/${"b".repeat(120)}.png`;
    mkdirSync(`${source}/${"é".repeat(90)}`);
    for (const name of [long, "twice"]) writeFileSync(`${source}/${name}`, "first");
    writeFileSync(Buffer.concat([Buffer.from(`${source}/bad`), Buffer.from([0xff])]), "x");
    symlinkSync("twice", `${source}/link`);
    const later = tempDir();
    writeFileSync(`${later}/twice`, "second");
    linkSync(`${later}/twice`, `${later}/hard`);
    await run(["tar", `--format=${format}`, "-czf", path, "-C", source, ".", "-C", later, "twice", "hard"], {
      env: { LC_ALL: "C.UTF-8", PATH: process.env.PATH },
    });
    const answer = await hayloftJson("import", path, "--bucket", format, "--server", server.url);
    expect(answer).toMatchObject({ imported: 3, skipped: 1, failed: 2 });
    expect(answer.omissions.map(({ reason }) => reason)).toContain("its name is not UTF-8");
    expect(await (await server.fetch(`/blobs/${format}/twice`)).text()).toBe("second");
    expect((await server.fetch(`/blobs/${format}/${long}`)).headers.get("content-type")).toBe("image/png");
  },
);

test("a folder gets what can be a file, the rest is named, and nothing lands outside it", async () => {
  const [parent, outside] = [tempDir(), tempDir()];
  const dest = `${parent}/out`;
  mkdirSync(dest);
  symlinkSync(outside, `${dest}/dir`);
  symlinkSync(`${outside}/target`, `${dest}/empty`);
  const answer = await hayloftJson("export", dest, "--bucket", "test", "--server", server.url);
  expect(answer.omissions.map(({ path }) => path).sort()).toEqual(
    ["../escape", "/absolute", "a/", "a//b", "a/b", "a?alt=thumb", "dir/large.bin", "nul\0", "x".repeat(1024)].sort(),
  );
  expect([answer.status, readdirSync(parent), readdirSync(outside), readFileSync(`${dest}/日本語`, "utf8")]).toEqual([
    1,
    ["out"],
    [],
    "of 日本語",
  ]);

  const [source, copy] = [tempDir(), `${parent}/copy`];
  writeFileSync(`${source}/large`, LARGE);
  expect(await hayloftJson("import", source, "--bucket", "folder", "--server", server.url)).toMatchObject({
    imported: 1,
  });
  expect(await hayloftJson("import", source, "--bucket", "folder", "--server", server.url)).toMatchObject({
    unchanged: 1,
  });
  await hayloft(["export", copy, "--bucket", "folder", "--server", server.url]);
  expect(fingerprint(copy)).toEqual(fingerprint(source));
});

test("a damaged blob is named by the export and by the restore, and a bucket that is not there replaces no backup", async () => {
  const path = `${tempDir()}/a.tar`;
  expect(await hayloftJson("export", path, "--bucket", "typo", "--server", server.url)).toMatchObject({
    status: 1,
    error: "There is no bucket typo.",
  });
  expect([existsSync(path), (await server.fetch("/export/typo")).status]).toEqual([false, 404]);
  for (const name of ["bad", "good"]) await server.put(`/blobs/hurt/${name}`, `the ${name} one`);
  for (const volume of filesUnder(server.data).filter((file) => file.endsWith(".volume")))
    writeFileSync(volume, readFileSync(volume, "latin1").replace("the bad one", "the sad one"), {
      encoding: "latin1",
      flag: "r+",
    });
  const omissions = [{ path: "bad", failed: true }];
  expect(await hayloftJson("export", path, "--bucket", "hurt", "--server", server.url)).toMatchObject({
    status: 1,
    exported: 1,
    omissions,
  });
  expect((await hayloftJson("export", path, "--bucket", "hurt", "--server", server.url)).incomplete_file).toBe(
    `${path}.incomplete`,
  );
  expect(await hayloftJson("import", path, "--bucket", "hurt", "--data", tempDir())).toMatchObject({
    status: 1,
    imported: 1,
    omissions,
  });
});
