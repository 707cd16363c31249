/** The native API's routes about access itself: keys, share links, and what a token may do. */

import { InputError } from "../../engine/errors.ts";
import { LONGEST_LINK_SECONDS, linkQueryOf, permitOfLink } from "../access/links.ts";
import type { Permit } from "../access/permit.ts";
import { type KeyRequest, NoSuchKeyError, StoreKeys } from "../access/store-keys.ts";
import { scopeText } from "../access/terms/caller.ts";
import { LATER } from "../access/terms/question.ts";
import { deferrable, emptyReply, jsonReply, type Reply, type Request } from "../net/exchange.ts";
import { Problem } from "../web/problem.ts";
import { withBody } from "../web/request-body.ts";
import { blobNameOf, percentDecode, queryOf, type RequestTarget } from "../web/request-target.ts";
import { textOfTyped } from "../web/typed-text.ts";
import type { BlobApi } from "./blob-api.ts";
import { NO_SUCH_BLOB, readBlob } from "./read-blob.ts";

const JSON_LIMIT = { bytes: 256 * 1024, message: "The request's JSON is at most 256 KiB." };
const DEFAULT_LINK_SECONDS = 3600;
const NOT_KEPT = { "cache-control": "no-store" };

const keysOf = ({ authority, blobs }: BlobApi): StoreKeys => new StoreKeys(authority.book, blobs);

/** Reads a body that has to be a JSON object. */
function jsonBodyOf({ spools }: BlobApi, { body }: Request): Promise<object> {
  return withBody(spools, body, JSON_LIMIT, async (bytes) => {
    try {
      const value: unknown = JSON.parse(textOfTyped(bytes) ?? "");
      if (typeof value === "object" && value !== null && !Array.isArray(value)) return value;
    } catch {}
    throw new InputError("The body must be a JSON object.");
  });
}

export async function createKey(api: BlobApi, request: Request, _: RequestTarget, permit: Permit): Promise<Reply> {
  const asked = (await jsonBodyOf(api, request)) as KeyRequest;
  await permit.confirm({ action: "Administer", bucket: "" });
  return jsonReply(await keysOf(api).createKey(asked), 201, NOT_KEPT);
}

export async function listKeys(api: BlobApi): Promise<Reply> {
  return jsonReply(await keysOf(api).listKeys(), 200, NOT_KEPT);
}

export async function deleteKey(api: BlobApi, _: Request, { path }: RequestTarget): Promise<Reply> {
  const name = percentDecode(path.slice(path.lastIndexOf("/") + 1), "The key's name");
  await keysOf(api)
    .deleteKey(name)
    .catch((error) => {
      throw error instanceof NoSuchKeyError ? new Problem(404, error.message) : error;
    });
  return emptyReply(204);
}

export function describeCaller(_: Request, _target: RequestTarget, permit: Permit): Reply {
  const { name = null, isAdmin, mayMonitor, read, write, expiresMs } = permit.requireCaller();
  const expires = expiresMs === undefined ? null : new Date(expiresMs).toISOString();
  const scopes = { read: [...new Set(read.map(scopeText))], write: write.map(scopeText) };
  return jsonReply({ name, admin: isAdmin, monitor: mayMonitor, ...scopes, expires }, 200, NOT_KEPT);
}

export async function tellEdition({ authority: { book } }: BlobApi): Promise<Reply> {
  await book.refresh();
  return jsonReply({ edition: book.rules.stamp }, 200, NOT_KEPT);
}

export async function createLink(
  { blobs }: BlobApi,
  _: Request,
  target: RequestTarget,
  permit: Permit,
): Promise<Reply> {
  const query = queryOf(target);
  const blob = blobNameOf(target, query);
  const ttl = query.get("ttl") ?? String(DEFAULT_LINK_SECONDS);
  await permit.renew();
  const question = { action: "GetObject", bucket: blob.bucket, name: blob.name } as const;
  permit.check({ ...question, blob: LATER });
  if (!/^\d{1,9}$/.test(ttl) || Number(ttl) < 1 || Number(ttl) > LONGEST_LINK_SECONDS)
    throw new InputError(`ttl must be a whole number of seconds from 1 to ${LONGEST_LINK_SECONDS}, which is a week.`);
  const found = await blobs.read(blobs.locate(blob), "none");
  permit.check({ ...question, blob: found?.head });
  if (!found) throw new Problem(404, NO_SUCH_BLOB);

  const { signer, expiresMs = Number.POSITIVE_INFINITY } = permit.requireCaller();
  // A browser would resolve a segment of dots, so such a name goes with its slashes encoded.
  const encoded = encodeURIComponent(blob.name);
  const name = /(?:^|\/)\.\.?(?:\/|$)/.test(blob.name) ? encoded : encoded.replaceAll("%2F", "/");
  const alt = `alt=${encodeURIComponent(blob.alt)}`;
  if (!signer) return jsonReply({ url: `/blobs/${blob.bucket}/${name}${blob.alt && `?${alt}`}`, expires: null }, 201);
  const expiresSecond = Math.ceil(Math.min(blobs.time.nowMs() + 1000 * Number(ttl), expiresMs) / 1000);
  const url = `/links/${blob.bucket}/${name}?${blob.alt && `${alt}&`}${linkQueryOf(signer, blob, expiresSecond)}`;
  return jsonReply({ url, expires: new Date(1000 * expiresSecond).toISOString() }, 201, NOT_KEPT);
}

export async function followLink(api: BlobApi, request: Request, target: RequestTarget): Promise<Reply> {
  const query = queryOf(target);
  const blob = blobNameOf(target, query);
  const permit = await permitOfLink(api.authority, request, blob, query);
  const reply = await deferrable(readBlob(api, request, target, permit));
  // No shared cache may serve the link after its end, and no page may pass it on.
  Object.assign(reply.headers, { "cache-control": "private, no-cache", "referrer-policy": "no-referrer" });
  if (query.has("download") && reply.status < 300) {
    const filename = encodeURIComponent(blob.name.slice(blob.name.lastIndexOf("/") + 1) || "download");
    const escaped = filename.replace(/['()*]/g, (sign) => `%${sign.charCodeAt(0).toString(16)}`);
    reply.headers["content-disposition"] = `attachment; filename*=UTF-8''${escaped}`;
  }
  return reply;
}
