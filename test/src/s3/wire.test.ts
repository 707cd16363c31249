/** Requests that are put together by hand. */

import { beforeAll, describe, expect, test } from "bun:test";
import { createHmac, randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { Gathered } from "../../../src/blobs/service/gathered.ts";
import { readS3Keys } from "../../../src/cli/settings/typed-file.ts";
import { Keys } from "../../../src/s3/auth/keys.ts";
import { ChunkDecoder } from "../../../src/s3/call/aws-chunked.ts";
import { hayloftJson, tempDir } from "../../support/processes.ts";
import { startRequest } from "../../support/requests.ts";
import { codeOf, KEY, send, serveS3, sha256 } from "../../support/s3.ts";

const MIB = 2 ** 20;
const Bucket = "wire";
let server;
const ask = (...words) => send(server.s3Url, ...words);

beforeAll(async () => {
  server = await serveS3(tempDir(), ["--groups", 2, "--s3-domain", "s3.example.test"]);
  await server.sdk.createBucket({ Bucket });
});

describe("aws-chunked", () => {
  const FORMS = {
    signed: "STREAMING-AWS4-HMAC-SHA256-PAYLOAD",
    "signed with a trailer": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
    "unsigned with a trailer": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
  };
  const crcOf = (text) => Buffer.from(Bun.hash.crc32(text).toString(16).padStart(8, "0"), "hex").toString("base64");

  function put(key, form, chunks, { crc = crcOf(chunks.join("")), alter = (text) => text, ...options } = {}) {
    const [isSigned, hasTrailer] = [form.includes("HMAC"), form.endsWith("TRAILER")];
    const headers = {
      "x-amz-content-sha256": form,
      "content-encoding": "aws-chunked",
      "x-amz-decoded-content-length": chunks.join("").length,
      ...(hasTrailer && { "x-amz-trailer": "x-amz-checksum-crc32" }),
    };
    const body = ({ sign }, seed) => {
      let previous = seed;
      let text = "";
      for (const chunk of [...chunks, ""]) {
        previous = sign("-PAYLOAD", previous, sha256(""), sha256(chunk));
        text += `${chunk.length.toString(16)}${isSigned ? `;chunk-signature=${previous}` : ""}\r\n${chunk}${chunk && "\r\n"}`;
      }
      const trailer = `x-amz-checksum-crc32:${crc}`;
      if (hasTrailer) text += `${trailer}\r\n`;
      if (hasTrailer && isSigned)
        text += `x-amz-trailer-signature:${sign("-TRAILER", previous, sha256(`${trailer}\n`))}\r\n`;
      return alter(`${text}\r\n`);
    };
    return ask("PUT", `/wire/${key}`, { headers, body, ...options });
  }

  for (const [name, form] of Object.entries(FORMS)) {
    test.each([
      [false, 9000],
      [true, 9000],
      [true, 17 * MIB],
    ])(`${name}, inside Transfer-Encoding: %p, %i bytes`, async (isChunked, length) => {
      const chunks = ["A".repeat(length), "5\r\nnot a chunk\r\n0\r\n"];
      expect((await put("a", form, chunks, { isChunked })).status).toBe(200);
      const bad = [
        { alter: (text) => text.replace("AAAA", "AAAB") },
        { alter: (text) => text.slice(0, text.lastIndexOf("\r\n0")) },
        { alter: (text) => text.slice(0, 5000) },
        ...(form.endsWith("TRAILER") ? [{ alter: (text) => text.slice(0, text.indexOf("x-amz-checksum")) }] : []),
      ];
      const other = [`${chunks[0]}other`];
      for (const options of bad)
        expect([400, 403]).toContain((await put("a", form, other, { isChunked, ...options })).status);
      if (form.endsWith("TRAILER"))
        expect(await put("a", form, other, { isChunked, crc: crcOf("") })).toMatchObject({
          status: 400,
          code: "BadDigest",
        });
      const { text, headers } = await ask("GET", "/wire/a");
      expect([sha256(text), headers["content-encoding"]]).toEqual([sha256(chunks.join("")), undefined]);
    });
  }

  test("the example of the S3 reference decodes, however it is cut, and not with another trailer", () => {
    const keys = new Keys(new Map([["K", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"]]));
    const signature = "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e";
    const seed = { ...keys.signingKeyOf("K/20130524/us-east-1/s3/aws4_request"), time: "20130524T000000Z", signature };
    const text = [
      "10000;chunk-signature=b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
      "a".repeat(65536),
      "400;chunk-signature=1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
      "a".repeat(1024),
      "0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
      "x-amz-checksum-crc32c:sOO8/Q==",
      "x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n",
    ].join("\r\n");
    const decode = (encoded, step) => {
      const decoder = new ChunkDecoder(seed);
      const bytes = Buffer.from(encoded);
      let length = 0;
      for (let at = 0; at < bytes.length; at += step)
        decoder.push(bytes.subarray(at, at + step), (run) => (length += run.length));
      decoder.end();
      return length;
    };
    expect([1, 7, 100_000].map((step) => decode(text, step))).toEqual([66560, 66560, 66560]);
    expect(() => decode(text.replace("sOO8", "tOO8"), 999)).toThrow("signature");
  });
});

test("CRC64NVME of 123456789", async () => {
  const headers = { "x-amz-checksum-crc64nvme": Buffer.from("AE8B14860A799888", "hex").toString("base64") };
  expect((await ask("PUT", "/wire/crc", { headers, body: "123456789" })).status).toBe(200);
  expect((await ask("PUT", "/wire/crc", { headers, body: "123456780" })).code).toBe("BadDigest");
});

test("a request is held to its payload, its headers and its time", async () => {
  const put = async (options) => (await ask("PUT", "/wire/held", { body: "body", ...options })).code;
  expect(await put({ headers: { "x-amz-content-sha256": sha256("other") } })).toBe("XAmzContentSHA256Mismatch");
  expect(await put({ headers: { "content-md5": Bun.MD5.hash("other", "base64") } })).toBe("BadDigest");
  expect(await put({ unsigned: { "x-amz-acl": "public-read" } })).toBe("AccessDenied");
  expect(await put({ headers: { "content-type": "a/b" }, unsigned: { "content-type": "a/c" } })).toBe(
    "SignatureDoesNotMatch",
  );
  expect(await put({ date: new Date(Date.now() - 16 * 60_000) })).toBe("RequestTimeTooSkewed");
  expect(await put({ headers: { "x-amz-meta-a": "a".repeat(8192) } })).toBe("MetadataTooLarge");
  expect(await put({ unsigned: { "content-length": 6e9, expect: "100-continue" } })).toBe("EntityTooLarge");
  expect((await ask("PUT", `/wire/${"k".repeat(1025)}`)).code).toBe("KeyTooLongError");
  expect((await ask("GET", "/wire/held")).code).toBe("NoSuchKey");
});

test("a bucket is found by its host name, and a key with dots by its raw path", async () => {
  for (const host of ["wire.s3.example.test", "wire.localhost:9000"]) {
    expect((await ask("PUT", "/x/../y", { headers: { host }, body: host })).status).toBe(200);
    expect((await ask("GET", "/wire/x/../y", { headers: { host: "s3.example.test" } })).text).toBe(host);
  }
  expect((await ask("GET", "/wire/y")).code).toBe("NoSuchKey");
});

test("a URL with the older signature works until it expires", async () => {
  await ask("PUT", "/wire/v2", { body: "old" });
  const get = async (expires, path = "/wire/v2") => {
    const signature = createHmac("sha1", KEY.secretAccessKey).update(`GET\n\n\n${expires}\n/wire/v2`).digest("base64");
    const query = new URLSearchParams({ AWSAccessKeyId: KEY.accessKeyId, Expires: expires, Signature: signature });
    return (await fetch(`${server.s3Url}${path}?${query}`)).status;
  };
  const now = Math.floor(Date.now() / 1000);
  expect([await get(now + 600), await get(now - 1), await get(now + 600, "/wire/a")]).toEqual([200, 403, 403]);
});

test("request XML is bounded, and has no entities", async () => {
  await ask("PUT", "/wire/kept", { body: "kept" });
  const post = (body) => ask("POST", "/wire?delete=", { body });
  const object = "<Object><Key>kept</Key></Object>";
  expect(
    (await post(`<!DOCTYPE a [<!ENTITY k "kept">]><Delete>${object.replace("kept", "&k;")}</Delete>`)).text,
  ).toContain("DOCTYPE");
  expect((await post(`<Delete>${object}${"<a>".repeat(50_000)}${"</a>".repeat(50_000)}</Delete>`)).text).toContain(
    "deep",
  );
  expect((await post(`<Delete>${object}${" ".repeat(4 * MIB)}</Delete>`)).code).toBe("MaxMessageLengthExceeded");
  expect((await post(`<Delete>${object.repeat(1001)}</Delete>`)).code).toBe("MalformedXML");
  expect((await ask("GET", "/wire/kept")).text).toBe("kept");
});

test.each(["completeMultipartUpload", "abortMultipartUpload"])(
  "a part that is in flight during %s gets NoSuchUpload",
  async (end) => {
    const s3 = server.sdk;
    const object = { Bucket, Key: end };
    const { UploadId } = await s3.createMultipartUpload(object);
    const { ETag } = await s3.uploadPart({ ...object, UploadId, PartNumber: 1, Body: "first" });
    await hayloftJson("merge", "--server", server.url);
    const before = await server.status();
    const { outgoing, answer } = ask("PUT", `/wire/${end}?partNumber=1&uploadId=${UploadId}`, {
      body: randomBytes(9 * MIB),
      isOpen: true,
    });
    while ((await server.status()).volume_bytes < 4 * MIB) await Bun.sleep(10);
    await s3[end]({ ...object, UploadId, MultipartUpload: { Parts: [{ PartNumber: 1, ETag }] } });
    await hayloftJson("merge", "--server", server.url);
    outgoing.end(randomBytes(5 * MIB));
    expect((await answer).code).toBe("NoSuchUpload");
    await hayloftJson("merge", "--server", server.url);
    if (end.startsWith("abort")) expect(await codeOf(s3.getObject(object))).toBe("NoSuchKey");
    else expect((await ask("GET", `/wire/${end}`)).text).toBe("first");
    expect((await server.status()).merged_bytes).toBeLessThan(before.merged_bytes + MIB);
  },
);

test("a keys file may come from any editor, and an error shows no secret", () => {
  const path = `${tempDir()}/keys`;
  writeFileSync(path, Buffer.from("\ufeff# ours\r\n A : b:c \r\n\r\nD:e\r\n", "utf16le"));
  expect([...readS3Keys(path)]).toEqual([
    ["A", "b:c"],
    ["D", "e"],
  ]);
  writeFileSync(path, "A:b\nhunter2\n");
  expect(() => readS3Keys(path)).toThrow(/^Line 2 (?!.*hunter2)/);
});

test("the older signature is checked in a header too", async () => {
  const date = new Date().toUTCString();
  const statusWith = async (secret) => {
    const signature = createHmac("sha1", secret).update(`GET\n\n\n${date}\n/wire/`).digest("base64");
    return (
      await fetch(`${server.s3Url}/wire/`, { headers: { date, authorization: `AWS ${KEY.accessKeyId}:${signature}` } })
    ).status;
  };
  expect([await statusWith(KEY.secretAccessKey), await statusWith("other")]).toEqual([200, 403]);
});

test("a form's policy expires, and its fields are bounded", async () => {
  const post = async (expiration, more = "") => {
    const policy = btoa(JSON.stringify({ expiration, conditions: [{ bucket: Bucket }, { key: "form" }] }));
    const signature = createHmac("sha1", KEY.secretAccessKey).update(policy).digest("base64");
    const body = new FormData();
    const fields = {
      key: "form",
      AWSAccessKeyId: KEY.accessKeyId,
      policy,
      signature,
      "x-ignore-a": more,
      "x-ignore-b": more,
      file: "x",
    };
    for (const [name, value] of Object.entries(fields)) body.append(name, value);
    return (await fetch(`${server.s3Url}/wire`, { method: "POST", body })).status;
  };
  const [past, future] = ["2020-01-01T00:00:00Z", "2999-01-01T00:00:00Z"];
  expect([await post(future), await post(past), await post(future, "x".repeat(11_000))]).toEqual([204, 403, 400]);
});

test("a setting survives the first uses of a bucket that the native API has made", async () => {
  for (let round = 0; round < 20; round++) {
    const bucket = { Bucket: `native-${round}` };
    await server.put(`/blobs/${bucket.Bucket}/a`, "x");
    const heads = [0, 0, 1, 1, 2, 3].map((ms) => Bun.sleep(ms).then(() => server.sdk.headBucket(bucket)));
    await Promise.all([server.sdk.putBucketAcl({ ...bucket, ACL: "public-read" }), ...heads]);
    expect((await server.sdk.getBucketAcl(bucket)).Grants).toHaveLength(2);
  }
});

test("a body in runs of any lengths is gathered whole, and in few", () => {
  const body = randomBytes(MIB);
  const gathered = new Gathered();
  for (let at = 0, count = 0; at < body.length; count++) {
    const run = body.subarray(at, at + (count % 5000 === 4999 ? 9000 : count % 1000 === 1 ? 7000 : count % 3));
    gathered.add(run);
    at += run.length;
  }
  const runs = gathered.takeRuns();
  expect([sha256(Buffer.concat(runs)), runs.length < 100]).toEqual([sha256(body), true]);
});

test("a stop lets a slow download finish", async () => {
  await ask("PUT", "/wire/slow", { body: Buffer.alloc(15 * MIB), headers: { "x-amz-acl": "public-read" } });
  const socket = startRequest({ url: server.s3Url }, "GET /wire/slow").pause();
  await Bun.sleep(300);
  const stopped = server.stop();
  await Bun.sleep(500);
  expect(Buffer.concat(await Array.fromAsync(socket)).length).toBeGreaterThan(15 * MIB);
  expect(await stopped).toBe(0);
});
