import { LRUCache } from "lru-cache";
import { MAX_BODY_BYTES } from "../../engine/needle/needle.ts";
import { passedOn } from "./upstreams.ts";

const ENTRY_OVERHEAD_BYTES = 1536;
const MOST_CREDENTIALS = 8;
const MOST_FETCHING_BYTES = 256 * 1024 * 1024;

/** A store's whole answer to a plain GET. */
export interface Answer {
  status: number;
  headers: Record<string, string>;
  body: Uint8Array;
}

interface Entry {
  answer: Answer;
  /** Until when it may be served for each credential that a store has accepted for it. */
  freshUntilMs: Map<string, number>;
}

interface Fetch {
  freshUntilMs: number;
  isFromUser: boolean;
  /** Undefined if it is too large to share. */
  answer: Promise<Answer | undefined>;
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
  readonly #maxStaleMs: number;
  readonly #mostBodyBytes: number;
  #fetchingBytes = 0;

  constructor(sizeBytes: number, maxStaleMs: number) {
    this.#maxStaleMs = maxStaleMs;
    this.#mostBodyBytes = Math.min(sizeBytes / 8, MAX_BODY_BYTES);
    this.#entries = new LRUCache({
      maxSize: sizeBytes,
      sizeCalculation: ({ answer }, id) =>
        ENTRY_OVERHEAD_BYTES + id.length + answer.body.length + JSON.stringify(answer.headers).length,
    });
  }

  get sizeBytes(): number {
    return this.#entries.calculatedSize;
  }

  get blobs(): number {
    return this.#entries.size;
  }

  get(id: string, credential: string): Answer | undefined {
    const entry = this.#entries.get(id);
    if (!entry || performance.now() >= (entry.freshUntilMs.get(credential) ?? 0)) return undefined;
    this.counts.hits++;
    return entry.answer;
  }

  /** Also keeps a fetch that is under way from being shared or kept. */
  forget(id: string): void {
    this.#entries.delete(id);
    this.#fetches.delete(id);
  }

  /** Misses that come together make one fetch. An answer that is too large comes as it is, to be passed on. */
  async fetch(
    id: string,
    credential: string,
    isFromUser: boolean,
    ask: () => Promise<Response>,
  ): Promise<Answer | Response> {
    const running = this.#fetches.get(id)?.get(credential);
    if (running && performance.now() < running.freshUntilMs) {
      running.isFromUser ||= isFromUser;
      const shared = await running.answer;
      this.counts[shared ? "shared" : "fetches"]++;
      return shared ?? ask();
    }
    this.counts.fetches++;
    // Counted from before the store is asked, since a write may come at any time after that.
    const freshUntilMs = performance.now() + this.#maxStaleMs;
    const asking = ask();
    const own: Fetch = { freshUntilMs, isFromUser, answer: asking.then((response) => this.#read(response)) };
    this.#fetches.set(id, (this.#fetches.get(id) ?? new Map()).set(credential, own));
    const isCurrent = (): boolean => this.#fetches.get(id)?.get(credential) === own;
    try {
      const answer = await own.answer;
      if (answer && isCurrent()) this.#admit(id, credential, answer, own);
      return answer ?? (await asking);
    } finally {
      if (isCurrent()) this.#fetches.get(id)?.delete(credential);
      if (this.#fetches.get(id)?.size === 0) this.#fetches.delete(id);
    }
  }

  async #read(response: Response): Promise<Answer | undefined> {
    const bytes = Number(response.headers.get("content-length") ?? Number.POSITIVE_INFINITY);
    if (bytes > MAX_BODY_BYTES || this.#fetchingBytes + bytes > MOST_FETCHING_BYTES) return undefined;
    this.#fetchingBytes += bytes;
    try {
      const { "content-length": _, ...headers } = passedOn(response.headers).toJSON();
      return { status: response.status, headers, body: await response.bytes() };
    } finally {
      this.#fetchingBytes -= bytes;
    }
  }

  /** Haystack's two rules: a CDN keeps its own copy, and only the hot tier's disks are busy with writes. */
  #admit(id: string, credential: string, answer: Answer, { freshUntilMs, isFromUser }: Fetch): void {
    const { status, headers, body } = answer;
    if (status !== 200 || !isFromUser || headers["x-hayloft-tier"] !== "hot" || body.length > this.#mostBodyBytes)
      return;
    const known = this.#entries.peek(id);
    const isSame = known && known.freshUntilMs.size < MOST_CREDENTIALS && Bun.deepEquals(known.answer.headers, headers);
    const entry = isSame ? known : { answer, freshUntilMs: new Map() };
    const leftMs = Date.parse(headers["x-hayloft-expires"]) - Date.now();
    entry.freshUntilMs.set(
      credential,
      Number.isNaN(leftMs) ? freshUntilMs : Math.min(freshUntilMs, performance.now() + leftMs),
    );
    this.#entries.set(id, entry);
  }
}
