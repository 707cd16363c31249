import { BusyError } from "../../engine/errors.ts";

/** A host that has not answered is asked last for this long. */
const SHUN_MS = 2000;
const ANSWER_TIMEOUT_MS = 5000;
/** These are about one connection, or are set anew for the next. */
const NOT_PASSED_ON = [
  "host",
  "connection",
  "keep-alive",
  "transfer-encoding",
  "expect",
  "upgrade",
  "te",
  "origin",
  "date",
];

/** The URLs in an order that is fixed for the key, and that changes little when one comes or goes. */
export function rankedFor(key: string, urls: readonly string[]): string[] {
  return urls
    .map((url) => ({ url, lot: Bun.hash.xxHash32(`${key} ${url}`) }))
    .sort((a, b) => a.lot - b.lot)
    .map(({ url }) => url);
}

export function passedOn(given: Headers): Headers {
  const headers = new Headers(given);
  for (const name of NOT_PASSED_ON) headers.delete(name);
  return headers;
}

/** Stores and other caches. */
export class Upstreams {
  readonly #ca: string | undefined;
  readonly #failedMs = new Map<string, number>();

  constructor(ca: string | undefined) {
    this.#ca = ca;
  }

  isShunned(url: string): boolean {
    return performance.now() - (this.#failedMs.get(url) ?? -SHUN_MS) < SHUN_MS;
  }

  /** Asks the first that answers. A body can be sent only once, so a request with a stream goes to one alone. */
  async send(urls: readonly string[], target: string, init: RequestInit): Promise<Response> {
    const isRead = init.method === "GET" || init.method === "HEAD";
    for (const url of urls.toSorted((a, b) => Number(this.isShunned(a)) - Number(this.isShunned(b)))) {
      const waiting = new AbortController();
      const timer = isRead ? setTimeout(() => waiting.abort(), ANSWER_TIMEOUT_MS) : undefined;
      try {
        return await fetch(url + target, {
          ...init,
          signal: waiting.signal,
          tls: { ca: this.#ca },
          redirect: "manual",
          decompress: false,
        });
      } catch (error) {
        if (this.#failedMs.size > 10_000) this.#failedMs.clear();
        this.#failedMs.set(url, performance.now());
        const wasNotSent = /refused/i.test(String((error as { code?: unknown }).code));
        if (!isRead && (!wasNotSent || init.body instanceof ReadableStream)) break;
      } finally {
        clearTimeout(timer);
      }
    }
    throw new BusyError("No store answers.");
  }
}
