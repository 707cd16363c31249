import { afterAll, beforeAll, expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { hayloft, run, serve, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { expectProblem, rawRequest } from "../../support/requests.ts";

const TOKEN = "a-token-for-the-test";
const auth = { authorization: `Bearer ${TOKEN}` };
const dir = tempDir();
const tokenFile = `${dir}/token`;
let server;

beforeAll(async () => {
  writeFileSync(tokenFile, `${TOKEN}\n`);
  server = await serve(`${dir}/data`, [
    "--token-file",
    tokenFile,
    "--public-read",
    "open",
    "--public-read",
    "also-open",
  ]);
  for (const bucket of ["open", "also-open", "closed"]) await server.put(`/blobs/${bucket}/a`, `in ${bucket}`, auth);
});
afterAll(() => server.stop());

test.each([
  "GET /blobs/closed/a",
  "GET /blobs/closed/missing",
  "GET /blobs/open",
  "GET /blobs/open/",
  "GET /blobs/closed/?cookie=anything",
  "PUT /blobs/open/a",
  "PUT /blobs/open/a?cookie=anything",
  "DELETE /blobs/open/a",
  "POST /blobs/open",
  "POST /batch/open",
  "GET /status",
  "GET /openapi.json",
  "POST /admin/merge",
])("%s needs the token", async (line) => {
  const [method, path] = line.split(" ");
  for (const authorization of ["", "Bearer", `Bearer ${TOKEN}x`, `Bearer ${TOKEN.slice(0, -1)}`, `Basic ${TOKEN}`]) {
    const response = await expectProblem(server.fetch(path, { method, headers: { authorization } }), 401, "Bearer");
    expect(response.headers.get("www-authenticate")).toStartWith("Bearer");
  }
});

test("/healthz and public buckets need none", async () => {
  for (const path of ["/healthz", "/blobs/open/a", "/blobs/also-open/a"])
    expect((await server.fetch(path)).status).toBe(200);
  expect(
    (await server.fetch("/blobs/closed/a", { headers: { authorization: `bearer ${TOKEN}`, host: "any.example" } }))
      .status,
  ).toBe(200);
});

test.each([
  "/blobs/open/../closed/a",
  "/blobs/open/%2e%2e/closed/a",
  "/blobs/open/..\\closed\\a",
  "/healthz/../status",
  "/blobs/open%2F..%2Fclosed/a",
])("%s does not borrow another path's permission", async (path) => {
  for (const host of ["localhost", "odd/host?", "nas"]) {
    expect(await rawRequest(server, `GET ${path}`, { host })).toMatch(/^HTTP\/1.1 40[014]/);
  }
});

test.each(["a", "nas", "four"])("the short host name %s is routed and checked like any other", async (host) => {
  expect(await rawRequest(server, "GET /healthz", { host })).toStartWith("HTTP/1.1 200");
  expect(await rawRequest(server, "GET /blobs/blobs/x", { host })).toStartWith("HTTP/1.1 401");
  expect(await rawRequest(server, "PUT /blobs/open/short", { host, ...auth, "content-length": 1 }, "x")).toStartWith(
    "HTTP/1.1 201",
  );
});

test("a cookie opens its own blob and no other", async () => {
  for (const bucket of ["open", "closed"]) {
    const { name, cookie, url } = await (
      await server.fetch(`/blobs/${bucket}`, { method: "POST", body: "mine", headers: auth })
    ).json();
    const statusOf = async (path, headers) => (await server.fetch(`/blobs/${bucket}/${path}`, { headers })).status;
    expect(await (await server.fetch(url)).text()).toBe("mine");
    expect([await statusOf(name, auth), await statusOf(name), await statusOf(`${name}?cookie=wrong`)]).toEqual([
      200,
      bucket === "open" ? 404 : 401,
      404,
    ]);
    for (const given of [cookie, ""]) expect((await server.fetch(`/blobs/closed/a?cookie=${given}`)).status).toBe(404);
    expect(server.log).not.toContain(cookie);
  }
});

test("commands send the token, and say when it is missing", async () => {
  expect((await hayloft(["status", "--server", server.url], { HAYLOFT_TOKEN_FILE: tokenFile })).status).toBe(0);
  expect(await hayloft(["merge", "--server", server.url])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("--token-file"),
  });
});

test("an address beyond loopback is refused with no token", async () => {
  const { status, stderr } = await hayloft(["serve", "--data", tempDir(), "--listen", "0.0.0.0:0"]);
  expect([status, stderr]).toEqual([2, expect.stringContaining("--insecure")]);
});

test("--insecure lets any Host in", async () => {
  const open = await serve(tempDir(), ["--insecure"]);
  expect((await open.put("/blobs/abc/a", "x", { host: "storage.example" })).status).toBe(201);
  await open.stop();
});

test.if(has("openssl"))("TLS serves clients and commands, and a wrong key is named", async () => {
  const makePair = (name) =>
    run([
      ...[
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-subj",
        "/CN=test",
      ],
      ...["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", `${dir}/${name}.key`, "-out", `${dir}/${name}.crt`],
    ]);
  for (const name of ["one", "two"]) expect((await makePair(name)).status).toBe(0);
  const secure = await serve(tempDir(), ["--tls-cert", `${dir}/one.crt`, "--tls-key", `${dir}/one.key`]);
  const tls = { ca: readFileSync(`${dir}/one.crt`, "utf8") };
  expect(secure.url).toStartWith("https://");
  expect((await secure.fetch("/blobs/abc/a", { method: "PUT", body: "x", tls })).status).toBe(201);
  expect((await hayloft(["merge", "--server", secure.url, "--tls-ca", `${dir}/one.crt`])).status).toBe(0);
  expect((await hayloft(["merge", "--server", secure.url])).stderr).toContain("--tls-ca");
  await secure.stop();
  const mixed = await hayloft([
    "serve",
    "--data",
    tempDir(),
    "--tls-cert",
    `${dir}/one.crt`,
    "--tls-key",
    `${dir}/two.key`,
  ]);
  expect(mixed).toMatchObject({ status: 2, stderr: expect.stringContaining("is not that of") });
});
