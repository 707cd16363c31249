/** Large blobs through the binary's native API. */
import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { eventually, filesUnder, hayloftJson, tempDir } from "../../support/processes.ts";
import { startRequest } from "../../support/requests.ts";
import { serveS3 } from "../../support/s3.ts";

const MIB = 2 ** 20;
const md5 = (bytes) => Bun.MD5.hash(bytes, "hex");

test("a large blob is stored with its length given or not, survives a kill, and gives its space back", async () => {
  let server = await serveS3(tempDir(), ["--groups", 4, "--compress", "off"]);
  const body = randomBytes(16 * MIB + 1);
  const stored = { size: body.length, etag: `"${md5(body)}"` };
  expect(await (await server.put("/blobs/big/a.mp4", body)).json()).toMatchObject(stored);
  expect(
    await (await server.put("/blobs/big/b", new Response(body).body.pipeThrough(new TransformStream()))).json(),
  ).toMatchObject(stored);
  const { url } = await (await server.fetch("/blobs/big", { method: "POST", body })).json();
  expect(
    (await server.put("/blobs/big/a.mp4", Buffer.alloc(17 * MIB), { "content-md5": Bun.MD5.hash("", "base64") }))
      .status,
  ).toBe(400);
  expect((await server.put("/blobs/big/a.mp4", Buffer.alloc(17 * MIB), { "if-none-match": "*" })).status).toBe(412);
  const before = (await server.status()).volume_bytes;
  const dropped = startRequest(server, "PUT /blobs/big/a.mp4", { "content-length": 30 * MIB }, "x".repeat(20 * MIB));
  await eventually(async () => (await server.status()).volume_bytes > before + 16 * MIB);
  dropped.destroy();
  await eventually(
    async () =>
      (await hayloftJson("merge", "--server", server.url)).ok && (await server.status()).merged_bytes < 49 * MIB,
  );
  await server.stop("SIGKILL");

  server = await serveS3(server.data);
  for (const path of ["/blobs/big/a.mp4", "/blobs/big/b", url])
    expect(md5(await (await server.fetch(path)).bytes())).toBe(md5(body));
  const { headers } = await server.fetch("/blobs/big/a.mp4", { method: "HEAD" });
  expect([headers.get("content-length"), headers.get("content-type")]).toEqual([String(body.length), "video/mp4"]);
  expect((await (await server.fetch("/blobs/big")).json()).blobs).toMatchObject([stored, stored, stored]);
  await server.put("/blobs/big/a.mp4", "small");
  await server.fetch("/blobs/big/b", { method: "DELETE" });
  await hayloftJson("merge", "--server", server.url);
  expect((await server.status()).merged_bytes).toBeWithin(16 * MIB, 17 * MIB);
  await server.stop();
});

test("a damaged piece fails the download in both APIs, and never shortens it", async () => {
  const server = await serveS3();
  const body = randomBytes(20 * MIB);
  await server.put("/blobs/big/a", body);
  const [volume] = filesUnder(server.data).filter((path) => path.endsWith(".volume"));
  const bytes = readFileSync(volume);
  bytes[bytes.indexOf(body.subarray(13 * MIB, 13 * MIB + 32))] ^= 1;
  writeFileSync(volume, bytes, { flag: "r+" });
  await expect(server.fetch("/blobs/big/a").then((response) => response.bytes())).rejects.toThrow();
  await expect(
    server.sdk.getObject({ Bucket: "big", Key: "a" }).then(({ Body }) => Body.transformToByteArray()),
  ).rejects.toThrow();
  const statusOf = async (first) =>
    (await server.fetch("/blobs/big/a", { headers: { range: `bytes=${first}-` } })).status;
  expect([await statusOf(13 * MIB), await statusOf(14 * MIB)]).toEqual([500, 206]);
  await server.stop();
  expect(
    server.log
      .trim()
      .split("\n")
      .filter((line) => !line.startsWith("{")),
  ).toEqual([]);
});
