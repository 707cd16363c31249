/** Buckets' usage and quotas, as users meet them on the binary. */
import { beforeAll, describe, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { eventually, hayloft, hayloftJson, serve, tempDir } from "../support/processes.ts";
import { blobsOf, RealCluster } from "../support/real-cluster.ts";
import { expectProblem, formOf, rawRequest } from "../support/requests.ts";
import { codeOf, send, serveS3 } from "../support/s3.ts";

const MIB = 1024 * 1024;

describe.each([1, 2])("a host with %i threads", (threads) => {
  let server;
  beforeAll(async () => {
    server = await serveS3(tempDir(), ["--threads", threads, "--groups", 4]);
  });
  const limit = async (bucket, quota) =>
    expect((await server.put(`/admin/quotas/${bucket}`, JSON.stringify(quota))).status).toBe(200);
  const usageOf = async (bucket) => {
    const { blobs, bytes } = await (await server.fetch(`/admin/quotas/${bucket}`)).json();
    return [blobs, bytes];
  };
  const put = async (path, body) => (await server.put(`/blobs/${path}`, body)).status;

  test("shows each blob at its real size at once, wherever usage is shown", async () => {
    await put("shown/large", randomBytes(17 * MIB));
    await put("shown/text.txt", "a".repeat(100_000));
    await limit("shown", { bytes: 1e9 });
    const figures = { blobs: 2, bytes: 17 * MIB + 100_000, quota_bytes: 1e9, quota_blobs: null };
    expect((await server.status()).buckets).toEqual([{ name: "shown", ...figures }]);
    await hayloftJson("merge", "--server", server.url);
    expect(await (await server.fetch("/buckets")).json()).toEqual({
      buckets: ["shown"],
      next: null,
      usage: { shown: figures },
    });
    const metrics = await (await server.fetch("/metrics")).text();
    expect(metrics).toContain(`hayloft_bucket_bytes{bucket="shown"} ${figures.bytes}\n`);
    expect(metrics).toContain('hayloft_bucket_quota_bytes{bucket="shown"} 1000000000\n');
    expect((await hayloft(["status", "--server", server.url])).stdout).toMatch(
      /Buckets +shown +2 blobs +17.1 MiB +quota/,
    );
  });

  test("lets concurrent uploads fill a quota exactly, and overwrites and deletes go on", async () => {
    await limit("race", { blobs: 30 });
    const statuses = await Promise.all(Array.from({ length: 80 }, (_, at) => put(`race/${at}`, "12345")));
    expect(statuses.toSorted()).toEqual([...Array(30).fill(201), ...Array(50).fill(403)]);
    await hayloftJson("merge", "--server", server.url);

    await limit("race", { blobs: 30, bytes: 150 });
    const name = `race/${statuses.indexOf(201)}`;
    expect(await Promise.all(Array.from({ length: 20 }, () => put(name, "54321")))).toEqual(Array(20).fill(201));
    await expectProblem(server.put(`/blobs/${name}`, "123456"), 403, "past its quota of 150");
    expect((await server.fetch(`/blobs/${name}`, { method: "DELETE" })).status).toBe(204);
    expect([await put("race/new", "12345"), await put("race/newer", "")]).toEqual([201, 403]);
    expect(await usageOf("race")).toEqual([30, 150]);
  });

  test("refuses on every path, and before the body if it knows the length", async () => {
    const { sdk } = server;
    const body = "x".repeat(101);
    const Bucket = "paths";
    await sdk.createBucket({ Bucket });
    await put("source/blob", body);
    await limit(Bucket, { bytes: 100 });

    const tar = await (await server.fetch("/export/source")).bytes();
    const stream = (bytes) => new Blob([bytes]).stream().pipeThrough(new TransformStream());
    for (const [method, path, init] of [
      ["PUT", "/blobs/paths/a", { body }],
      ["PUT", "/blobs/paths/a", { body: stream(body) }],
      ["POST", "/blobs/paths", { body }],
      ["POST", "/blobs/paths", formOf([["a", body]])],
      ["POST", "/batch/paths", formOf(["a", "b"].map((name) => [name, body.slice(50)]))],
      ["POST", "/import/paths", { body: tar }],
    ])
      await expectProblem(server.fetch(path, { method, ...init }), 403, "quota");
    for (const length of [101, MIB, 100 * MIB]) {
      const headers = { "content-length": length, expect: "100-continue" };
      expect(await rawRequest(server, "PUT /blobs/paths/a", headers)).toStartWith("HTTP/1.1 403");
    }

    const object = { Bucket, Key: "a" };
    const upload = { ...object, UploadId: (await sdk.createMultipartUpload(object)).UploadId };
    const part = (PartNumber) => sdk.uploadPart({ ...upload, PartNumber, Body: body.slice(41) });
    await part(1);
    const Parts = [{ PartNumber: 1, ETag: (await part(1)).ETag }];
    const codes = [
      await codeOf(sdk.putObject({ ...object, Body: body })),
      await codeOf(sdk.copyObject({ ...object, CopySource: "source/blob" })),
      await codeOf(part(2)),
      await codeOf(sdk.uploadPartCopy({ ...upload, PartNumber: 2, CopySource: "source/blob" })),
      (await send(server.s3Url, "PUT", "/paths/a", { body, isChunked: true })).code,
    ];
    await put("paths/other", body.slice(50));
    codes.push(await codeOf(sdk.completeMultipartUpload({ ...upload, MultipartUpload: { Parts } })));
    expect(codes).toEqual(Array(6).fill("QuotaExceeded"));
    expect(await usageOf(Bucket)).toEqual([1, 51]);

    await server.fetch("/admin/quotas/paths", { method: "DELETE" });
    expect(await codeOf(sdk.completeMultipartUpload({ ...upload, MultipartUpload: { Parts } }))).toBe("success");
  });

  test("stops an upload of unknown length before its end", async () => {
    await server.sdk.createBucket({ Bucket: "endless" });
    await limit("endless", { bytes: MIB });
    const { outgoing, answer } = send(server.s3Url, "PUT", "/endless/a", {
      body: Buffer.alloc(18 * MIB),
      isOpen: true,
    });
    expect((await answer).code).toBe("QuotaExceeded");
    outgoing.destroy();
  });

  test("refuses a quota that is malformed", async () => {
    for (const body of ["", "null", "{}", "[1]", '{"bytes":-1}', '{"bytes":"1"}', '{"blobs":1.5}', '{"size":1}'])
      await expectProblem(server.put("/admin/quotas/bad", body), 400, "A quota is JSON");
    await expectProblem(server.put("/admin/quotas/B", '{"bytes":1}'), 400, "bucket's name");
  });
});

test("a quota that is set on a stopped host holds for imports and after a start", async () => {
  const [data, folder] = [tempDir(), tempDir()];
  writeFileSync(`${folder}/a`, "123");
  const importAll = () => hayloft(["import", folder, "--bucket", "kept", "--data", data, "--groups", 2]);
  await importAll();
  expect(await hayloftJson("quota", "kept", "--blobs", 1, "--data", data)).toMatchObject({ bytes: 3, quota_blobs: 1 });
  writeFileSync(`${folder}/b`, "456");
  expect(await importAll()).toMatchObject({ status: 1, stderr: expect.stringContaining("past its quota of 1") });

  const server = await serve(data);
  expect((await server.put("/blobs/kept/b", "456")).status).toBe(403);
  expect((await hayloft(["quota", "kept", "--none", "--server", server.url])).stdout).toContain("no quota");
  expect((await server.put("/blobs/kept/b", "456")).status).toBe(201);
  await server.stop();
});

test("only a key that may list a whole bucket learns its usage, and no limited key may touch a quota", async () => {
  const server = await serve(tempDir(), ["--groups", 2]);
  for (const bucket of ["whole", "part"]) await server.put(`/blobs/${bucket}/own/a`, "123");
  const { token } = await hayloftJson(
    "key",
    "create",
    "app",
    "--write",
    "whole",
    "--write",
    "part/own/",
    "--server",
    server.url,
  );
  const headers = { authorization: `Bearer ${token}` };
  const { buckets, usage } = await (await server.fetch("/buckets", { headers })).json();
  expect([buckets, Object.keys(usage)]).toEqual([["part", "whole"], ["whole"]]);
  for (const method of ["GET", "PUT", "DELETE"])
    expect((await server.fetch("/admin/quotas/whole", { method, headers })).status).toBe(403);
  await server.stop();
});

test("a cluster counts each blob once, and holds a quota on every host, also with one down", async () => {
  await using cluster = await RealCluster.start();
  const shows = (host, blobs) =>
    cluster.statusWhen(
      host,
      ({ buckets: [own], usage_incomplete }) =>
        !usage_incomplete && own?.blobs === blobs && own.bytes === 1000 * blobs && own.quota_blobs === 12,
      `${blobs} blobs`,
    );
  await cluster.ask(0, "quota", "test", "--blobs", 12);
  await cluster.putAll(0, blobsOf("a", 8));
  await cluster.ask(0, "merge");
  await cluster.putAll(0, blobsOf("a", 12));
  for (const host of [0, 1, 2]) {
    await shows(host, 12);
    expect([await cluster.put(host, "b", "x"), await cluster.put(host, "a1", "y".repeat(1000))]).toEqual([403, 201]);
  }

  await cluster.stop(0, "SIGKILL");
  await shows(1, 12);
  expect(await cluster.put(2, "b", "x")).toBe(403);
  await cluster.fetch(1, "/blobs/test/a1", { method: "DELETE" });
  await eventually(async () => (await cluster.put(2, "b", "x".repeat(1000))) === 201, "the room of the delete");
  await shows(1, 12);
});
