/** The details of S3's answers that clients and tools depend on. */
import { afterAll, beforeAll, expect, test } from "bun:test";
import { createHash } from "node:crypto";
import { createPresignedPost } from "@aws-sdk/s3-presigned-post";
import { cleanUp } from "../../support/processes.ts";
import { firstAnswer, startRequest } from "../../support/requests.ts";
import { codeOf, send, serveS3 } from "../../support/s3.ts";

const Bucket = "test";
let server, s3;
beforeAll(async () => {
  server = await serveS3();
  s3 = server.sdk;
  await s3.createBucket({ Bucket, ObjectOwnership: "BucketOwnerEnforced" });
  await s3.putObject({ Bucket, Key: "a", Body: "123456789" });
  await s3.putObject({ Bucket, Key: "empty", Body: "" });
});
afterAll(cleanUp);

const ask = (method, target, headers, body) => send(server.s3Url, method, target, { headers, body });

async function beginUpload(Key) {
  const { UploadId } = await s3.createMultipartUpload({ Bucket, Key });
  const target = `/test/${Key}?uploadId=${UploadId}`;
  const { headers } = await ask("PUT", `/test/${Key}?partNumber=1&uploadId=${UploadId}`, {}, "123456789");
  const parts = `<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>${headers.etag}</ETag></Part></CompleteMultipartUpload>`;
  return { UploadId, target, complete: (own) => ask("POST", target, own, parts) };
}

test("Location is an absolute URL, with the scheme that a proxy has named", async () => {
  const { text } = await (await beginUpload("parts")).complete({ "x-forwarded-proto": "https" });
  expect(text).toContain(`<Location>${server.s3Url.replace("http", "https")}/test/parts</Location>`);
  const { url, fields } = await createPresignedPost(s3, { Bucket, Key: "a b" });
  const body = new FormData();
  for (const [name, value] of Object.entries({ ...fields, file: new Blob(["x"]) })) body.append(name, value);
  expect((await fetch(url, { method: "POST", body })).headers.get("location")).toBe(`${server.s3Url}/test/a%20b`);
});

test.each([
  ["PUT", "/test/a", { "if-none-match": "*" }, "<Condition>If-None-Match</Condition>"],
  ["GET", "/test/a", { "if-match": '"x"' }, "<Condition>If-Match</Condition>"],
  [
    "PUT",
    "/test/b",
    { "x-amz-copy-source": "test/a", "x-amz-copy-source-if-match": "x" },
    "<Condition>x-amz-copy-source-If-Match<",
  ],
  ["GET", "/test/%3Cb%3E", {}, "<Key>&lt;b&gt;</Key>"],
  ["PUT", "/test/b", { "x-amz-copy-source": "absent/a" }, "<BucketName>absent</BucketName>"],
  ["GET", "/test/a?uploadId=7", {}, "<UploadId>7</UploadId>"],
  ["GET", "/test/a", { range: "bytes=9-" }, "<RangeRequested>bytes=9-</RangeRequested><ActualObjectSize>9<"],
  ["PATCH", "/test/a", {}, "<Method>PATCH</Method><ResourceType>OBJECT<"],
])("the error of %s %s with %j has its details", async (method, target, headers, details) => {
  expect((await ask(method, target, headers)).text).toContain(details);
});

test("a setting that cannot be made is reported as not set", async () => {
  const calls = [
    "getBucketPolicy",
    "getBucketTagging",
    "getObjectLockConfiguration",
    "getBucketEncryption",
    "getBucketLogging",
  ];
  expect(await Promise.all(calls.map((call) => codeOf(s3[call]({ Bucket }))))).toEqual([
    "NoSuchBucketPolicy",
    "NoSuchTagSet",
    "ObjectLockConfigurationNotFoundError",
    "ServerSideEncryptionConfigurationNotFoundError",
    "success",
  ]);
  expect([(await ask("GET", "/test?policy=")).status, (await ask("GET", "/absent?policy=")).code]).toEqual([
    404,
    "NoSuchBucket",
  ]);
  expect([(await ask("DELETE", "/test?policy=")).status, (await ask("HEAD", "/test")).status]).toEqual([204, 200]);
});

test.each(["sha512", "md5"])("a %s checksum is checked and kept", async (algorithm) => {
  const headers = { [`x-amz-checksum-${algorithm}`]: createHash(algorithm).update("body").digest("base64") };
  expect([
    (await ask("PUT", "/test/sum", headers, "else")).code,
    (await ask("PUT", "/test/sum", headers, "body")).status,
  ]).toEqual(["BadDigest", 200]);
  expect((await ask("HEAD", "/test/sum", { "x-amz-checksum-mode": "ENABLED" })).headers).toMatchObject(headers);
});

test("part 1 of a plain object is a range, and the last byte of an empty one is all of it", async () => {
  expect(await ask("GET", "/test/a?partNumber=1")).toMatchObject({
    status: 206,
    text: "123456789",
    headers: { "content-range": "bytes 0-8/9" },
  });
  expect(await ask("GET", "/test/empty", { range: "bytes=-1" })).toMatchObject({ status: 200, text: "" });
  expect((await ask("GET", "/test/empty", { range: "bytes=0-" })).status).toBe(416);
});

test("a completion may bring a CRC that was not declared at the start, and it is checked", async () => {
  // The check value of CRC-64/NVME, which is that of "123456789".
  const right = Buffer.from("ae8b14860a799888", "hex").toString("base64");
  const { complete } = await beginUpload("crc");
  expect((await complete({ "x-amz-checksum-crc64nvme": "AAAAAAAAAAA=" })).code).toBe("BadDigest");
  expect((await complete({ "x-amz-checksum-crc64nvme": right })).text).toContain(`<ChecksumCRC64NVME>${right}<`);
});

test("no condition is passed over", async () => {
  const { UploadId, target } = await beginUpload("a");
  const refused = [
    ["DELETE", target, { "x-amz-if-match-initiated-time": new Date(0).toUTCString() }, 412],
    ["PUT", "/test/b", { "x-amz-copy-source": "test/a", "x-amz-source-expected-bucket-owner": "other" }, 403],
    ["POST", "/test/a?uploads=", { "if-none-match": "*" }, 412],
    ["PUT", "/test/a?acl=", { "if-match": '"x"' }, 412],
    ["GET", "/test/a?attributes=", { "if-match": '"x"' }, 412],
    ["PUT", "/test/a", { "x-amz-if-match-size": "1" }, 501],
    ["POST", "/test?delete=", { "if-match": '"x"' }, 501],
  ];
  for (const [method, path, headers, status] of refused)
    expect([path, (await ask(method, path, headers)).status]).toEqual([path, status]);
  const { Initiated } = (await s3.listMultipartUploads({ Bucket, Prefix: "a" })).Uploads[0];
  expect(await codeOf(s3.abortMultipartUpload({ Bucket, Key: "a", UploadId, IfMatchInitiatedTime: Initiated }))).toBe(
    "success",
  );
});

test.each([
  ["nameless parts", "--B\r\n\r\n\r\n".repeat(40_000)],
  ["text before its first part", "x".repeat(400_000)],
  [
    "a file that no policy allows",
    `--B\r\nContent-Disposition: form-data; name="file"\r\n\r\nx\r\n${"--B\r\n\r\n\r\n".repeat(40_000)}`,
  ],
])("an unsigned form with %s is refused before most of it has been sent", async (_, start) => {
  const headers = { "content-type": "multipart/form-data; boundary=B", "content-length": 8 * 2 ** 20 };
  expect(await firstAnswer(startRequest({ url: server.s3Url }, "POST /test", headers, start))).toStartWith(
    "HTTP/1.1 400",
  );
});

test("a CORS rule is matched by the method that a request announces, also outside a preflight", async () => {
  const CORSRules = [{ AllowedMethods: ["GET"], AllowedOrigins: ["http://page"] }];
  await s3.putBucketCors({ Bucket, CORSConfiguration: { CORSRules } });
  const allowedFor = async (more) =>
    (await ask("DELETE", "/test/none", { origin: "http://page", ...more })).headers["access-control-allow-origin"];
  expect([await allowedFor({}), await allowedFor({ "access-control-request-method": "GET" })]).toEqual([
    undefined,
    "http://page",
  ]);
});
