/** Reloading, readiness and the access log, on the binary. */
import { afterEach, expect, test } from "bun:test";
import { copyFileSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { GetObjectCommand } from "@aws-sdk/client-s3";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";
import { makeCertificate } from "../../support/certificates.ts";
import { BINARY, cleanUp, eventually, freePort, serve, spawn, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { expectProblem, rawRequest } from "../../support/requests.ts";
import { codeOf, KEY, s3Flags, s3UrlOf, sdkFor, serveS3 } from "../../support/s3.ts";

afterEach(cleanUp);

const bearer = (token) => ({ authorization: `Bearer ${token}` });

function fileOf(text) {
  const path = `${tempDir()}/file`;
  writeFileSync(path, text);
  return path;
}

async function reload(server) {
  const countOf = () => server.log.split('"Reloaded."').length;
  const before = countOf();
  server.child.kill("SIGHUP");
  await eventually(() => countOf() > before, "the reload");
}

test.if(has("openssl"))(
  "SIGHUP takes a new certificate on every port, and a bad one leaves the old in use",
  async () => {
    const [one, two, own] = await Promise.all(["one", "two", "own"].map(makeCertificate));
    const use = ({ cert }, { key }) => [copyFileSync(cert, own.cert), copyFileSync(key, own.key)];
    use(one, one);
    const [tls, trusted] = [["--tls-cert", own.cert, "--tls-key", own.key], fileOf(one.pem)];
    const store = await serve(tempDir(), [...tls, ...s3Flags()]);
    const cache = await serve(undefined, [...tls, "--peers", store.url, "--tls-ca", trusted], { command: "cache" });
    const trustedBy = ({ pem }) =>
      Promise.all(
        [store.url, s3UrlOf(store), cache.url].map((url) =>
          fetch(`${url}/healthz`, { tls: { ca: pem }, keepalive: false }).then(
            () => true,
            () => false,
          ),
        ),
      );
    use(two, one);
    for (const server of [store, cache]) await reload(server);
    expect([await trustedBy(one), store.log]).toEqual([
      [true, true, true],
      expect.stringContaining("Could not reload the certificate"),
    ]);

    use(two, two);
    writeFileSync(trusted, two.pem);
    for (const server of [store, cache]) await reload(server);
    expect([await trustedBy(one), await trustedBy(two)]).toEqual([Array(3).fill(false), Array(3).fill(true)]);
    const [body, init] = [Buffer.alloc(20e6, "tls"), { tls: { ca: two.pem }, keepalive: false }];
    expect((await cache.fetch("/blobs/test/a", { ...init, method: "PUT", body })).status).toBe(201);
    expect(Buffer.from(await (await cache.fetch("/blobs/test/a", init)).bytes()).equals(body)).toBe(true);
  },
);

test("SIGHUP takes new tokens and S3 keys, and a bad file leaves the old in use", async () => {
  const [tokens, s3] = [fileOf("admin\nold read\n"), s3Flags()];
  const server = await serve(tempDir(), ["--token-file", tokens, ...s3]);
  const sdks = [KEY, { accessKeyId: KEY.accessKeyId, secretAccessKey: "new" }].map((credentials) =>
    sdkFor(s3UrlOf(server), { credentials }),
  );
  const outcomes = async () => [
    ...(await Promise.all(
      ["old", "#old", "new"].map(
        async (token) => (await server.fetch("/blobs/test", { headers: bearer(token) })).status,
      ),
    )),
    ...(await Promise.all(sdks.map((sdk) => codeOf(sdk.listBuckets({}))))),
  ];
  const first = await outcomes();
  expect(first).toEqual([200, 401, 401, "success", "SignatureDoesNotMatch"]);
  for (const path of [tokens, s3.at(-1)]) writeFileSync(path, "");
  await reload(server);
  expect(await outcomes()).toEqual(first);

  writeFileSync(tokens, Buffer.from("\ufeffadmin\r\n#old read\r\n new read \r\n", "utf16le"));
  writeFileSync(s3.at(-1), `${KEY.accessKeyId}:new`);
  await reload(server);
  expect(await outcomes()).toEqual([401, 401, 200, "SignatureDoesNotMatch", "success"]);
});

test("the admin token is changed host by host, and no write fails meanwhile", async () => {
  await using cluster = await RealCluster.plan();
  const files = cluster.urls.map(() => fileOf("old\napp write"));
  for (const [index, file] of files.entries()) await cluster.start(index, ["--token-file", file]);
  await eventually(async () =>
    (await Promise.all(cluster.servers.map((server) => server.fetch("/readyz")))).every(({ ok }) => ok),
  );
  for (const text of ["old\nnew admin", "new\nold admin", "new"])
    for (const [index, file] of files.entries()) {
      writeFileSync(file, `${text}\napp write`);
      await reload(cluster.servers[index]);
      for (const server of cluster.servers)
        expect((await server.put("/blobs/test/a", "x", bearer("app"))).status).toBe(201);
    }
  expect((await cluster.servers[0].fetch("/status", { headers: bearer("old") })).status).toBe(401);
  expect(cluster.servers.filter(({ log }) => log.includes("refuses this host's token"))).toEqual([]);
});

test("/readyz is 200 only once the S3 port listens too", async () => {
  const [native, s3] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  spawn([
    BINARY,
    "serve",
    "--data",
    tempDir(),
    "--token-file",
    fileOf("secret"),
    "--listen",
    native,
    ...s3Flags().with(1, s3),
  ]);
  while (
    !(await fetch(`http://${native}/readyz`).then(
      ({ ok }) => ok,
      () => false,
    ))
  )
    await Bun.sleep(1);
  expect((await fetch(`http://${s3}/`)).status).toBe(403);
});

test("/readyz says why a member, or a cache, cannot serve", async () => {
  await using cluster = await RealCluster.plan();
  const host = await cluster.start(0).then(() => cluster.servers[0]);
  const cache = await serve(undefined, ["--peers", host.url], { command: "cache" });
  await expectProblem(host.fetch("/readyz"), 503, "has not joined");
  await expectProblem(cache.fetch("/readyz"), 503, "No store is ready");
  for (const index of [1, 2]) await cluster.start(index);
  await eventually(async () => (await cache.fetch("/readyz")).ok, "readiness");
  await cluster.stop(1);
  expect(await cluster.put(0, "a", "x")).toBe(201);
  expect((await host.fetch("/readyz")).status).toBe(200);
  await cluster.stop(2);
  await eventually(async () => !(await host.fetch("/readyz")).ok, "the loss of the majority");
  await expectProblem(host.fetch("/readyz"), 503, "no majority");
  expect((await host.fetch("/healthz")).status).toBe(200);
});

test("the access log has a line for each request, no secret, and a new file after SIGHUP", async () => {
  const path = `${tempDir()}/access.log`;
  const server = await serveS3(tempDir(), ["--token-file", fileOf("SECRET"), "--access-log", path]);
  await server.put("/blobs/test/a?cookie=SECRET-1&alt=small", "body", {
    ...bearer("SECRET"),
    referer: "http://a/?cookie=SECRET",
  });
  await server.fetch("/blobs/test/a?alt=small?cookie=SECRET-1&SECRET-1&%63ookie=SECRET-1");
  const presigned = await getSignedUrl(server.sdk, new GetObjectCommand({ Bucket: "test", Key: "b" }));
  await fetch(presigned);
  await rawRequest(server, 'GET http://user:SECRET@host/é"', { "user-agent": '"}\\' });
  const linesOf = (file) =>
    readFileSync(file, "utf8")
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  await eventually(() => linesOf(path).length === 4, "the lines");
  expect(linesOf(path)).toMatchObject([
    {
      api: "native",
      client: "127.0.0.1",
      method: "PUT",
      path: "/blobs/test/a",
      query: "cookie&alt=small",
      status: 201,
      request_bytes: 4,
      complete: true,
    },
    { status: 404 },
    { api: "s3", path: "/test/b", status: 404 },
    { path: '/é"', user_agent: '"}\\' },
  ]);
  const signature = new URL(presigned).searchParams.get("X-Amz-Signature");
  expect(readFileSync(path, "utf8")).not.toMatch(new RegExp(`SECRET|${signature}|${KEY.accessKeyId}`));

  renameSync(path, `${path}.1`);
  await reload(server);
  await server.fetch("/healthz");
  await server.stop();
  expect([linesOf(`${path}.1`).length, linesOf(path).length]).toEqual([4, 1]);
});
