/** Real SDKs against the binary. */
import { beforeAll, describe, expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { Readable } from "node:stream";
import { GetObjectCommand, PutObjectCommand, paginateListObjectsV2 } from "@aws-sdk/client-s3";
import { createPresignedPost } from "@aws-sdk/s3-presigned-post";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";
import { eventually, hayloftJson, tempDir } from "../../support/processes.ts";
import { RealCluster } from "../../support/real-cluster.ts";
import { codeOf, KEY, s3Flags, s3UrlOf, sdkFor, serveS3 } from "../../support/s3.ts";

const MIB = 2 ** 20;
const NAMES = [
  "%test",
  "a+b",
  "a b",
  "a%2Fb",
  "a//b",
  "a/../b",
  "日本語",
  "a&<b",
  "back\\slash",
  "line\r\nend",
  "~!'()*?#",
];
const md5 = (bytes) => Bun.MD5.hash(bytes, "hex");
let server;
let s3;
let count = 0;

beforeAll(async () => {
  server = await serveS3(tempDir(), ["--public-read", "open", "--groups", 4]);
  s3 = server.sdk;
});

async function newBucket(options) {
  const Bucket = `bucket-${count++}`;
  await s3.createBucket({ Bucket, ...options });
  return Bucket;
}

const bytesOf = async (input, client = s3) =>
  Buffer.from(await (await client.getObject(input)).Body.transformToByteArray());
const keysOf = async (Bucket) => ((await s3.listObjectsV2({ Bucket })).Contents ?? []).map(({ Key }) => Key);
const inByteOrder = (names) => names.toSorted((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)));

async function uploadParts(client, input, bodies, options = {}) {
  const { UploadId } = await client.createMultipartUpload({ ...input, ...options });
  const Parts = [];
  for (const [at, Body] of bodies.entries()) {
    const part = { ...input, UploadId, PartNumber: at + 1, Body, ChecksumAlgorithm: options.ChecksumAlgorithm };
    Parts.push({ PartNumber: at + 1, ETag: (await client.uploadPart(part)).ETag });
  }
  return { ...input, UploadId, MultipartUpload: { Parts } };
}

describe("objects", () => {
  test("odd names survive put, get, list, copy and delete", async () => {
    const [Bucket, copies] = [await newBucket(), await newBucket()];
    for (const Key of NAMES) {
      await s3.putObject({ Bucket, Key, Body: `of ${Key}` });
      await s3.copyObject({ Bucket: copies, Key, CopySource: `${Bucket}/${encodeURIComponent(Key)}` });
      expect(String(await bytesOf({ Bucket: copies, Key }))).toBe(`of ${Key}`);
      expect(await (await server.fetch(`/blobs/${Bucket}/${encodeURIComponent(Key)}`)).text()).toBe(`of ${Key}`);
    }
    expect(await keysOf(copies)).toEqual(inByteOrder(NAMES));
    const encoded = await s3.listObjects({ Bucket, EncodingType: "url" });
    expect(encoded.Contents.map(({ Key }) => decodeURIComponent(Key))).toEqual(inByteOrder(NAMES));
    expect(await codeOf(s3.deleteBucket({ Bucket }))).toBe("BucketNotEmpty");
    const { Deleted } = await s3.deleteObjects({ Bucket, Delete: { Objects: NAMES.map((Key) => ({ Key })) } });
    expect(Deleted.map(({ Key }) => Key)).toEqual(NAMES);
    await s3.deleteBucket({ Bucket });
    expect(await codeOf(s3.putObject({ Bucket, Key: "a", Body: "" }))).toBe("NoSuchBucket");
  });

  test("odd names survive presigned URLs, which hold for one method and key, and only until they expire", async () => {
    const Bucket = await newBucket();
    // `fetch` would resolve the dots.
    const viaUrl = async (command, init) => fetch((await getSignedUrl(s3, command)).replace("/../", "%2F..%2F"), init);
    for (const Key of NAMES) {
      expect(
        (await viaUrl(new PutObjectCommand({ Bucket, Key, Metadata: { a: "b" } }), { method: "PUT", body: Key }))
          .status,
      ).toBe(200);
      const got = await viaUrl(new GetObjectCommand({ Bucket, Key, ResponseContentType: "text/html" }));
      expect([await got.text(), got.headers.get("x-amz-meta-a"), got.headers.get("content-security-policy")]).toEqual([
        Key,
        "b",
        "sandbox",
      ]);
    }
    const command = new GetObjectCommand({ Bucket, Key: "a+b" });
    const url = await getSignedUrl(s3, command);
    const old = await getSignedUrl(s3, command, { expiresIn: 60, signingDate: new Date(Date.now() - 61_000) });
    const refused = [
      fetch(url, { method: "DELETE" }),
      fetch(url.replace("a%2Bb", "a%20b")),
      fetch(`${url}&acl=`),
      fetch(old),
    ];
    expect((await Promise.all(refused)).map(({ status }) => status)).toEqual([403, 403, 403, 403]);
  });

  test("both APIs see the same blob, with its headers", async () => {
    await server.put("/blobs/shared/native.png", "one", { "x-hayloft-meta-by": "native", "cache-control": "no-cache" });
    await server.put("/blobs/shared/native.png?alt=thumb", "small");
    expect(await s3.headObject({ Bucket: "shared", Key: "native.png" })).toMatchObject({
      ContentType: "image/png",
      CacheControl: "no-cache",
      Metadata: { by: "native" },
      ETag: `"${md5("one")}"`,
    });
    await s3.putObject({ Bucket: "shared", Key: "s3", Body: "two", Metadata: { by: "s3" }, ContentLanguage: "de" });
    const { headers } = await server.fetch("/blobs/shared/s3");
    expect(["x-hayloft-meta-by", "content-language", "x-amz-checksum-crc32"].map((name) => headers.get(name))).toEqual([
      "s3",
      "de",
      null,
    ]);
    expect(await keysOf("shared")).toEqual(["native.png", "s3"]);
    await server.put("/blobs/unseen/a", "");
    expect((await s3.listBuckets()).Buckets.map(({ Name }) => Name)).toEqual(
      expect.arrayContaining(["shared", "unseen"]),
    );
  });

  test("ranges and conditions", async () => {
    const object = { Bucket: await newBucket(), Key: "a" };
    const { ETag } = await s3.putObject({ ...object, Body: "0123456789", IfNoneMatch: "*" });
    expect(String(await bytesOf({ ...object, Range: "bytes=-3" }))).toBe("789");
    expect(await codeOf(s3.getObject({ ...object, Range: "bytes=10-" }))).toBe("InvalidRange");
    expect(await codeOf(s3.putObject({ ...object, Body: "x", IfNoneMatch: "*" }))).toBe("PreconditionFailed");
    expect(await codeOf(s3.deleteObject({ ...object, IfMatch: '"other"' }))).toBe("PreconditionFailed");
    expect(await s3.getObject({ ...object, IfNoneMatch: ETag }).catch((error) => error.$metadata.httpStatusCode)).toBe(
      304,
    );
    await s3.putObject({ ...object, Body: "new", IfMatch: ETag });
    expect(String(await bytesOf(object))).toBe("new");
  });

  test.each(["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"])(
    "%s is checked, kept, and built from parts",
    async (name) => {
      const object = { Bucket: await newBucket(), Key: "a" };
      const field = `Checksum${name}`;
      const bodies = [randomBytes(5 * MIB), randomBytes(5 * MIB + 1), randomBytes(77)];
      const whole = Buffer.concat(bodies);
      const put = await s3.putObject({
        ...object,
        Body: Readable.from(bodies),
        ContentLength: whole.length,
        ChecksumAlgorithm: name,
      });
      expect((await s3.headObject({ ...object, ChecksumMode: "ENABLED" }))[field]).toBe(put[field]);
      expect(await codeOf(s3.putObject({ ...object, Body: "other", [field]: put[field] }))).toBe("BadDigest");
      const ChecksumType = name.startsWith("CRC") ? "FULL_OBJECT" : "COMPOSITE";
      const done = await s3.completeMultipartUpload(
        await uploadParts(s3, object, bodies, { ChecksumAlgorithm: name, ChecksumType }),
      );
      const hash = (bytes) => new Bun.CryptoHasher(name.toLowerCase()).update(bytes).digest();
      expect(done[field]).toBe(
        name.startsWith("CRC") ? put[field] : `${hash(Buffer.concat(bodies.map(hash))).toString("base64")}-3`,
      );
      expect(md5(await bytesOf(object))).toBe(md5(whole));
    },
  );
});

test("a listing pages through keys and common prefixes, before and after a merge", async () => {
  const Bucket = await newBucket();
  const form = new FormData();
  for (let at = 0; at < 990; at++) form.append("f", new Blob(["x"]), `p/big/${at}`);
  for (const name of ["p/a", "p/b/1", "p/b/2", "p/big", "p/c/", "p/d", "q"]) form.append("f", new Blob(["x"]), name);
  await server.fetch(`/batch/${Bucket}`, { method: "POST", body: form });
  await server.put(`/blobs/${Bucket}/p/only-alt/a?alt=x`, "x");
  for (const _ of ["hot", "merged"]) {
    for (const pageSize of [1, 2, 1000]) {
      const found = [];
      for await (const page of paginateListObjectsV2(
        { client: s3, pageSize },
        { Bucket, Prefix: "p/", Delimiter: "/" },
      ))
        found.push(
          ...(page.Contents ?? []).map(({ Key }) => Key),
          ...(page.CommonPrefixes ?? []).map(({ Prefix }) => Prefix),
        );
      expect(found.sort()).toEqual(["p/a", "p/b/", "p/big", "p/big/", "p/c/", "p/d"]);
    }
    expect((await s3.listObjectVersions({ Bucket, KeyMarker: "p/d" })).Versions).toMatchObject([
      { Key: "q", VersionId: "null", IsLatest: true },
    ]);
    await hayloftJson("merge", "--server", server.url);
  }
});

test("a multipart upload is listed, checked, completed once, and read by range and by part", async () => {
  const object = { Bucket: await newBucket(), Key: "film" };
  const bodies = [randomBytes(9 * MIB), randomBytes(9 * MIB), randomBytes(3)];
  const whole = Buffer.concat(bodies);
  const input = await uploadParts(s3, object, bodies, { ContentType: "video/mp4" });
  const other = await uploadParts(s3, object, ["small", "parts"]);
  const first = await s3.listMultipartUploads({ ...object, MaxUploads: 1 });
  const second = await s3.listMultipartUploads({
    ...object,
    KeyMarker: first.NextKeyMarker,
    UploadIdMarker: first.NextUploadIdMarker,
  });
  expect([...first.Uploads, ...second.Uploads].map(({ UploadId }) => UploadId)).toEqual([
    input.UploadId,
    other.UploadId,
  ]);
  expect(await s3.listParts({ ...input, PartNumberMarker: "1", MaxParts: 1 })).toMatchObject({
    IsTruncated: true,
    Parts: [{ PartNumber: 2, Size: 9 * MIB }],
  });
  expect(await codeOf(s3.completeMultipartUpload(other))).toBe("EntityTooSmall");
  await s3.abortMultipartUpload(other);
  expect(await codeOf(s3.listParts(other))).toBe("NoSuchUpload");
  const withParts = (Parts) => codeOf(s3.completeMultipartUpload({ ...input, MultipartUpload: { Parts } }));
  expect(await withParts(input.MultipartUpload.Parts.toReversed())).toBe("InvalidPartOrder");
  expect(await withParts([{ PartNumber: 1, ETag: md5("other") }])).toBe("InvalidPart");
  expect(await codeOf(s3.completeMultipartUpload({ ...input, Key: "another" }))).toBe("NoSuchUpload");

  const ETag = `"${md5(Buffer.from(bodies.map(md5).join(""), "hex"))}-3"`;
  for (const _ of ["first", "again"]) expect((await s3.completeMultipartUpload(input)).ETag).toBe(ETag);
  await hayloftJson("merge", "--server", server.url);
  expect((await s3.listObjectsV2(object)).Contents).toMatchObject([{ Key: "film", Size: whole.length, ETag }]);
  expect(await s3.headObject(object)).toMatchObject({ ContentLength: whole.length, ContentType: "video/mp4" });
  expect(md5(await bytesOf({ ...object, PartNumber: 2 }))).toBe(md5(bodies[1]));
  for (const [from, to] of [
    [0, whole.length],
    [4 * MIB - 1, 4 * MIB + 1],
    [9 * MIB - 70_000, 18 * MIB + 2],
    [1, whole.length - 1],
  ]) {
    const Range = `bytes=${from}-${to - 1}`;
    const native = await server.fetch(`/blobs/${object.Bucket}/film`, { headers: { range: Range } });
    expect([md5(await bytesOf({ ...object, Range })), md5(await native.bytes())]).toEqual(
      Array(2).fill(md5(whole.subarray(from, to))),
    );
  }

  const copy = { ...object, Key: "copy", CopySource: `${object.Bucket}/film` };
  await s3.copyObject(copy);
  const { UploadId } = await s3.createMultipartUpload({ ...object, Key: "cut" });
  const cut = { ...copy, Key: "cut", UploadId, PartNumber: 7 };
  const { CopyPartResult } = await s3.uploadPartCopy({ ...cut, CopySourceRange: `bytes=5-${10 * MIB}` });
  await s3.completeMultipartUpload({
    ...cut,
    MultipartUpload: { Parts: [{ PartNumber: 7, ETag: CopyPartResult.ETag }] },
  });
  await s3.deleteObject(object);
  await hayloftJson("merge", "--server", server.url);
  expect([md5(await bytesOf(copy)), md5(await bytesOf({ ...object, Key: "cut" }))]).toEqual([
    md5(whole),
    md5(whole.subarray(5, 10 * MIB + 1)),
  ]);
});

describe("access", () => {
  test("with no signature, only what is public is read, and never a blob with a cookie", async () => {
    const Bucket = await newBucket();
    await s3.putObject({ Bucket, Key: "private", Body: "x" });
    await s3.putObject({ Bucket, Key: "public", Body: "x", ACL: "public-read" });
    await server.put("/blobs/open/plain", "x");
    await server.put("/blobs/open/guarded?cookie=0123456789", "x");
    await s3.copyObject({ Bucket: "open", Key: "copy", CopySource: "open/guarded" });
    await s3.copyObject({ Bucket, Key: "copy", CopySource: `${Bucket}/public` });
    const statusOf = async (path, method) => (await fetch(`${server.s3Url}/${path}`, { method })).status;
    const wanted = {
      "open/plain": 200,
      "open/guarded": 404,
      "open/copy": 404,
      open: 403,
      "": 403,
      "open/plain?acl": 403,
      [`${Bucket}/public`]: 200,
      [`${Bucket}/private`]: 403,
      [`${Bucket}/copy`]: 403,
      [`${Bucket}/absent`]: 403,
      [Bucket]: 403,
    };
    for (const [path, status] of Object.entries(wanted)) expect([path, await statusOf(path)]).toEqual([path, status]);
    expect([await statusOf("open/plain", "PUT"), await statusOf("open/plain", "DELETE")]).toEqual([403, 403]);
    await s3.putBucketAcl({ Bucket, ACL: "public-read" });
    expect([await statusOf(Bucket), await statusOf(`${Bucket}/private`)]).toEqual([200, 403]);
    const as = (credentials) => codeOf(sdkFor(server.s3Url, { credentials }).listBuckets());
    expect([await as({ ...KEY, secretAccessKey: "x" }), await as({ ...KEY, accessKeyId: "x" })]).toEqual([
      "SignatureDoesNotMatch",
      "InvalidAccessKeyId",
    ]);
  });

  test("a browser's form is held to its policy", async () => {
    const Bucket = await newBucket();
    const Conditions = [
      ["content-length-range", 2, 20 * MIB],
      ["starts-with", "$Content-Type", "image/"],
    ];
    // biome-ignore lint/suspicious/noTemplateCurlyInString: S3's own placeholder
    const { url, fields } = await createPresignedPost(s3, { Bucket, Key: "up/${filename}", Conditions });
    const post = async (body, changes = {}, to = url) => {
      const form = new FormData();
      for (const [name, value] of Object.entries({ ...fields, "Content-Type": "image/png", ...changes }))
        form.append(name, value);
      form.append("file", new Blob([body]), "é.png");
      const response = await fetch(to, { method: "POST", body: form });
      return /<Code>(\w+)/.exec(await response.text())?.[1] ?? response.status;
    };
    expect([await post("x"), await post(Buffer.alloc(20 * MIB + 1))]).toEqual(["EntityTooSmall", "EntityTooLarge"]);
    for (const changes of [{ key: "down/a" }, { "Content-Type": "text/html" }, { acl: "public-read" }])
      expect(await post("xx", changes)).toBe("AccessDenied");
    expect(await post("xx", {}, `${server.s3Url}/${await newBucket()}`)).toBe("AccessDenied");
    expect(await post("xx", { Policy: btoa('{"expiration":"2099-01-01T00:00:00Z","conditions":[]}') })).toBe(
      "SignatureDoesNotMatch",
    );
    expect(await keysOf(Bucket)).toEqual([]);
    const body = randomBytes(17 * MIB);
    expect(await post(body)).toBe(204);
    expect(md5(await bytesOf({ Bucket, Key: "up/é.png" }))).toBe(md5(body));
  });

  test("CORS rules answer preflights and mark answers", async () => {
    const Bucket = await newBucket();
    const CORSRules = [
      {
        AllowedOrigins: ["https://*.example.com"],
        AllowedMethods: ["PUT", "GET"],
        AllowedHeaders: ["x-amz-*"],
        MaxAgeSeconds: 5,
      },
    ];
    await s3.putBucketCors({ Bucket, CORSConfiguration: { CORSRules } });
    expect((await s3.getBucketCors({ Bucket })).CORSRules).toEqual(CORSRules);
    const ask = async (origin, wanted, names, method = "OPTIONS") => {
      const headers = { origin, "access-control-request-method": wanted, "access-control-request-headers": names };
      const response = await fetch(`${server.s3Url}/${Bucket}/a`, { method, headers });
      return [response.status, response.headers.get("access-control-allow-origin")];
    };
    const good = "https://app.example.com";
    expect([await ask(good, "PUT", "X-Amz-Date"), await ask(good, "GET", "", "GET")]).toEqual([
      [200, good],
      [403, good],
    ]);
    for (const bad of [
      ["https://example.org", "PUT", ""],
      [good, "DELETE", ""],
      [good, "PUT", "other"],
    ])
      expect(await ask(...bad)).toEqual([403, null]);
    await s3.deleteBucketCors({ Bucket });
    expect(await ask(good, "PUT", "")).toEqual([403, null]);
  });

  test("no protection is claimed that is not there", async () => {
    const Bucket = await newBucket();
    const object = { Bucket, Key: "a", Body: "new" };
    await s3.putObject({ ...object, Body: "old" });
    const calls = [
      s3.putBucketVersioning({ Bucket, VersioningConfiguration: { Status: "Enabled" } }),
      s3.createBucket({ Bucket: "locked", ObjectLockEnabledForBucket: true }),
      s3.putObject({ ...object, ObjectLockLegalHoldStatus: "ON" }),
      s3.putObject({ ...object, ServerSideEncryption: "AES256" }),
      s3.putObject({ ...object, WriteOffsetBytes: 3 }),
      s3.putObjectRetention({ ...object, Retention: { Mode: "COMPLIANCE" } }),
    ];
    expect(await Promise.all(calls.map(codeOf))).toEqual(calls.map(() => "NotImplemented"));
    expect(await codeOf(s3.deleteObject({ ...object, VersionId: "3" }))).toBe("InvalidArgument");
    expect([String(await bytesOf(object)), (await s3.getBucketVersioning({ Bucket })).Status]).toEqual([
      "old",
      undefined,
    ]);
  });
});

test("a lifecycle rule expires its prefix, with nobody asking", async () => {
  const Bucket = await newBucket();
  for (const Key of ["tmp/a", "tmp2", "keep/a", "young/a"]) await s3.putObject({ Bucket, Key, Body: "x" });
  const Expiration = { Date: new Date("2020-01-01") };
  const Rules = [
    { ID: "old", Status: "Enabled", Filter: { Prefix: "tmp/" }, Expiration },
    { ID: "off", Status: "Disabled", Filter: { Prefix: "keep/" }, Expiration },
    { ID: "later", Status: "Enabled", Filter: { Prefix: "young/" }, Expiration: { Days: 1 } },
  ];
  await s3.putBucketLifecycleConfiguration({ Bucket, LifecycleConfiguration: { Rules } });
  expect((await s3.getBucketLifecycleConfiguration({ Bucket })).Rules).toEqual(Rules);
  await eventually(async () => (await keysOf(Bucket)).length < 4);
  await hayloftJson("merge", "--server", server.url);
  expect(await keysOf(Bucket)).toEqual(["keep/a", "tmp2", "young/a"]);
});

test("Bun's S3 client writes, streams, lists, presigns and deletes", async () => {
  const client = new Bun.S3Client({ ...KEY, endpoint: server.s3Url, bucket: await newBucket() });
  await client.write("a b+c.txt", "text", { type: "text/plain" });
  const bodies = [randomBytes(6 * MIB), randomBytes(6 * MIB), randomBytes(6 * MIB)];
  const writer = client.file("large").writer({ partSize: 5 * MIB });
  for (const body of bodies) await writer.write(body);
  await writer.end();
  expect(md5(await client.file("large").bytes())).toBe(md5(Buffer.concat(bodies)));
  expect(await client.file("a b+c.txt").slice(1, 3).text()).toBe("ex");
  expect(await (await fetch(client.presign("a b+c.txt"))).text()).toBe("text");
  expect((await client.list()).contents).toMatchObject([
    { key: "a b+c.txt", size: 4 },
    { key: "large", size: 18 * MIB },
  ]);
  await client.delete("large");
  expect(await client.exists("large")).toBe(false);
});

test("in a cluster each step may go to another host, and one host may be down", async () => {
  const cluster = await RealCluster.start({ flags: ["--groups", 4, ...s3Flags()] });
  const [a, b, c] = cluster.servers.map((member) => sdkFor(s3UrlOf(member)));
  const object = { Bucket: "films", Key: "one" };
  await a.createBucket(object);
  const bodies = [randomBytes(9 * MIB), randomBytes(9 * MIB)];
  const input = await uploadParts(b, object, bodies);
  await cluster.stop(0, "SIGKILL");
  await c.completeMultipartUpload(input);
  await b.putObject({ ...object, Key: "two", Body: Buffer.concat(bodies) });
  await cluster.start(0);
  await b.deleteObject(object);
  await cluster.settle();
  expect((await cluster.ask(0, "merge")).ok).toBe(true);
  expect(md5(await bytesOf({ ...object, Key: "two" }, sdkFor(s3UrlOf(cluster.servers[0]))))).toBe(
    md5(Buffer.concat(bodies)),
  );
  expect(await cluster.status(0)).toMatchObject({ merged_blobs: 1, hot_blobs: 0 });
  expect((await cluster.status(0)).merged_bytes).toBeLessThan(19 * MIB);
  await cluster.stopAll();
});
