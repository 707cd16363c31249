/**
 * Keeps recently read blobs in memory, and lets concurrent misses share one fetch. The cache does not judge tokens or cookies
 * itself. It serves a blob only for a credential with which a store has recently served that blob, so it admits exactly the
 * readers that the stores do. A copy is served for at most `maxStaleMs` after the store was asked for it.
 *
 * Each thread has a `BlobCache`. They share the copies, and each has its own fetches.
 */

import { Gauge } from "../../engine/concurrency/gauges.ts";
import { MAX_BODY_BYTES } from "../../engine/needle/needle.ts";
import { type Stamp, ZERO_STAMP } from "../../engine/needle/stamp.ts";
import { EDITION_HEADER, LASTS_HEADER } from "../access/cache-notes.ts";
import type { Answer } from "../net/client.ts";
import { SMALLEST_WINDOW_BYTES } from "../net/download.ts";
import { CREDENTIAL_LENGTH } from "./memory/entry-head.ts";
import type { SharedCopies } from "./memory/shared-copies.ts";
import type { RequestCounts } from "./request-counts.ts";
import { passedOn, type Upstreams } from "./upstreams.ts";

const MOST_FETCHING_BYTES = 64 * 1024 * 1024;
const NO_ROOM = new Uint8Array(0);

/** A store's answer to a plain GET. */
export interface Copy {
  status: number;
  headers: Record<string, string>;
  bodyBytes: number;
  /** Undefined if the body has been left in shared memory, from where `peek` reads it. */
  body: Uint8Array | undefined;
}

type WholeCopy = Copy & { body: Uint8Array };

interface Fetch {
  freshUntilMs: number;
  /** The blob's count of drops before the store was asked. Once that has changed, the answer may be older than a write. */
  drops: number;
  isFromUser: boolean;
  /** Resolves to undefined if the answer cannot be shared. */
  copy: Promise<WholeCopy | undefined>;
}

export interface BlobCacheOptions {
  copies: SharedCopies;
  counts: RequestCounts;
  upstreams: Pick<Upstreams, "readWhole">;
  sizeBytes: number;
  maxStaleMs: number;
  /** A monotonic clock that is the same in every thread. */
  nowMs(): number;
}

/** A request for a blob that the cache lacks. */
export interface Miss {
  id: string;
  credential: string;
  /** The edition that is part of the credential. */
  edition: Stamp;
  isFromUser: boolean;
}

/** A digest of all that a store judges a reader by. It includes the edition of the rules, so any change of them ends every admission. */
export function credentialOf(authorization: string | undefined, cookie: string | undefined, edition: Stamp): string {
  return Bun.SHA256.hash(JSON.stringify([authorization, cookie, edition]), "base64").slice(0, CREDENTIAL_LENGTH);
}

/** Whether the store's decision holds for other requests with the same credential. A refusal does not say on what it rests. */
function isRepeatable({ status, headers }: Answer, edition: Stamp): boolean {
  if (status !== 200) return edition === ZERO_STAMP;
  return (headers.get(EDITION_HEADER) ?? ZERO_STAMP) >= edition && headers.get(LASTS_HEADER) !== "0";
}

export class BlobCache {
  readonly #copies: SharedCopies;
  readonly #counts: RequestCounts;
  readonly #upstreams: Pick<Upstreams, "readWhole">;
  readonly #maxStaleMs: number;
  readonly #mostBodyBytes: number;
  readonly #nowMs: () => number;
  /** This thread's fetches in progress, by credential and blob. */
  readonly #fetches = new Map<string, Fetch>();
  readonly #fetchingBytes = new Gauge("fetching bytes");
  readonly #room = Buffer.alloc(SMALLEST_WINDOW_BYTES);

  constructor({ copies, counts, upstreams, sizeBytes, maxStaleMs, nowMs }: BlobCacheOptions) {
    this.#copies = copies;
    this.#counts = counts;
    this.#upstreams = upstreams;
    this.#maxStaleMs = maxStaleMs;
    this.#mostBodyBytes = Math.min(sizeBytes / 8, MAX_BODY_BYTES);
    this.#nowMs = nowMs;
  }

  get sizeBytes(): number {
    return this.#copies.sizeBytes;
  }

  get blobs(): number {
    return this.#copies.blobs;
  }

  /** The copy has its body if that is wanted and short. The body is borrowed: the next call overwrites it. */
  get(id: string, credential: string, wantsBody: boolean): Copy | undefined {
    const found = this.#copies.get(id, credential, this.#nowMs(), wantsBody ? this.#room : NO_ROOM);
    return found && { status: 200, headers: JSON.parse(found.headers), bodyBytes: found.bodyBytes, body: found.bytes };
  }

  /**
   * Copies a range of the blob into `room`, if it is cached and has that ETag. This checks no credential, so use it only for an
   * admitted reader.
   */
  peek(id: string, etag: string, firstByte: number, room: Uint8Array): Uint8Array | undefined {
    const found = this.#copies.peek(id, firstByte, room);
    return found && JSON.parse(found.headers).etag === etag ? found.bytes : undefined;
  }

  /** Drops a blob for all threads. A fetch of it that is in progress is then neither shared with new readers nor cached. */
  forget(id: string): void {
    this.#copies.drop(id);
  }

  /** Fetches a blob, once for all concurrent misses in this thread. An answer that cannot be shared is returned unread, to be passed on. */
  async fetch({ id, credential, edition, isFromUser }: Miss, ask: () => Promise<Answer>): Promise<Copy | Answer> {
    const key = credential + id;
    const drops = this.#copies.dropsOf(id);
    const running = this.#fetches.get(key);
    if (running?.drops === drops && this.#nowMs() < running.freshUntilMs) {
      running.isFromUser ||= isFromUser;
      const shared = await running.copy;
      this.#counts.count(shared ? "shared" : "fetches");
      return shared ?? ask();
    }
    this.#counts.count("fetches");
    // Counted from before the store is asked, since a write may come at any time after that.
    const freshUntilMs = this.#nowMs() + this.#maxStaleMs;
    const asking = ask();
    const reading = asking.then((answer) => (isRepeatable(answer, edition) ? this.#read(answer) : undefined));
    const own: Fetch = { freshUntilMs, drops, isFromUser, copy: reading };
    this.#fetches.set(key, own);
    const isCurrent = (): boolean => this.#fetches.get(key) === own;
    try {
      const copy = await own.copy;
      if (copy && isCurrent()) this.#admit(id, credential, copy, own);
      return copy ?? (await asking);
    } finally {
      if (isCurrent()) this.#fetches.delete(key);
    }
  }

  async #read(answer: Answer): Promise<WholeCopy | undefined> {
    const bytes = answer.body.lengthBytes ?? Number.POSITIVE_INFINITY;
    if (bytes > MAX_BODY_BYTES || !this.#fetchingBytes.tryAdd(bytes, MOST_FETCHING_BYTES)) return undefined;
    try {
      const { "content-length": _, ...headers } = passedOn(answer.headers);
      const body = await this.#upstreams.readWhole(answer, bytes);
      return { status: answer.status, headers, bodyBytes: body.length, body };
    } finally {
      this.#fetchingBytes.add(-bytes);
    }
  }

  /**
   * Caches a copy by Haystack's two rules. The request must come from a user, because a CDN keeps its own copy. And the blob
   * must be in the hot tier, because only its disks are busy with writes.
   */
  #admit(id: string, credential: string, copy: WholeCopy, { freshUntilMs, drops, isFromUser }: Fetch): void {
    const { status, headers, body } = copy;
    if (status !== 200 || !isFromUser || headers["x-hayloft-tier"] !== "hot" || body.length > this.#mostBodyBytes)
      return;
    const { [EDITION_HEADER]: _, [LASTS_HEADER]: lastsMs, ...kept } = headers;
    const ends = [
      freshUntilMs,
      freshUntilMs - this.#maxStaleMs + Number(lastsMs),
      this.#nowMs() + Date.parse(headers["x-hayloft-expires"]) - Date.now(),
    ];
    this.#copies.keep(id, {
      headers: JSON.stringify(kept),
      body,
      credential,
      freshUntilMs: Math.min(...ends.filter(Number.isFinite)),
      drops,
    });
  }
}
