/** What /openapi.json says of each route. */
import { type DocumentDecoration, t } from "elysia";

type Schema = Record<string, unknown>;

const text: Schema = { type: "string" };
const integer: Schema = { type: "integer" };
const binary: Schema = { type: "string", format: "binary" };

function object(properties: Record<string, Schema>, optional: string[] = []): Schema {
  return { type: "object", properties, required: Object.keys(properties).filter((name) => !optional.includes(name)) };
}

function array(items: Schema): Schema {
  return { type: "array", items };
}

function answer(description: string, type?: string, schema?: Schema): object {
  return type ? { description, content: { [type]: { schema } } } : { description };
}

function parameter(place: "path" | "query" | "header", name: string, description: string, schema = text): object {
  return { in: place, name, description, schema, required: place === "path" };
}

const problem = answer(
  "A problem, as in RFC 9457. `detail` names the cause and the remedy.",
  "application/problem+json",
  object({ type: text, title: text, status: integer, detail: text }),
);

function route(operationId: string, summary: string, responses: object, rest: object = {}): DocumentDecoration {
  return { operationId, summary, responses: { ...responses, default: problem }, ...rest } as DocumentDecoration;
}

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

function job(operationId: string, summary: string): DocumentDecoration {
  const lines = "Lines of JSON: `{progress}` twice a second, and at last `{result}` or `{error}`.";
  return route(operationId, summary, { 200: answer(lines, "application/x-ndjson", text) });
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
            next: { type: "string", nullable: true },
            incomplete: { type: "boolean" },
          },
          ["incomplete"],
        ),
      ),
    },
    {
      parameters: [
        bucket,
        parameter("query", "prefix", "Only names that start with it."),
        parameter("query", "after", "The `next` of the page before, or a name."),
        parameter("query", "limit", "Blobs in the page.", { type: "integer", minimum: 1, maximum: 1000 }),
      ],
    },
  ),
  health: route("health", "Tell whether the host is ready", { 200: answer("It is.") }, { security: [] }),
  status: route("status", "Describe the host", {
    200: answer(
      "The same as `hayloft status --json`.",
      "application/json",
      object({ hot_blobs: integer, merged_blobs: integer, index_bytes: integer, groups: array({ type: "object" }) }),
    ),
  }),
  metrics: route("metrics", "Measure the host", { 200: answer("Prometheus's text format.", "text/plain", text) }),
  buckets: route(
    "listBuckets",
    "List the buckets that the token may read",
    {
      200: answer(
        "Up to 1,000.",
        "application/json",
        object({ buckets: array(text), next: { type: "string", nullable: true } }),
      ),
    },
    { parameters: [parameter("query", "after", "The `next` of the page before.")] },
  ),
  export: route(
    "exportBucket",
    "Read a whole bucket",
    { 200: answer("A tar, as `hayloft export` writes it.", "application/x-tar", binary) },
    { parameters: [bucket] },
  ),
  import: route(
    "importTar",
    "Store each file of a tar, which may be gzipped",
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
  merge: job("merge", "Merge the groups that have anything to merge"),
  verify: job("verify", "Check every stored byte"),
  recover: job("recover", "Verify, and repair what can be repaired"),
};

const count = t.Optional(t.Integer({ minimum: 0 }));
const flag = t.Optional(t.Boolean());
const jobQuery = { group: count, rate: t.Optional(t.Integer({ minimum: 1, description: "Bytes a second." })) };

/** These are also what Elysia checks the requests against. */
export const JOB_QUERIES = {
  merge: t.Object({
    ...jobQuery,
    force: flag,
    dry_run: flag,
    trust_clock: flag,
    warm_after_ms: count,
    warm_code: t.Optional(t.String({ examples: ["10+4"] })),
  }),
  verify: t.Object(jobQuery),
  recover: t.Object({
    ...jobQuery,
    chunk: count,
    from: t.Optional(t.String({ pattern: "^https?://[^/?#@]+$" })),
    dry_run: flag,
    accept_loss: flag,
    forget_disk: t.Optional(t.String()),
  }),
};
