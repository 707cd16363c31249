/** Every operation against every kind of caller, and against a policy that allows or denies it, on the binary. */
import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { createRoutes } from "../../../src/http/routes.ts";
import { OPERATIONS } from "../../../src/s3/operations.ts";
import { ADMIN_TOKEN, bearer, createKey, deleteKey, putPolicy, serveWithToken, statement } from "../../support/keys.ts";
import { cleanUp, serve, tempDir } from "../../support/processes.ts";
import { KEY, send } from "../../support/s3.ts";
import { NATIVE_ROWS, S3_ROWS } from "./operations.ts";

const ANYONE = ["nothing"];
const KNOWN = [...ANYONE, "a credential", "a credential that is not for monitoring"];
const READS_ELSEWHERE = [...KNOWN, "read a part"];
const READS_PREFIX = [...READS_ELSEWHERE, "read the prefix"];
const READS_BUCKET = [...READS_PREFIX, "read the bucket"];
const WRITES_PREFIX = [...READS_PREFIX, "write a part", "write the prefix"];
const WRITES_BUCKET = [...READS_BUCKET, ...WRITES_PREFIX, "write the bucket"];
const ALL = [...WRITES_BUCKET, "monitor", "admin"];

/** Each key's name, its rights, and what those let it do. */
const KEYS = [
  ["admin", { admin: true }, ALL],
  ["writes-all", { write: ["*"] }, WRITES_BUCKET],
  ["reads-all", { read: ["*"] }, READS_BUCKET],
  ["writes-bucket", { write: ["own"] }, WRITES_BUCKET],
  ["reads-bucket", { read: ["own/"] }, READS_BUCKET],
  ["writes-prefix", { write: ["own/in/"] }, WRITES_PREFIX],
  ["reads-prefix", { read: ["own/in/"] }, READS_PREFIX],
  ["writes-beside", { write: ["own/out/", "own/in/ab"] }, [...READS_ELSEWHERE, "write a part"]],
  ["stranger", { write: ["own2", "owm/in/"] }, KNOWN],
  ["expired", { admin: true, expires: "1ms" }, ANYONE],
  ["deleted", { admin: true }, ANYONE],
];
/** The credentials of the operator's files, and none. */
const OTHERS = [
  { name: "files", token: ADMIN_TOKEN, credentials: KEY, may: ALL },
  { name: "anonymous", may: ANYONE },
  { name: "monitor", token: "monitor-token", may: [...ANYONE, "a credential", "monitor"], isNativeOnly: true },
  { name: "reader", token: "read-token", may: [...READS_BUCKET, "monitor"], isNativeOnly: true },
  { name: "writer", token: "write-token", may: WRITES_BUCKET, isNativeOnly: true },
];

let server;
let cache;
let callers;
let spares = 0;
const callerNamed = (name) => callers.find((caller) => caller.name === name);
const asAdmin = (path, init) => server.fetch(path, { ...init, headers: bearer(ADMIN_TOKEN) });

beforeAll(async () => {
  server = await serveWithToken([], tempDir(), ["monitor-token monitor", "read-token read", "write-token write own"]);
  callers = [...OTHERS];
  for (const [name, rights, may] of KEYS) {
    const write = rights.admin ? undefined : [...(rights.write ?? []), "common"];
    callers.push({ ...(await createKey(server, name, { ...rights, write })), may });
  }
  await deleteKey(server, "deleted");
  await asAdmin("/blobs/common/a", { method: "PUT", body: "common" });
  cache = await serve(undefined, ["--peers", server.url], { command: "cache" });
});
afterAll(cleanUp);

async function s3Status([operation, , , given, , rest], caller) {
  const method = operation.split(" ")[1];
  const { isUnsigned, isPresigned, ...init } = (typeof rest === "function" ? rest(caller) : rest) ?? {};
  const { credentials } = caller;
  let target = given;
  if (given.includes("UPLOAD")) {
    const [, Bucket, Key] = /^\/(\w+)\/([^?]+)/.exec(given);
    const { UploadId } = await server.sdk.createMultipartUpload({ Bucket, Key });
    await send(server.s3Url, "PUT", `/${Bucket}/${Key}?partNumber=1&uploadId=${UploadId}`, { body: "part" });
    target = given.replace("UPLOAD", UploadId);
  }
  if (credentials && !isUnsigned && !isPresigned) {
    const { status, text } = await send(server.s3Url, method, target, { ...init, credentials });
    return text.includes("<Code>AccessDenied") ? 403 : status;
  }
  const presigner = credentials && isPresigned && new Bun.S3Client({ endpoint: server.s3Url, ...credentials });
  return (await fetch(presigner ? presigner.presign(target, { method }) : server.s3Url + target, { method, ...init }))
    .status;
}

async function nativeStatus([operation, , , given, , rest], caller, front = server) {
  const init = (typeof rest === "function" ? rest(caller) : rest) ?? {};
  const headers = { ...init.headers, ...bearer(caller.token) };
  if (given === "LINK") {
    const made = await server.fetch("/links/own/in/a", { method: "POST", headers });
    return (await server.fetch((await made.json()).url ?? "/links/own/in/a")).status;
  }
  if (given.includes("SPARE")) await createKey(server, `spare-${++spares}`);
  const response = await front.fetch(given.replace("SPARE", `spare-${spares}`), {
    ...init,
    method: operation.split(" ")[1],
    headers,
  });
  await response.bytes();
  return response.status;
}

/** The status, or "refused". A refused request must leave the blob as it was. */
async function outcomeOf(statusOf, row, caller) {
  const method = row[0].split(" ")[1];
  const status = await statusOf(row, caller);
  const isRefused = status === 401 || status === 403;
  if (method === "GET" || method === "HEAD") return isRefused ? "refused" : status;
  if (isRefused) expect(await (await asAdmin("/blobs/own/in/a")).text()).toBe("before");
  else await restore();
  return isRefused ? "refused" : status;
}

const restore = () => asAdmin("/blobs/own/in/a", { method: "PUT", body: "before" });

test("every route and every S3 operation has a row", () => {
  const namesIn = (rows) => new Set(rows.map(([operation]) => operation));
  const routes = Object.entries(createRoutes({}, {})).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => `${path} ${method}`),
  );
  const operations = Object.entries(OPERATIONS).flatMap(([kind, table]) =>
    Object.entries(table).flatMap(([selector, methods]) =>
      Object.keys(methods).map((method) => `${kind} ${method} ${selector}`.trim()),
    ),
  );
  expect([namesIn(NATIVE_ROWS), namesIn(S3_ROWS)]).toEqual([new Set(routes), new Set(operations)]);
});

const CACHE_ROWS = NATIVE_ROWS.filter(([operation]) => /^\/(blobs|batch)/.test(operation));

describe.each([
  ["S3", S3_ROWS, s3Status],
  ["the native API", NATIVE_ROWS, nativeStatus],
  ["a cache", CACHE_ROWS, (row, caller) => nativeStatus(row, caller, cache)],
])("%s", (port, rows, statusOf) => {
  test.each(rows.map((row) => [row[0], row[3], row[1], row]))("%s, as %s, takes: %s", async (_, __, right, row) => {
    const [, , actions, , status] = row;
    await restore();
    const [outcomes, wanted] = [{}, {}];
    for (const caller of callers.filter(({ isNativeOnly }) => port !== "S3" || !isNativeOnly)) {
      outcomes[caller.name] = await outcomeOf(statusOf, row, caller);
      wanted[caller.name] = caller.may.includes(right) ? status : "refused";
    }
    expect(outcomes).toEqual(wanted);
    // A cache needs a moment to hear of a policy, and changes.test.ts waits for that.
    if (!actions || port === "a cache") return;

    const named = [actions].flat().map((action) => `s3:${action}`);
    const everything = ["own", "own/*"];
    await putPolicy(server, "own", statement("Allow", "stranger", named, everything));
    // Only an admin may delete a bucket that has a policy.
    expect(await outcomeOf(statusOf, row, callerNamed("stranger"))).toBe(
      actions === "DeleteBucket" ? "refused" : status,
    );
    for (const action of named) {
      await putPolicy(server, "own", statement("Deny", "admin", action, everything));
      expect(await outcomeOf(statusOf, row, callerNamed("admin"))).toBe("refused");
    }
    await server.sdk.deleteBucketPolicy({ Bucket: "own" });
  });
});
