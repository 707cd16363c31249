/** S3's parsers: aws-chunked bodies, signatures, XML and forms. The last two get whole requests through a real socket. */
import { afterAll, beforeAll, expect, test } from "bun:test";
import { connect } from "node:net";
import { createPresignedPost } from "@aws-sdk/s3-presigned-post";
import fc from "fast-check";
import { authenticate } from "../../src/s3/auth/authenticate.ts";
import { Keys } from "../../src/s3/auth/keys.ts";
import { ChunkDecoder } from "../../src/s3/call/aws-chunked.ts";
import { S3Error } from "../../src/s3/protocol/errors.ts";
import { RequestParser } from "../../src/s3/protocol/request.ts";
import { cleanUp } from "../support/processes.ts";
import { KEY, send, serveS3, sha256, signerAt } from "../support/s3.ts";
import { cuts, fuzz, orRefusal, runsOf, spoiled } from "./inputs.ts";

const keys = new Keys(new Map([[KEY.accessKeyId, KEY.secretAccessKey]]));
const NOW = new Date(1.8e12);
const signer = signerAt(NOW);
const SIGNED = signer.headersFor("PUT", "/test/a%20b?partNumber=1", { host: "h", "x-amz-meta-a": "1" });

function authenticated(target, headers) {
  const request = new RequestParser(["h"]).parse({ method: "PUT", target, headers: new Map(Object.entries(headers)) });
  return { request, signer: authenticate(request, keys, NOW.getTime()) };
}

let server;
beforeAll(async () => {
  server = await serveS3();
  await server.sdk.createBucket({ Bucket: "test" });
});
afterAll(cleanUp);

test("signed chunks are refused, or give exactly what was signed", () => {
  let previous = SIGNED.signature;
  const chunks = ["hello", "world", ""].map((text) => {
    previous = signer.sign("-PAYLOAD", previous, sha256(""), sha256(text));
    return `${text.length};chunk-signature=${previous}\r\n${text}\r\n`;
  });
  const { seed } = authenticated("/test/a%20b?partNumber=1", SIGNED.headers).signer;
  const decode = (runs, own) => {
    const [decoder, payload] = [new ChunkDecoder(own), []];
    for (const run of runs) decoder.push(run, (bytes) => payload.push(bytes));
    decoder.end();
    return Buffer.concat(payload).toString();
  };
  expect(decode(runsOf(chunks.join(""), [7]), seed)).toBe("helloworld");
  const unsigned = "5\r\nhello\r\n0\r\nx-amz-checksum-crc32:NhCmhg==\r\n\r\n";
  return fuzz(spoiled(chunks.join("")), spoiled(unsigned), cuts, (text, other, lengths) => {
    expect(orRefusal(() => decode(runsOf(text, lengths), seed), S3Error)).toBeOneOf([undefined, "helloworld"]);
    orRefusal(() => decode(runsOf(other, lengths)), S3Error);
  });
});

test("a signature holds only for the request that was signed", () => {
  const fields = Object.entries({ ...SIGNED.headers, target: "/test/a%20b?partNumber=1" });
  const changes = fc.oneof(...fields.map(([name, value]) => spoiled(value).map((text) => ({ [name]: text }))));
  return fuzz(changes, (change) => {
    const { target, ...headers } = { ...Object.fromEntries(fields), ...change };
    const { request, signer: found } = orRefusal(() => authenticated(target, headers), S3Error) ?? {};
    if (found)
      expect([request.bucket, request.key, request.pairs, headers["x-amz-meta-a"]]).toEqual([
        "test",
        "a b",
        [["partNumber", "1"]],
        "1",
      ]);
  });
});

test("other credentials, in a header or a query, are refused cleanly", () => {
  const credential = `${KEY.accessKeyId}%2F20270115%2Fr%2Fs3%2Faws4_request`;
  const queries = spoiled(
    `X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=${credential}&X-Amz-Date=20270115T080000Z&X-Amz-Expires=60&X-Amz-SignedHeaders=host&X-Amz-Signature=ab`,
    `AWSAccessKeyId=${KEY.accessKeyId}&Expires=1900000000&Signature=ab&x-amz-acl=private`,
  );
  return fuzz(
    queries,
    spoiled(`AWS ${KEY.accessKeyId}:ab`),
    spoiled(NOW.toUTCString()),
    (query, authorization, date) => {
      expect(orRefusal(() => authenticated(`/test/a?${query}`, { host: "h" }), S3Error)?.signer).toBeUndefined();
      expect(
        orRefusal(() => authenticated("/test/a", { host: "h", authorization, date }), S3Error)?.signer,
      ).toBeUndefined();
    },
  );
});

test("a document is taken or refused, and never fails the host", () => {
  const documents = {
    "PUT /test?cors=":
      "<CORSConfiguration><CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod><MaxAgeSeconds>1</MaxAgeSeconds></CORSRule></CORSConfiguration>",
    "PUT /test?lifecycle=":
      "<LifecycleConfiguration><Rule><Status>Enabled</Status><Prefix>a</Prefix><Expiration><Date>2040-01-01T00:00:00Z</Date></Expiration></Rule></LifecycleConfiguration>",
    "POST /test?delete=": "<Delete><!-- c --><Object><Key>a&amp;<![CDATA[b]]></Key><Size>1</Size></Object></Delete>",
  };
  const calls = Object.entries(documents).map(([line, xml]) => fc.tuple(fc.constant(line), spoiled(xml)));
  return fuzz(fc.oneof(...calls), async ([line, xml]) => {
    const { status } = await send(server.s3Url, ...line.split(" "), { body: Buffer.from(xml, "latin1") });
    expect(status).toBeOneOf([200, 400, 501]);
  });
});

test("a form is answered, and stores nothing that its policy does not allow", async () => {
  const { fields } = await createPresignedPost(server.sdk, { Bucket: "test", Key: "form", Expires: 604_800 });
  const parts = Object.entries({ ...fields, file: "body" }).map(
    ([name, value]) => `--B\r\nContent-Disposition: form-data; name="${name}"\r\n\r\n${value}\r\n`,
  );
  await fuzz(spoiled(`${parts.join("")}--B--\r\n`), async (form) => {
    const head = `POST /test HTTP/1.0\r\nContent-Type: multipart/form-data; boundary=B\r\nContent-Length: ${form.length}\r\n\r\n`;
    const socket = connect(Number(new URL(server.s3Url).port), "127.0.0.1");
    socket.write(head + form, "latin1");
    expect(Buffer.concat(await Array.fromAsync(socket)).toString()).toMatch(/^HTTP\/1.1 (204|400|403|501)/);
  });
  expect((await server.sdk.listObjectsV2({ Bucket: "test" })).Contents.map(({ Key }) => Key)).toEqual(["form"]);
  expect(server.log).not.toContain('"error"');
});
