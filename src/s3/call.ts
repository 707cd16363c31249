import type { IncomingMessage } from "node:http";
import { type Address, idBytesOf, isBucketName, MAX_NAME_BYTES } from "../../engine/needle/address.ts";
import type { Bucket } from "../blobs/buckets.ts";
import type { Storage } from "../blobs/storage.ts";
import type { Load } from "../http/load.ts";
import type { Signer } from "./auth/authenticate.ts";
import type { Keys } from "./auth/keys.ts";
import { S3Error } from "./errors.ts";
import type { S3Request } from "./request.ts";
import { documentOf, type Tree } from "./xml.ts";

/** All keys belong to one account. */
export const OWNER = { ID: "hayloft", DisplayName: "hayloft" };

export interface S3Api extends Storage {
  keys: Keys;
  load: Load;
  publicBuckets: ReadonlySet<string>;
}

/** One request on its way through an operation. */
export interface Call {
  api: S3Api;
  request: S3Request;
  /** Undefined if the request is anonymous. */
  signer: Signer | undefined;
  /** Tells a client that waits for it to send the body. */
  openBody(): IncomingMessage;
}

export interface Reply {
  status: number;
  headers: Record<string, string>;
  /** A stream needs a Content-Length among the headers. */
  body?: string | Uint8Array | AsyncGenerator<Buffer>;
}

export type Operation = (call: Call) => Reply | Promise<Reply>;

export function emptyReply(status: number, headers: Record<string, string> = {}): Reply {
  return { status, headers };
}

export function xmlReply(root: string, tree: Tree, headers: Record<string, string> = {}, status = 200): Reply {
  return { status, headers: { "content-type": "application/xml", ...headers }, body: documentOf(root, tree) };
}

function noSuchBucket(): S3Error {
  return new S3Error("NoSuchBucket", "The specified bucket does not exist.");
}

export async function existingBucket({ api, request, signer }: Call, name = request.bucket): Promise<Bucket> {
  const bucket = isBucketName(name) && (await api.buckets.find(name, signer !== undefined));
  if (!bucket) throw noSuchBucket();
  return bucket;
}

export function addressOf({ api, request }: Call, key = request.key, bucket = request.bucket): Address {
  if (!isBucketName(bucket)) throw noSuchBucket();
  if (4 * key.length > MAX_NAME_BYTES && idBytesOf(key).length > MAX_NAME_BYTES)
    throw new S3Error("KeyTooLongError", `A key is at most ${MAX_NAME_BYTES} bytes of UTF-8.`);
  return api.blobs.locate({ bucket, name: key, alt: "" });
}

export function checkVersionId(versionId: string | undefined): void {
  if (versionId !== undefined && versionId !== "null")
    throw new S3Error("InvalidArgument", "Invalid version id specified: no bucket here has versions.");
}

/** In whole seconds, so that a listing and a Last-Modified header agree. It never passes `nowMs`, the store's time. */
export function isoTime(timeMs: number, nowMs: number): string {
  const shownMs = Math.min(timeMs, nowMs);
  return new Date(shownMs - (shownMs % 1000)).toISOString();
}
