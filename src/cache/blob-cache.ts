/**
 * Keeps recently read blobs in memory, and lets concurrent misses share one fetch. The cache does not judge tokens or cookies
 * itself. It serves a blob only for a credential with which a store has recently served that blob, so it admits exactly the
 * readers that the stores do. A copy is served for at most `maxStaleMs` after the store was asked for it.
 */

import { LRUCache } from "lru-cache";
import { MAX_BODY_BYTES } from "../../engine/needle/needle.ts";
import type { Answer } from "../net/client.ts";
import { passedOn, type Upstreams } from "./upstreams.ts";

const ENTRY_OVERHEAD_BYTES = 1536;
const MOST_CREDENTIALS = 8;
const MOST_FETCHING_BYTES = 64 * 1024 * 1024;

/** A store's whole answer to a plain GET. */
export interface Copy {
  status: number;
  headers: Record<string, string>;
  body: Uint8Array;
}

interface Entry {
  copy: Copy;
  /** For each credential that a store has accepted, the time until which the copy may be served. */
  freshUntilMs: Map<string, number>;
}

interface Fetch {
  freshUntilMs: number;
  isFromUser: boolean;
  /** Resolves to undefined if the answer is too large to share. */
  copy: Promise<Copy | undefined>;
}

export class BlobCache {
  readonly counts = { hits: 0, shared: 0, fetches: 0 };
  readonly #entries: LRUCache<string, Entry>;
  /** The fetches in progress, by blob and then by credential. */
  readonly #fetches = new Map<string, Map<string, Fetch>>();
  readonly #upstreams: Pick<Upstreams, "readWhole">;
  readonly #maxStaleMs: number;
  readonly #mostBodyBytes: number;
  #fetchingBytes = 0;

  constructor(sizeBytes: number, maxStaleMs: number, upstreams: Pick<Upstreams, "readWhole">) {
    this.#upstreams = upstreams;
    this.#maxStaleMs = maxStaleMs;
    this.#mostBodyBytes = Math.min(sizeBytes / 8, MAX_BODY_BYTES);
    this.#entries = new LRUCache({
      maxSize: sizeBytes,
      sizeCalculation: ({ copy }, id) =>
        ENTRY_OVERHEAD_BYTES + id.length + copy.body.length + JSON.stringify(copy.headers).length,
    });
  }

  get sizeBytes(): number {
    return this.#entries.calculatedSize;
  }

  get blobs(): number {
    return this.#entries.size;
  }

  get(id: string, credential: string): Copy | undefined {
    const entry = this.#entries.get(id);
    if (!entry || performance.now() >= (entry.freshUntilMs.get(credential) ?? 0)) return undefined;
    this.counts.hits++;
    return entry.copy;
  }

  /**
   * The blob's bytes, if they are cached and have that ETag. This checks no credential, so use it only for an admitted reader.
   */
  peek(id: string, etag: string): Uint8Array | undefined {
    const copy = this.#entries.peek(id)?.copy;
    return copy?.headers.etag === etag ? copy.body : undefined;
  }

  /** Drops a blob. A fetch of it that is in progress is then neither shared with new readers nor cached. */
  forget(id: string): void {
    this.#entries.delete(id);
    this.#fetches.delete(id);
  }

  /** Fetches a blob, once for all concurrent misses. An answer that is too large is returned unread, to be passed on. */
  async fetch(id: string, credential: string, isFromUser: boolean, ask: () => Promise<Answer>): Promise<Copy | Answer> {
    const running = this.#fetches.get(id)?.get(credential);
    if (running && performance.now() < running.freshUntilMs) {
      running.isFromUser ||= isFromUser;
      const shared = await running.copy;
      this.counts[shared ? "shared" : "fetches"]++;
      return shared ?? ask();
    }
    this.counts.fetches++;
    // Counted from before the store is asked, since a write may come at any time after that.
    const freshUntilMs = performance.now() + this.#maxStaleMs;
    const asking = ask();
    const own: Fetch = { freshUntilMs, isFromUser, copy: asking.then((answer) => this.#read(answer)) };
    this.#fetches.set(id, (this.#fetches.get(id) ?? new Map()).set(credential, own));
    const isCurrent = (): boolean => this.#fetches.get(id)?.get(credential) === own;
    try {
      const copy = await own.copy;
      if (copy && isCurrent()) this.#admit(id, credential, copy, own);
      return copy ?? (await asking);
    } finally {
      if (isCurrent()) this.#fetches.get(id)?.delete(credential);
      if (this.#fetches.get(id)?.size === 0) this.#fetches.delete(id);
    }
  }

  async #read(answer: Answer): Promise<Copy | undefined> {
    const bytes = answer.body.lengthBytes ?? Number.POSITIVE_INFINITY;
    if (bytes > MAX_BODY_BYTES || this.#fetchingBytes + bytes > MOST_FETCHING_BYTES) return undefined;
    this.#fetchingBytes += bytes;
    try {
      const { "content-length": _, ...headers } = passedOn(answer.headers);
      return { status: answer.status, headers, body: await this.#upstreams.readWhole(answer, bytes) };
    } finally {
      this.#fetchingBytes -= bytes;
    }
  }

  /**
   * Caches a copy by Haystack's two rules. The request must come from a user, because a CDN keeps its own copy. And the blob
   * must be in the hot tier, because only its disks are busy with writes.
   */
  #admit(id: string, credential: string, copy: Copy, { freshUntilMs, isFromUser }: Fetch): void {
    const { status, headers, body } = copy;
    if (status !== 200 || !isFromUser || headers["x-hayloft-tier"] !== "hot" || body.length > this.#mostBodyBytes)
      return;
    const known = this.#entries.peek(id);
    const isSame = known && known.freshUntilMs.size < MOST_CREDENTIALS && Bun.deepEquals(known.copy.headers, headers);
    const entry = isSame ? known : { copy, freshUntilMs: new Map() };
    const leftMs = Date.parse(headers["x-hayloft-expires"]) - Date.now();
    entry.freshUntilMs.set(
      credential,
      Number.isNaN(leftMs) ? freshUntilMs : Math.min(freshUntilMs, performance.now() + leftMs),
    );
    this.#entries.set(id, entry);
  }
}
