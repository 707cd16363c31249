/** What `isAllowed` is asked: an action, what it is about, and the circumstances that a policy's conditions can test. */

import type { Metadata } from "../../../engine/needle/needle.ts";
import type { Action } from "./actions.ts";

/** In place of a name or a blob that is not known yet. The answer is yes if any would be allowed, and has to be asked for again. */
export const LATER = Symbol("to be asked again");
/** In place of a name, or of a fact that cannot be known. The answer is yes only if it would be for every value. */
export const ANY = Symbol("any value");

type Fields = Pick<ReadonlyMap<string, string>, "get">;

export interface Question {
  action: Action;
  /** Empty for an action on the host. */
  bucket: string;
  /** The blob's name, or a listing's prefix. */
  name?: string | typeof LATER | typeof ANY;
  /** The blob as it is stored. Undefined if there is none. */
  blob?: Metadata | typeof LATER;
  /** The cookie that the request presents. */
  cookie?: string;
  /** Whether the blob, or the bucket for a listing, has the ACL public-read. Only S3 goes by ACLs. */
  hasPublicAcl?: boolean;
  /** The `x-amz-` headers, or the like, that say how a blob or a bucket is to be written. */
  headers?: { get(name: string): string | undefined | typeof LATER };
  /** The tags that the blob is to get. */
  newTags?: ReadonlyMap<string, string> | typeof LATER;
  /** A listing's `delimiter` and `max-keys`. */
  query?: Fields;
}

export interface Client {
  address: string;
  isTls: boolean;
}

export interface Circumstances {
  nowMs(): number;
  /** Undefined if the request has come through a cache that cannot prove who its client is. */
  client(): Client | undefined;
  header(name: string): string | undefined;
}
