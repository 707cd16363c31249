/** What every S3 operation receives, and the lookups and replies that many of them share. */

import { type Address, idBytesOf, isBucketName, MAX_NAME_BYTES } from "../../../engine/needle/address.ts";
import type { Metadata } from "../../../engine/needle/needle.ts";
import type { Permit } from "../../access/permit.ts";
import type { RuleBook } from "../../access/rules/rule-book.ts";
import type { Action } from "../../access/terms/actions.ts";
import type { Question } from "../../access/terms/question.ts";
import type { Bucket } from "../../blobs/buckets.ts";
import type { Storage } from "../../blobs/storage.ts";
import type { Body } from "../../net/body.ts";
import type { Windows } from "../../net/download.ts";
import type { Reply } from "../../net/exchange.ts";
import type { Keys, Signer } from "../auth/keys.ts";
import { S3Error } from "../protocol/errors.ts";
import { pathEncoded, type S3Request } from "../protocol/request.ts";
import { documentOf, type Tree } from "../protocol/xml.ts";

/** All keys belong to one account. */
export const OWNER = { ID: "hayloft", DisplayName: "hayloft" };

export interface S3Api extends Storage {
  keys: Keys;
  windows: Windows;
  book: RuleBook;
}

/** One request on its way through an operation. */
export interface Call {
  api: S3Api;
  request: S3Request;
  /** Undefined if the request is anonymous. */
  signer: Signer | undefined;
  permit: Permit;
  /** What the request asks to do. */
  question: Question;
  body: Body;
}

export type Operation = (call: Call) => Reply | Promise<Reply>;

export type Offer = [Action, Operation];

export function xmlReply(root: string, tree: Tree, headers: Record<string, string> = {}, status = 200): Reply {
  return { status, headers: { "content-type": "application/xml", ...headers }, body: documentOf(root, tree) };
}

/** In S3, a request whose key has expired is refused, and never treated as anonymous. */
export function checkCredential({ fault }: Permit): void {
  if (fault) throw new S3Error("AccessDenied", fault);
}

/** Checks the writing of the request's object, once its stored headers are known. */
export function checkStore({ permit, request, question }: Call, { headers }: Pick<Metadata, "headers">): void {
  permit.checkStore(request.bucket, request.key, headers, question.headers);
}

function noSuchBucket(name: string): S3Error {
  return new S3Error("NoSuchBucket", "The specified bucket does not exist.").with({ BucketName: name });
}

export async function existingBucket({ api, request, signer }: Call, name = request.bucket): Promise<Bucket> {
  const bucket = isBucketName(name) && (await api.buckets.find(name, signer !== undefined));
  if (!bucket) throw noSuchBucket(name);
  return bucket;
}

export function addressOf({ api, request }: Call, key = request.key, bucket = request.bucket): Address {
  if (!isBucketName(bucket)) throw noSuchBucket(bucket);
  if (4 * key.length > MAX_NAME_BYTES && idBytesOf(key).length > MAX_NAME_BYTES)
    throw new S3Error("KeyTooLongError", `A key is at most ${MAX_NAME_BYTES} bytes of UTF-8.`);
  return api.blobs.locate({ bucket, name: key, alt: "" });
}

/** The URL of an object of the request's bucket, as the client has addressed the server. */
export function urlOf({ request: { origin, isVirtualHost, bucket } }: Call, key: string): string {
  return `${origin()}${isVirtualHost ? "" : `/${bucket}`}/${pathEncoded(key)}`;
}

export function checkVersionId(versionId: string | undefined): void {
  if (versionId !== undefined && versionId !== "null")
    throw new S3Error("InvalidArgument", "Invalid version id specified: no bucket here has versions.");
}

/**
 * Formats a time in whole seconds, so that a listing and a Last-Modified header agree. It never passes `nowMs`, the store's
 * time.
 */
export function isoTime(timeMs: number, nowMs: number): string {
  const shownMs = Math.min(timeMs, nowMs);
  return new Date(shownMs - (shownMs % 1000)).toISOString();
}
