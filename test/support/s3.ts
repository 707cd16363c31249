/** The binary with its S3 face, and a signer for the requests that no SDK would send. */
import { createHash, createHmac } from "node:crypto";
import { writeFileSync } from "node:fs";
import { request } from "node:http";
import { S3 } from "@aws-sdk/client-s3";
import { serve, tempDir } from "./processes.ts";

export const KEY = { accessKeyId: "TESTKEY", secretAccessKey: "test/secret+1" };

export function s3Flags() {
  const keys = `${tempDir()}/keys`;
  writeFileSync(keys, `${KEY.accessKeyId}:${KEY.secretAccessKey}\n`);
  return ["--s3-listen", "127.0.0.1:0", "--s3-keys-file", keys];
}

export const s3UrlOf = (server) => /"s3":"([^"]+)"/.exec(server.log)[1];

export function sdkFor(endpoint, options = {}) {
  return new S3({ endpoint, region: "eu-west-3", forcePathStyle: true, credentials: KEY, maxAttempts: 1, ...options });
}

export async function serveS3(data = tempDir(), flags = [], options = {}) {
  const server = await serve(data, [...s3Flags(), ...flags], options);
  server.s3Url = s3UrlOf(server);
  server.sdk = sdkFor(server.s3Url);
  return server;
}

export const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");
const hmac = (key, text) => createHmac("sha256", key).update(text).digest();

export function signerAt(date = new Date(), credentials = KEY) {
  const time = date.toISOString().replace(/[-:]|\.\d+/g, "");
  const scope = `${time.slice(0, 8)}/us-east-1/s3/aws4_request`;
  const key = scope.split("/").reduce(hmac, `AWS4${credentials.secretAccessKey}`);
  const sign = (kind, ...lines) =>
    hmac(key, [`AWS4-HMAC-SHA256${kind}`, time, scope, ...lines].join("\n")).toString("hex");
  return {
    sign,
    /** `target` is canonical already. */
    headersFor(method, target, given) {
      const headers = { "x-amz-date": time, "x-amz-content-sha256": "UNSIGNED-PAYLOAD", ...given };
      const names = Object.keys(headers).sort();
      const [path, query = ""] = target.split("?");
      const lines = names.map((name) => `${name}:${headers[name]}`);
      const signature = sign(
        "",
        sha256([method, path, query, ...lines, "", names.join(";"), headers["x-amz-content-sha256"]].join("\n")),
      );
      const authorization = `AWS4-HMAC-SHA256 Credential=${credentials.accessKeyId}/${scope}, SignedHeaders=${names.join(";")}, Signature=${signature}`;
      return { signature, headers: { ...headers, authorization } };
    },
  };
}

/**
 * Signs and sends the target as it is given. `body` may be a function of the signer and the request's signature. `unsigned`
 * headers are added afterwards. With `isOpen`, the caller ends the body.
 */
export function send(
  url,
  method,
  target,
  { headers = {}, unsigned = {}, body = "", date, isChunked, isOpen, credentials } = {},
) {
  const { hostname, port, host } = new URL(url);
  const signer = signerAt(date, credentials);
  const signed = signer.headersFor(method, target, { host, ...headers });
  const bytes = typeof body === "function" ? body(signer, signed.signature) : body;
  const length =
    isChunked || isOpen ? { "transfer-encoding": "chunked" } : { "content-length": Buffer.byteLength(bytes) };
  const answer = Promise.withResolvers();
  const outgoing = request({
    hostname,
    port,
    method,
    path: target,
    agent: false,
    headers: { ...signed.headers, ...length, ...unsigned },
  });
  outgoing.on("error", answer.reject).on("response", async (response) => {
    const text = Buffer.concat(await Array.fromAsync(response)).toString();
    answer.resolve({
      status: response.statusCode,
      code: /<Code>(\w+)/.exec(text)?.[1],
      text,
      headers: response.headers,
    });
  });
  if (isOpen) outgoing.write(bytes);
  else outgoing.end(bytes);
  return isOpen ? { outgoing, answer: answer.promise } : answer.promise;
}

/** The code with which an SDK call fails. */
export const codeOf = (call) =>
  call.then(
    () => "success",
    (error) => error.Code ?? error.name,
  );
