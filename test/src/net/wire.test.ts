/** HTTP as it arrives on the socket, including what no library would send. */
import { afterAll, beforeAll, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { connect } from "node:net";
import { cleanUp, serve, tempDir } from "../../support/processes.ts";
import { rawRequest } from "../../support/requests.ts";

const ADMIN = "Host: h\r\nAuthorization: Bearer admin\r\n";
let server;
beforeAll(async () => {
  const tokens = `${tempDir()}/tokens`;
  writeFileSync(tokens, "admin\nown read own\n#9a41 write photos\n");
  server = await serve(tempDir(), ["--token-file", tokens, "--groups", 2]);
  for (const bucket of ["own", "other"])
    await server.put(`/blobs/${bucket}/é`, bucket, { authorization: "Bearer admin" });
});
afterAll(cleanUp);

/** Sends all of the text, ends its own side, and gives all that comes back. */
function exchange(text) {
  const socket = connect(Number(new URL(server.url).port), "127.0.0.1").end(text);
  return Array.fromAsync(socket).then((runs) => Buffer.concat(runs).toString());
}

const statusesIn = (text) => Array.from(text.matchAll(/HTTP\/1\.1 (\d+)/g), ([, status]) => Number(status));

test("pipelined requests are answered in order, past a body that is refused", async () => {
  const text = await exchange(
    `PUT /blobs/own/p HTTP/1.1\r\n${ADMIN}Transfer-Encoding: chunked\r\n\r\n1;x=y\r\na\r\n02\r\nbc\r\n0\r\nT: 1\r\n\r\n` +
      "PUT /blobs/own/p HTTP/1.1\r\nHost: h\r\nContent-Length: 25\r\n\r\nGET /healthz HTTP/1.0\r\n\r\n" +
      `\r\nGET /blobs/own/p HTTP/1.1\r\n${ADMIN}\r\n`.repeat(3000),
  );
  expect([statusesIn(text), text.slice(-3)]).toEqual([[201, 401, ...Array(3000).fill(200)], "abc"]);
});

test.each([
  ["two lengths", "Content-Length: 1\r\nContent-Length: 40\r\n\r\nx"],
  ["a length and chunks", "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"],
  ["a signed length", "Content-Length: +1\r\n\r\nx"],
  ["another encoding", "Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n"],
  ["a space before the colon", "Content-Length : 1\r\n\r\nx"],
  ["a folded header", "A: b\r\n c\r\n\r\n"],
  ["a bare line feed", "A: b\nContent-Length: 1\r\n\r\nx"],
  ["a second host", "Host: other\r\n\r\n"],
  ["a chunk that is too long", "Transfer-Encoding: chunked\r\n\r\n1\r\nab\r\n0\r\n\r\n"],
  ["a chunk's line with a bare line feed", "Transfer-Encoding: chunked\r\n\r\n1\na\r\n0\r\n\r\n"],
])("a request with %s is refused, and nothing after it is read", async (_, rest) => {
  const text = await exchange(`PUT /blobs/own/bad HTTP/1.1\r\n${ADMIN}${rest}GET /healthz HTTP/1.0\r\n\r\n`);
  expect([statusesIn(text), text]).toEqual([[400], expect.stringContaining('"detail"')]);
  expect((await server.fetch("/blobs/own/bad", { headers: { authorization: "Bearer admin" } })).status).toBe(404);
});

test("what is no HTTP, or too long, is told so", async () => {
  expect(await exchange("\x16\x03\x01")).toContain("If the client speaks TLS");
  expect(statusesIn(await exchange(`GET / HTTP/1.1\r\nA: ${"x".repeat(40_000)}`))).toEqual([431]);
});

test("a path is normalised once, before the check, and routed as it was checked", async () => {
  const statusOf = async (path, host) =>
    statusesIn(
      await rawRequest(server, `GET ${path}`, { host, authorization: "Bearer own" }, "", { version: "1.0" }),
    )[0];
  for (const host of [undefined, "", "a", "x/export/own?"])
    for (const path of [
      "/export/own/../other",
      "/export/own/%2e%2E/other",
      "/export/own\\..\\other",
      "http://a/blobs/own/../other/é",
    ])
      expect([path, await statusOf(path, host)]).toEqual([path, 403]);
  expect([await statusOf("/blobs/other/../own/é"), await statusOf("//blobs/own/é"), await statusOf("*")]).toEqual([
    200, 404, 400,
  ]);
});

test("a token that is commented out is none", async () => {
  expect((await server.put("/blobs/photos/a", "x", { authorization: "Bearer #9a41" })).status).toBe(401);
});

test("HEAD answers as GET does, with no body and no work", async () => {
  const heads = ["/", "/export/own", "/export/absent", "/status", "/readyz"].map(
    (path) => `HEAD ${path} HTTP/1.1\r\n${ADMIN}\r\n`,
  );
  // More exports than may run at once.
  const text = await exchange(`HEAD / HTTP/1.1\r\nHost: h\r\n\r\n${heads.join("").repeat(20)}`);
  expect(statusesIn(text)).toEqual([200, ...Array(20).fill([200, 200, 404, 200, 200]).flat()]);
  expect(text.split("\r\n\r\n").filter((part) => !part.startsWith("HTTP/1.1"))).toEqual([""]);
});

test("a body with no length does not empty the blob", async () => {
  expect(statusesIn(await exchange(`PUT /blobs/own/é HTTP/1.0\r\n${ADMIN}\r\nhello`))).toEqual([411]);
  expect(await exchange(`GET /blobs/own/é HTTP/1.0\r\n${ADMIN}\r\n`)).toEndWith("own");
});
