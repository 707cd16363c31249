/** The descriptions in /openapi.json of the routes about keys, links and rights. */

import { answer, array, binary, boolean, integer, noted, object, orNull, parameter, route, text } from "./openapi.ts";

const JSON_TYPE = "application/json";
const scopes = noted(array(text), "Each is `*`, `BUCKET` or `BUCKET/PREFIX`.");
const rights = { admin: boolean, read: scopes, write: scopes, expires: orNull(text) };
const blob = [
  parameter("path", "bucket", "The blob's bucket."),
  parameter("path", "name", "Its name."),
  parameter("query", "alt", "Its alternate key."),
];
const newKey = object(
  { name: text, ...rights, expires: noted(text, "A duration such as `30d`, or a date or time in ISO 8601.") },
  ["admin", "read", "write", "expires"],
);
const listedKey = object({ name: text, access_key: text, ...rights, expired: boolean, created: text });
const secrets = object({ name: text, access_key: text, secret_key: text, token: text });

export const ACCESS_DOCS = {
  createKey: route(
    "createKey",
    "Create a key for S3 and the native API",
    { 201: answer("Synced to disk. The secrets are never shown again.", JSON_TYPE, secrets) },
    { requestBody: { required: true, content: { [JSON_TYPE]: { schema: newKey } } } },
  ),
  listKeys: route("listKeys", "List the keys, without their secrets", {
    200: answer("All of them, by name.", JSON_TYPE, object({ keys: array(listedKey) })),
  }),
  deleteKey: route(
    "deleteKey",
    "Delete a key",
    { 204: answer("Within two seconds, no host or cache accepts it.") },
    { parameters: [parameter("path", "name", "The key's name.")] },
  ),
  caller: route("describeCaller", "Tell what the token may do", {
    200: answer(
      "Its own rights, before any policy.",
      JSON_TYPE,
      object({ name: orNull(text), monitor: boolean, ...rights }),
    ),
  }),
  edition: route(
    "edition",
    "Tell a cache whether keys or policies have changed",
    { 200: answer("A text that grows with each change.", JSON_TYPE, object({ edition: text })) },
    { security: [] },
  ),
  createLink: route(
    "createLink",
    "Make a link with which anyone can read a blob for a time",
    { 201: answer("A path on any host.", JSON_TYPE, object({ url: text, expires: orNull(text) })) },
    {
      parameters: [
        ...blob,
        parameter("query", "ttl", "Seconds until it expires: 3600 by default, and at most a week.", integer),
      ],
    },
  ),
  followLink: route(
    "followLink",
    "Read a blob, or a range of it, through a link",
    { 200: answer("The blob.", "*/*", binary), 206: answer("The range.", "*/*", binary) },
    {
      parameters: [
        ...blob,
        ...["expires", "by", "signature"].map((name) => parameter("query", name, "As in the link.")),
        parameter("query", "download", "Makes a browser save the blob."),
      ],
      security: [],
    },
  ),
};
