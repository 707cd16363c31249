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
  /** Until when it may be served for each credential that a store has accepted for it. */
  freshUntilMs: Map<string, number>;
}

interface Fetch {
  freshUntilMs: number;
  isFromUser: boolean;
  /** Undefined if it is too large to share. */
  copy: Promise<Copy | undefined>;
}

/**
 * The cache knows no token and no cookie. It serves a blob only for a credential with which a store has just served that blob,
 * so it lets in exactly whom the stores do.
 */
export class BlobCache {
  readonly counts = { hits: 0, shared: 0, fetches: 0 };
  readonly #entries: LRUCache<string, Entry>;
  /** By blob, and then by credential. */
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

  /** The blob's bytes, if they are here and have that ETag. It is for a reader who has been let in already. */
  peek(id: string, etag: string): Uint8Array | undefined {
    const copy = this.#entries.peek(id)?.copy;
    return copy?.headers.etag === etag ? copy.body : undefined;
  }

  /** Also keeps a fetch that is under way from being shared or kept. */
  forget(id: string): void {
    this.#entries.delete(id);
    this.#fetches.delete(id);
  }

  /** Misses that come together make one fetch. An answer that is too large comes as it is, to be passed on. */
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

  /** Haystack's two rules: a CDN keeps its own copy, and only the hot tier's disks are busy with writes. */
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
