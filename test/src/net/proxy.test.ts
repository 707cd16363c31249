/** The binary behind a real nginx: with its default settings, with caching, and as the manual sets it up. */
import { afterAll, describe, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { makeCertificate } from "../../support/certificates.ts";
import { manualProxy, plainProxy } from "../../support/nginx.ts";
import { cleanUp, freePort, hayloft, serve, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { expectProblem } from "../../support/requests.ts";
import { sdkFor, serveS3 } from "../../support/s3.ts";
import { beginDownload, MIB } from "../../support/slow-clients.ts";

afterAll(cleanUp);

const LARGE = randomBytes(40 * MIB);
const md5Of = (bytes) => Bun.MD5.hash(bytes, "hex");

test("every answer has its exact length, on every port", async () => {
  const store = await serveS3(tempDir(), ["--public-read", "test"]);
  const cache = await serve(undefined, ["--peers", store.url], { command: "cache" });
  for (const sizeBytes of [0, 300_000, 5 * MIB, LARGE.length]) {
    await store.put("/blobs/test/a", LARGE.subarray(0, sizeBytes));
    await cache.fetch("/blobs/test/a", { method: "PUT", body: LARGE.subarray(0, sizeBytes) });
    for (const base of [`${store.url}/blobs`, store.s3Url, `${cache.url}/blobs`, `${cache.url}/blobs`])
      for (const first of sizeBytes > 0 ? [0, 1000] : [0]) {
        const answer = await fetch(`${base}/test/a`, { headers: first ? { range: `bytes=${first}-` } : {} });
        expect([Number(answer.headers.get("content-length")), md5Of(await answer.bytes())]).toEqual([
          sizeBytes - first,
          md5Of(LARGE.subarray(first, sizeBytes)),
        ]);
      }
  }
});

test("an export to HTTP/1.0 ends with a reset if its host is killed, and cleanly if not", async () => {
  const server = await serve(tempDir());
  await server.put("/blobs/test/a", LARGE);
  const [whole, cut] = await Promise.all([0, 1].map(() => beginDownload(server.url, "/export/test", {}, "1.0")));
  await whole.finish();
  await server.stop("SIGKILL");
  await cut.finish();
  expect([whole.error, whole.sizeBytes > LARGE.length, cut.error]).toEqual([undefined, true, "ECONNRESET"]);
});

test("hosts, caches and commands ignore the proxy variables", async () => {
  const seen = [];
  using proxy = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: ({ url }) => new Response(String(seen.push(url))) });
  const env = Object.fromEntries(["HTTP_PROXY", "http_proxy", "ALL_PROXY"].map((name) => [name, proxy.url.origin]));
  await using cluster = await RealCluster.plan();
  cluster.setups = cluster.urls.map(() => ({ env }));
  await cluster.startAll();
  const cache = await serve(undefined, ["--peers", cluster.urls.join()], { command: "cache", env });
  expect((await cache.put("/blobs/test/a", "x")).status).toBe(201);
  expect((await hayloft(["merge", "--server", cluster.urls[0]], env)).status).toBe(0);
  const etcd = `http://127.0.0.1:${await freePort()}`;
  expect((await hayloft(["cluster", "init", "--etcd", etcd], env)).stderr).toContain("cannot be reached");
  expect(seen).toEqual([]);
});

describe.if(has("nginx"))("behind nginx", () => {
  test.each([false, true])(
    "a download whose host is killed is an error, and is not kept (caching: %p)",
    async (caches) => {
      const [data, listen] = [tempDir(), `127.0.0.1:${await freePort()}`];
      const server = await serve(data, ["--insecure"], { listen });
      const blob = Buffer.concat([LARGE, LARGE, LARGE]);
      await server.put("/blobs/test/a", blob);
      const url = await plainProxy(server.url, { caches });
      const download = await beginDownload(url, "/blobs/test/a");
      await server.stop("SIGKILL");
      await download.finish();
      expect([download.status, download.lengthBytes, download.sizeBytes < blob.length]).toEqual([
        200,
        blob.length,
        true,
      ]);

      await serve(data, ["--insecure"], { listen });
      expect(md5Of(await (await fetch(`${url}/blobs/test/a`)).bytes())).toBe(md5Of(blob));
    },
  );

  test.if(has("openssl"))(
    "over TLS, an export that could pass for whole when cut is refused, and a job is not",
    async () => {
      const { cert, key, pem } = await makeCertificate("host");
      const server = await serve(tempDir(), ["--insecure", "--tls-cert", cert, "--tls-key", key]);
      await server.fetch("/blobs/test/a", { method: "PUT", body: LARGE, tls: { ca: pem } });
      const url = await plainProxy(server.url);
      // More than the 16 exports that may be under way, to show that a refused one gives its place back.
      for (let at = 0; at < 17; at++) await expectProblem(fetch(`${url}/export/test`), 505, "proxy_http_version 1.1");
      expect(md5Of(await (await fetch(`${url}/blobs/test/a`)).bytes())).toBe(md5Of(LARGE));
      expect((await hayloft(["merge", "--server", url])).status).toBe(0);
    },
  );

  test("with its defaults, S3's refusal points to the Host header", async () => {
    const server = await serveS3();
    const failure = await sdkFor(await plainProxy(server.s3Url))
      .listBuckets({})
      .catch((error) => error);
    expect([failure.name, failure.message]).toEqual([
      "SignatureDoesNotMatch",
      expect.stringContaining(`Host header, which has arrived as "${new URL(server.s3Url).host}"`),
    ]);
  });

  test("as the manual sets it up, both APIs work, and its cache gives nothing private away", async () => {
    const tokenFile = `${tempDir()}/token`;
    writeFileSync(tokenFile, "secret");
    const server = await serveS3(tempDir(), ["--token-file", tokenFile, "--public-read", "open"]);
    const { url, s3Url } = await manualProxy(server);
    const headers = { authorization: "Bearer secret" };
    const s3 = sdkFor(s3Url);
    const object = { Bucket: "closed", Key: "a//b c+é/../d" };
    const Metadata = { under_score: "1", long: "x".repeat(7000) };
    await s3.createBucket({ Bucket: "closed" });
    await s3.putObject({ ...object, Body: LARGE, Metadata });
    const got = await s3.getObject(object);
    expect([got.Metadata, md5Of(await got.Body.transformToByteArray())]).toEqual([Metadata, md5Of(LARGE)]);
    const { UploadId } = await s3.createMultipartUpload({ Bucket: "closed", Key: "parts" });
    const upload = { Bucket: "closed", Key: "parts", UploadId };
    const { ETag } = await s3.uploadPart({ ...upload, PartNumber: 1, Body: "x" });
    const done = await s3.completeMultipartUpload({ ...upload, MultipartUpload: { Parts: [{ PartNumber: 1, ETag }] } });
    expect(done.Location).toBe(`${s3Url}/closed/parts`);

    const textOf = (path, own) => fetch(url + path, { headers: own }).then((got) => (got.ok ? got.text() : got.status));
    await fetch(`${url}/blobs/open/a%2F..%2Fb`, { method: "PUT", body: "old", headers });
    expect([await textOf("/blobs/closed/parts", headers), await textOf("/blobs/closed/parts")]).toEqual(["x", 401]);
    expect(await textOf("/blobs/open/a%2F..%2Fb")).toBe("old");
    expect((await hayloft(["merge", "--server", url, "--token-file", tokenFile])).status).toBe(0);
    await server.stop();
    expect(await textOf("/blobs/open/a%2F..%2Fb")).toBe("old");
  });
});
