/**
 * The interface between the blob service and the place where needles are kept. A standalone host implements it with its own
 * store, and a member of a cluster with a majority of the replicas.
 */

import type { Skip } from "../../../engine/listing.ts";
import type { Address, IdRange } from "../../../engine/needle/address.ts";
import {
  type BlobContent,
  type EncodedNeedle,
  encodeNeedle,
  type NeedleHead,
  restamp,
} from "../../../engine/needle/needle.ts";
import type { ReadNeedle, Span } from "../../../engine/needle/read-needle.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import type { NamedSummary } from "../../../engine/needle/summary.ts";
import type { Readers } from "./readers.ts";

export interface FileTime {
  /** Only in an import: the file's modification time, which the blob is to keep. */
  fileMs?: number;
}

export interface AddressedWrite {
  address: Address;
  /** The new content, or undefined to delete the blob. */
  content: (BlobContent & FileTime) | undefined;
}

/** A write whose content another thread may have encoded already, with any stamp. */
export interface SourceWrite {
  address: Address;
  content: AddressedWrite["content"] | { needle: EncodedNeedle; expiresMs: number };
}

/** A blob, or one part of a multipart upload, whose size is known before its bytes. */
export interface Incoming {
  address: Address;
  sizeBytes: number;
  part?: { upload: string; number: number };
}

export interface EncodedWrite extends EncodedNeedle {
  address: Address;
}

/** Receives the current blob (undefined if there is none), and throws to refuse the write. It may be called more than once. */
export type WriteCondition = (current: NeedleHead | undefined) => void | Promise<void>;

/** Receives the current blob, and returns what to put in its place, or undefined to leave it. */
export type Amendment = (current: NeedleHead | undefined) => Promise<Pick<AddressedWrite, "content"> | undefined>;

export interface ListedBatch {
  /** The needles in order, including expired blobs and some of the tombstones. */
  needles: readonly NamedSummary[];
  hasUnnamedLosses: boolean;
}

/** How ids divide into folders, in a form that can be sent to another host. */
export interface Delimiter {
  /** The length of the listing's prefix. The delimiter is looked for after it. */
  prefixBytes: number;
  mark: string;
}

/** What a listing of folders does not need. `skip` decides, and the delimiter lets another host guess what it will say. */
export interface Skipping extends Delimiter {
  skip: Skip;
}

export interface BlobSource {
  /** Whether a read has to ask another site. It is false once the host is stopping. */
  hasSites?(): boolean;
  readonly readers: Pick<Readers, "add">;
  /** Set if nothing uses a body once its write has succeeded. In a cluster, a slow third replica still may. */
  readonly isDoneWithBodies?: boolean;
  /** Whether any host that answers is sending pieces of the upload. */
  isBeingRead(upload: string): Promise<boolean>;
  /** Returns once this host has compared its clock with the others'. Until then, a TTL could be counted from a wrong time. */
  learnTime?(): Promise<void>;
  /** See `Store.readCached`. */
  readCached?(address: Address): ReadNeedle | undefined;
  /** The body is the caller's alone: a source must not keep it, or give it to two callers. See read-buffers.ts. */
  read(address: Address, span: Span): Promise<ReadNeedle | undefined>;
  write(writes: readonly SourceWrite[], condition?: WriteCondition): Promise<void>;
  /** Fails if the bucket's quota has no room for the blob now. It reserves nothing, and returns undefined if there is no quota. */
  checkRoom?(incoming: Incoming): Promise<void> | undefined;
  /**
   * Reads the needle from every replica, and fails unless all of them answer. A blob counts as expired only by the time that
   * has surely been reached. So a blob that none of them has is gone for good.
   */
  readEverywhere(address: Address): Promise<(ReadNeedle | undefined)[]>;
  /**
   * Makes a change that no client has asked for, such as an expiry. It never undoes a later write, not even one that races with
   * it. In a cluster, its stamp is just above the blob's last stamp, or above `floor`.
   */
  amend(address: Address, decide: Amendment, floor?: Stamp): Promise<"written" | "declined" | "overtaken">;
  /** Whether part of the bucket is in an old tree that this host has not been given. */
  lacksFiles?(bucket: string): Promise<boolean>;
  /**
   * Lists a range in at least one batch. `expected` is about how many needles the caller will take. With `skipping`, the source may
   * leave out the needles that its `skip` passes over.
   */
  list(range: IdRange, expected: number, skipping?: Skipping): AsyncIterable<ListedBatch>;
}

export function encodeWrite({ address, content }: SourceWrite, stamp: Stamp): EncodedWrite {
  const { summary, parts, needleBytes } =
    content && "needle" in content ? restamp(content.needle, stamp) : encodeNeedle(address.id, stamp, content);
  return { address, summary, parts, needleBytes };
}
