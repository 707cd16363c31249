/**
 * CORS for a cache, which does not have the buckets' rules. It asks a store with a preflight and keeps the answer for a second,
 * which is as long as a store caches the rules themselves.
 */

import { LRUCache } from "lru-cache";
import type { Answer, Call } from "../net/client.ts";
import type { Request } from "../net/exchange.ts";
import { corsQuestionOf } from "../web/cors.ts";

const KEEP_MS = 1000;
const MOST_KEPT_BYTES = 4 * 1024 * 1024;

type CorsHeaders = Record<string, string> | undefined;

export class StoreCors {
  readonly #ask: (call: Call) => Promise<Answer | undefined>;
  readonly #answers = new LRUCache<string, Promise<CorsHeaders>>({
    ttl: KEEP_MS,
    maxSize: MOST_KEPT_BYTES,
    sizeCalculation: (_, key) => 1024 + 2 * key.length,
  });

  constructor(ask: (call: Call) => Promise<Answer | undefined>) {
    this.#ask = ask;
  }

  headersOf(bucket: string, request: Request): Promise<CorsHeaders> {
    const { origin, method, headerNames } = corsQuestionOf(request);
    const headers = {
      origin,
      "access-control-request-method": method,
      "access-control-request-headers": headerNames.join(),
    };
    const key = JSON.stringify([bucket, headers]);
    const known = this.#answers.get(key);
    if (known !== undefined) return known;
    const asking = this.#ask({ method: "OPTIONS", target: `/blobs/${bucket}`, headers }).then((answer) =>
      answer?.status === 200
        ? Object.fromEntries(answer.headers.entries().filter(([name]) => name.startsWith("access-control-")))
        : undefined,
    );
    this.#answers.set(key, asking);
    return asking;
  }
}
