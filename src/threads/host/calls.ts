/**
 * What a host's main thread and its serving threads ask of each other. The main thread is the *owner* of the store: it orders the
 * writes, and answers whatever a serving thread cannot answer from shared memory.
 */

import type { Address, IdRange } from "../../../engine/needle/address.ts";
import type { NeedleHead } from "../../../engine/needle/needle.ts";
import type { ReadNeedle, Span } from "../../../engine/needle/read-needle.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import type { News, Publication } from "../../../engine/views/publisher.ts";
import type { WarmPlaces } from "../../../engine/views/warm-publisher.ts";
import type { RuleSource } from "../../access/rules/rule-book.ts";
import type { Delimiter, Incoming } from "../../blobs/service/blob-source.ts";
import type { Standing } from "../../cluster/membership/standing.ts";
import type { BucketsStatus } from "../../host/operations/bucket-status.ts";
import type { HostRoute } from "../../http/host-api.ts";
import type { Reply } from "../../net/exchange.ts";
import type { RequestTarget } from "../../web/request-target.ts";

/** The number of something that one thread keeps open for the other, such as a listing. */
export type Handle = number;

interface Blobs {
  blobs: readonly Uint8Array[];
}

/** The slowly changing facts by which a serving thread stamps nothing, but dates and encodes. */
export interface Conditions {
  /** `StoreTime.nowMs` and `latestMs`, less `processTimeMs`. */
  nowOffsetMs: number;
  latestOffsetMs: number;
  /** The store's highest stamp if that is ahead of the time, and otherwise the zero stamp. */
  aheadStamp: Stamp;
  format: number;
}

export interface HostSetup {
  publication: Publication;
  /** One number, which changes in the same step as a member's `Standing`. It is absent on a standalone host. */
  standingEdition?: SharedArrayBuffer;
  /** One number: the whole second of `processTimeMs` until which a thread may say for itself that the host is alive. */
  aliveUntil: SharedArrayBuffer;
  traffic: SharedArrayBuffer;
  /** See `MemberBytes`. It is absent on a standalone host. */
  memberBytes?: SharedArrayBuffer;
  conditions: Conditions;
  /** False if a blob that the store lacks may exist all the same, as in a bucket that is being migrated. */
  knowsAbsence: boolean;
  compresses: boolean;
  /** How many files the thread may keep open. */
  openFiles: number;
  s3Domains: readonly string[];
  publicBuckets: readonly string[];
}

/** What a serving thread offers. */
export interface ThreadCalls {
  setUp(setup: HostSetup): void;
  news(news: News): void;
  warmPlaces(places: WarmPlaces): void;
  conditions(conditions: Conditions): void;
  standing(news: { edition: number; standing: Standing | undefined }): void;
  /** Returns whether the blob meets the condition of a write. */
  check(args: { condition: Handle; head: NeedleHead | undefined }): Promise<boolean>;
}

/** What the owner offers. */
export interface OwnerCalls {
  read(args: { address: Address; span: Span }): Promise<(Omit<ReadNeedle, "body"> & Blobs) | undefined>;
  /**
   * `blobs` are the head and the body of each needle, which has yet to be stamped. `places` has each one's key and then its group,
   * as one character. Returns false if the condition has refused.
   */
  write(args: { places: string; condition?: Handle } & Blobs): Promise<boolean>;
  checkRoom(incoming: Incoming): Promise<void>;
  /** With a delimiter, the listing skips the rest of a folder after a needle that is live at `nowMs`. */
  list(args: { range: IdRange; expected: number; delimiter?: Delimiter; nowMs: number }): Handle;
  /** The next item of a listing or of a reply's body, or undefined at its end. */
  next(cursor: Handle): Promise<unknown>;
  close(handle: Handle): Promise<void>;
  learnTime(args: undefined): Promise<void>;
  ruleNews: RuleSource["newsAfter"];
  changeRules: RuleSource["change"];
  lacksFiles(bucket: string): Promise<boolean>;
  /** Registers a download of the upload's pieces under the thread's own number for it, until `endReading`. */
  beginReading(args: { upload: string; reading: number }): void;
  endReading(reading: number): void;
  openSpool(args: undefined): Promise<Handle>;
  readSpool(args: { spool: Handle; offsetBytes: number; lengthBytes: number }): Promise<Blobs>;
  writeSpool(args: { spool: Handle; offsetBytes: number } & Blobs): Promise<void>;
  /** A body that is a stream comes as a cursor. */
  answer(args: { route: HostRoute; target: RequestTarget }): Promise<Reply & { cursor?: Handle }>;
  answerPeer(message: Blobs): Promise<Blobs>;
  usage(buckets: readonly string[]): Promise<BucketsStatus>;
  cancelJobs(args: undefined): Promise<void>;
}
