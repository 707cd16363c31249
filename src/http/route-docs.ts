/** The description of each route in /openapi.json. */

import { version } from "../../package.json";
import { JOB_QUERIES } from "./job-queries.ts";
import {
  answer,
  array,
  binary,
  boolean,
  integer,
  noted,
  object,
  oneOf,
  orNull,
  parameter,
  route,
  text,
} from "./openapi.ts";

const bucket = parameter("path", "bucket", "Made on first use.", { type: "string", pattern: "^[a-z0-9.-]{3,63}$" });
const alt = parameter("query", "alt", "The alternate key: up to 64 bytes, empty by default.");
const blob = [
  bucket,
  parameter("path", "name", "Up to 1,024 bytes of UTF-8. It may hold slashes."),
  alt,
  parameter("query", "cookie", "Presents the blob's cookie. A PUT sets it."),
  parameter("header", "If-Match", "ETags, or `*`."),
  parameter("header", "If-None-Match", "ETags, or `*`."),
];
const upload = [
  parameter("header", "X-Hayloft-TTL", "Seconds until the blob expires.", { type: "integer", minimum: 1 }),
  parameter("header", "Content-MD5", "Checked before anything is stored."),
];
const stored = { name: text, alt: text, size: integer, etag: text };
const form = { "multipart/form-data": { schema: { type: "object", additionalProperties: binary } } };
const anyBody = { "*/*": { schema: binary } };
const notModified = { 304: answer("The client's copy is current.") };
const withOrWithoutToken = [{ token: [] }, {}];

const forecast = { percent: orNull(integer), seconds_left: orNull(integer) };
const jobs = array(object({ kind: text, subject: text, done_bytes: integer, total_bytes: integer, ...forecast }));
const STATUS = object(
  {
    health: noted(
      oneOf("healthy", "degraded", "failing"),
      "For the whole cluster. Failing means that some blobs cannot be read or written.",
    ),
    problems: noted(array(text), "The causes, the worst first. It is empty exactly when the verdict is healthy."),
    next: noted(array(text), "What to do about them."),
    notices: noted(array(text), "Worth knowing, with no effect on the verdict."),
    totals: noted(
      object({ blobs: integer, bytes: integer, capacity_bytes: integer, free_bytes: integer, complete: boolean }),
      "For the whole cluster, with each blob counted once.",
    ),
    release: text,
    format: integer,
    hot_blobs: integer,
    merged_blobs: integer,
    index_bytes: integer,
    disks: array(
      object({
        path: text,
        state: oneOf("ok", "full", "stalled", "refusing", "read-only", "missing", "failed", "unused"),
      }),
    ),
    jobs,
    migrations: array(object({ bucket: text, state: oneOf("running", "done", "unknown"), ...forecast })),
    members: array(
      object({
        url: text,
        state: oneOf("self", "up", "stalled", "down", "refused", "unknown"),
        site: orNull(text),
        release: orNull(text),
        clock_offset_ms: orNull({ type: "number" }),
        jobs,
      }),
    ),
    sites: array(
      object({
        name: text,
        state: oneOf("up", "partly up", "down"),
        leaving: boolean,
        hosts: integer,
        hosts_up: integer,
        groups: integer,
        capacity_bytes: integer,
        free_bytes: integer,
      }),
    ),
    can_lose: noted(
      object({ site: boolean, warm_hosts_per_site: orNull(integer), text: array(text) }),
      "What a cluster with two or more sites can still lose.",
    ),
    directory: object({ epoch: integer, reachable: boolean, writable: boolean }),
    groups: array({ type: "object" }),
  },
  ["members", "sites", "can_lose", "directory"],
);

function job(operationId: keyof typeof JOB_QUERIES, summary: string, description: string): object {
  const lines = "Lines of JSON: `{progress}` twice a second, and at last `{result}` or `{error}`.";
  const parameters = Object.entries(JOB_QUERIES[operationId]).map(([name, schema]) => ({
    in: "query",
    name,
    schema,
    required: false,
  }));
  return route(operationId, summary, { 200: answer(lines, "application/x-ndjson", text) }, { description, parameters });
}

const limit = { ...integer, nullable: true };
const USAGE = { blobs: integer, bytes: integer, quota_bytes: limit, quota_blobs: limit };
const incomplete = { type: "boolean", description: "Present if some counts are unknown." };

function quotaRoute(operationId: string, summary: string, rest: object = {}): object {
  const schema = object({ name: text, ...USAGE, usage_incomplete: incomplete }, ["usage_incomplete"]);
  const responses = { 200: answer("The bucket's usage and quota.", "application/json", schema) };
  return route(operationId, summary, responses, { parameters: [bucket], ...rest });
}

export const DOCS = {
  put: route(
    "putBlob",
    "Store a blob of up to 5 GiB",
    { 201: answer("Synced to disk.", "application/json", object(stored)) },
    {
      description: "Content-Type, Content-Encoding, Content-Disposition, Cache-Control and X-Hayloft-Meta-* are kept.",
      parameters: [...blob, ...upload],
      requestBody: { content: anyBody },
    },
  ),
  get: route(
    "getBlob",
    "Read a blob, or a range of it",
    { 200: answer("The blob.", "*/*", binary), 206: answer("The range.", "*/*", binary), ...notModified },
    { parameters: [...blob, parameter("header", "Range", "One range of bytes.")], security: withOrWithoutToken },
  ),
  head: route(
    "headBlob",
    "Read a blob's headers",
    { 200: answer("The blob exists."), ...notModified },
    { parameters: blob, security: withOrWithoutToken },
  ),
  delete: route("deleteBlob", "Delete a blob", { 204: answer("It is gone, or never was.") }, { parameters: blob }),
  post: route(
    "postBlob",
    "Store a blob under a name and a cookie that the server picks",
    {
      201: answer(
        "Synced to disk.",
        "application/json",
        object({ name: text, cookie: text, url: text, blobs: array(object({ ...stored, url: text })) }),
      ),
    },
    {
      description: "Each part of a form is stored under the one name, with its field name as the alternate key.",
      parameters: [bucket, alt, ...upload],
      requestBody: { content: { ...form, ...anyBody } },
    },
  ),
  batch: route(
    "postBatch",
    "Store up to 1,000 blobs and 64 MiB, each part under its filename",
    { 201: answer("All synced to disk.", "application/json", object({ blobs: array(object(stored)) })) },
    { parameters: [bucket, alt, ...upload], requestBody: { required: true, content: form } },
  ),
  list: route(
    "listBlobs",
    "List a bucket in UTF-8 byte order",
    {
      200: answer(
        "One page.",
        "application/json",
        object(
          {
            blobs: array(object({ ...stored, modified: text, expires: text }, ["expires"])),
            prefixes: array(text),
            next: { type: "string", nullable: true },
            incomplete: { type: "boolean" },
          },
          ["prefixes", "incomplete"],
        ),
      ),
    },
    {
      parameters: [
        bucket,
        parameter("query", "prefix", "Only names that start with it."),
        parameter("query", "delimiter", "Names that have it after the prefix are listed as `prefixes`, up to there."),
        parameter("query", "after", "The `next` of the page before, or a name."),
        parameter("query", "limit", "Blobs in the page.", { type: "integer", minimum: 1, maximum: 1000 }),
      ],
    },
  ),
  health: route(
    "health",
    "Tell whether this process is alive. /status has the verdict",
    { 200: answer("It is.") },
    { security: [] },
  ),
  ready: route(
    "ready",
    "Tell a load balancer whether this host can serve blobs",
    { 200: answer("It can. Otherwise the answer is 503, with the reason.") },
    { security: [] },
  ),
  status: route(
    "status",
    "Judge the whole cluster, and describe this host",
    {
      200: answer(
        "The same as `hayloft status --json`. The answer is 200 whatever the verdict.",
        "application/json",
        STATUS,
      ),
    },
    {
      parameters: [
        parameter(
          "query",
          "history",
          "Adds the request counts of the last hour, or those after this uptime in seconds.",
        ),
      ],
    },
  ),
  metrics: route("metrics", "Measure the host", { 200: answer("Prometheus's text format.", "text/plain", text) }),
  buckets: route(
    "listBuckets",
    "List the buckets that the token may read",
    {
      200: answer(
        "Up to 1,000.",
        "application/json",
        object(
          {
            buckets: array(text),
            next: { type: "string", nullable: true },
            usage: { type: "object", additionalProperties: object(USAGE) },
            usage_incomplete: incomplete,
          },
          ["usage_incomplete"],
        ),
      ),
    },
    { parameters: [parameter("query", "after", "The `next` of the page before.")] },
  ),
  getQuota: quotaRoute("getQuota", "Show what a bucket holds, and its quota"),
  putQuota: quotaRoute("putQuota", "Replace a bucket's quota", {
    requestBody: {
      required: true,
      content: { "application/json": { schema: object({ bytes: limit, blobs: limit }, ["bytes", "blobs"]) } },
    },
  }),
  deleteQuota: quotaRoute("deleteQuota", "Remove a bucket's quota"),
  export: route(
    "exportBucket",
    "Read a whole bucket",
    { 200: answer("A tar, as `hayloft export` writes it.", "application/x-tar", binary) },
    { parameters: [bucket] },
  ),
  import: route(
    "importTar",
    "Store each file of a tar, which may be compressed",
    { 200: answer("The same as `hayloft import --json`. See its `ok`.", "application/json", { type: "object" }) },
    { parameters: [bucket], requestBody: { required: true, content: anyBody } },
  ),
  inspect: route(
    "inspect",
    "Tell where a blob lies on this host",
    { 200: answer("The same as `hayloft inspect --json`.", "application/json", { type: "object" }) },
    { parameters: [parameter("query", "bucket", "The blob's bucket."), parameter("query", "name", "Its name."), alt] },
  ),
  openapi: route("openapi", "Describe the API", { 200: answer("This document.") }),
  merge: job(
    "merge",
    "Merge the groups that have anything to merge",
    "The result of a dry run has `cooling`: what would be cooled, with which code, and any refusal.",
  ),
  verify: job("verify", "Check every byte that this host stores", "Other members' copies are not checked."),
  upgrade: job("upgrade", "Move the store, or the whole cluster, to the newest format", "This cannot be undone."),
  recover: job(
    "recover",
    "Verify, and repair what can be repaired",
    "The result's `given_up` says what `accept_loss` and `forget_disk` have given up, or in a dry run would.",
  ),
};

/** The OpenAPI document of those routes that have a `doc`. */
export function describe(routes: Record<string, Partial<Record<string, { doc?: object }>>>): object {
  const paths = Object.entries(routes).flatMap(([path, methods]) => {
    const docs = Object.entries(methods).flatMap(([method, own]) =>
      own?.doc ? [[method.toLowerCase(), own.doc]] : [],
    );
    return docs.length > 0 ? [[path, Object.fromEntries(docs)]] : [];
  });
  return {
    openapi: "3.0.3",
    info: { title: "Hayloft", version, description: "A store for billions of small blobs." },
    security: [{ token: [] }],
    components: { securitySchemes: { token: { type: "http", scheme: "bearer" } } },
    paths: Object.fromEntries(paths),
  };
}
