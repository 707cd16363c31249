/** A host that has a token and an S3 port, and the keys and policies that tests give it. */
import { writeFileSync } from "node:fs";
import { tempDir } from "./processes.ts";
import { s3UrlOf, sdkFor, serveS3 } from "./s3.ts";

export const ADMIN_TOKEN = "the-admin-token";

export const bearer = (token) => (token ? { authorization: `Bearer ${token}` } : {});

export function tokenFlags(...moreLines) {
  const path = `${tempDir()}/tokens`;
  writeFileSync(path, [ADMIN_TOKEN, ...moreLines].join("\n"));
  return ["--token-file", path];
}

export function serveWithToken(flags = [], data = tempDir(), tokenLines = []) {
  return serveS3(data, ["--groups", 4, ...tokenFlags(...tokenLines), ...flags]);
}

/** Returns the key's token, its S3 credentials, and an SDK that signs with them. */
export async function createKey(server, name, rights = {}) {
  const body = JSON.stringify({ name, ...rights });
  const response = await server.fetch("/admin/keys", { method: "POST", headers: bearer(ADMIN_TOKEN), body });
  if (response.status !== 201) throw new Error(await response.text());
  const { token, access_key: accessKeyId, secret_key: secretAccessKey } = await response.json();
  const credentials = { accessKeyId, secretAccessKey };
  return { name, token, credentials, sdk: sdkFor(s3UrlOf(server), { credentials }) };
}

export async function deleteKey(server, name) {
  const response = await server.fetch(`/admin/keys/${name}`, { method: "DELETE", headers: bearer(ADMIN_TOKEN) });
  if (response.status !== 204) throw new Error(await response.text());
}

export const policyOf = (...Statement) => JSON.stringify({ Version: "2012-10-17", Statement });

/** A statement about `BUCKET` or `BUCKET/PATTERN`. `who` is "*" or the name of a key. */
export function statement(Effect, who, Action, resources, Condition) {
  const Principal = who === "*" ? who : { AWS: `arn:aws:iam::hayloft:user/${who}` };
  return { Effect, Principal, Action, Resource: [resources].flat().map((own) => `arn:aws:s3:::${own}`), Condition };
}

export function putPolicy(server, Bucket, ...statements) {
  return sdkFor(s3UrlOf(server)).putBucketPolicy({ Bucket, Policy: policyOf(...statements) });
}

export async function statusOf(server, path, token, init = {}) {
  const response = await server.fetch(path, { ...init, headers: { ...bearer(token), ...init.headers } });
  await response.bytes();
  return response.status;
}
