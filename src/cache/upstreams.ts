/**
 * A cache's calls to stores and to other caches. A read tries one host after another until one answers. A write moves on to the
 * next host only if no connection could be made, so it is never sent twice.
 */

import { BusyError } from "../../engine/errors.ts";
import { type Answer, type Call, ConnectError, HttpClient, type Trust, wholeBodyOf } from "../net/client.ts";
import type { Fields } from "../net/syntax.ts";
import { ClosedError } from "../net/transport.ts";

/** A host that has not answered is asked last for this long. */
const SHUN_MS = 2000;
const ANSWER_TIMEOUT_MS = 5000;
const PROBE_EVERY_MS = 1000;
const MOST_JSON_BYTES = 1024 * 1024;
/** Headers that are not relayed, because they describe one connection or are set anew for the next. */
const NOT_PASSED_ON = [
  "host",
  "connection",
  "keep-alive",
  "transfer-encoding",
  "expect",
  "upgrade",
  "te",
  "origin",
  "vary",
  "date",
];

/** Orders the URLs for a key by rendezvous hashing, so the order changes little when a URL comes or goes. */
export function rankedFor(key: string, urls: readonly string[]): string[] {
  return urls
    .map((url) => ({ url, lot: Bun.hash.xxHash32(`${key} ${url}`) }))
    .sort((a, b) => a.lot - b.lot)
    .map(({ url }) => url);
}

export function passedOn(given: Fields): Record<string, string> {
  return Object.fromEntries(given.entries().filter(([name]) => !NOT_PASSED_ON.includes(name)));
}

export interface SendOptions {
  /** Whether a failure is the fault of the client whose body is being passed on. */
  hasClientFailed?(): boolean;
  /** Every host has five seconds to answer. */
  isProbe?: boolean;
}

export class BrokenOffError extends BusyError {
  constructor() {
    super("A store has broken off its answer.");
  }
}

export class Upstreams {
  readonly #client: HttpClient;
  readonly #probes = new Map<string, Promise<boolean>>();
  readonly #failedMs = new Map<string, number>();

  /**
   * `stallMs` is the timeout for the cache's clients. The one here is a little longer, so that a silent client is not blamed on
   * a store.
   */
  constructor(trust: Trust, stallMs: number) {
    this.#client = new HttpClient(trust, stallMs + ANSWER_TIMEOUT_MS);
  }

  isShunned(url: string): boolean {
    return performance.now() - (this.#failedMs.get(url) ?? -SHUN_MS) < SHUN_MS;
  }

  /**
   * Calls the first of the hosts that answers. A write goes to another only if the one before could not be connected to. A store has
   * five seconds to answer a read, if there is another to ask. Any other call may take longer, for as long as its host shows that it is running.
   */
  async send(
    urls: readonly string[],
    call: Call,
    { hasClientFailed, isProbe = false }: SendOptions = {},
  ): Promise<Answer> {
    const isRead = ["GET", "HEAD", "OPTIONS"].includes(call.method);
    const ranked = urls.toSorted((a, b) => Number(this.isShunned(a)) - Number(this.isShunned(b)));
    for (const url of ranked) {
      const isPatient = !isProbe && (!isRead || url === ranked.at(-1));
      const waiting = new AbortController();
      let isWaiting = true;
      const check = async (): Promise<void> => {
        const mayGoOn = isPatient && (await this.#isRunning(url));
        if (!mayGoOn && isWaiting) waiting.abort();
      };
      const timer = setInterval(() => void check(), isPatient ? PROBE_EVERY_MS : ANSWER_TIMEOUT_MS);
      const signal = call.signal ? AbortSignal.any([call.signal, waiting.signal]) : waiting.signal;
      try {
        return await this.#client.send(url, { ...call, signal, isRepeatable: isRead });
      } catch (error) {
        if (call.signal?.aborted) throw new ClosedError();
        if (hasClientFailed?.()) throw error;
        this.#shun(url);
        if (!isRead && !(error instanceof ConnectError)) break;
      } finally {
        isWaiting = false;
        clearInterval(timer);
      }
    }
    throw new BusyError("No store answers.");
  }

  /** Reads a whole body. Many readers may be waiting for it, so a store that pauses in the middle is soon given up. */
  readWhole(answer: Answer, mostBytes: number): Promise<Buffer> {
    return wholeBodyOf(answer, mostBytes, ANSWER_TIMEOUT_MS).catch(() => {
      this.#shun(answer.origin);
      throw new BrokenOffError();
    });
  }

  /** Makes a call and discards the answer's body. Undefined if no host answers. */
  async headOf(urls: readonly string[], call: Call): Promise<Answer | undefined> {
    const answer = await this.send(urls, call, { isProbe: true }).catch(() => undefined);
    if (answer && !answer.body.takeIfArrived(Number.MAX_SAFE_INTEGER)) answer.close();
    return answer;
  }

  /** Makes a call whose answer is a short JSON object. Undefined unless a host answers with one, and with the status 200. */
  async jsonOf<Value>(urls: readonly string[], call: Call): Promise<Partial<Value> | undefined> {
    try {
      const answer = await this.send(urls, call, { isProbe: true });
      const body = await this.readWhole(answer, MOST_JSON_BYTES);
      return (answer.status === 200 && JSON.parse(body.toString())) || undefined;
    } catch {
      return undefined;
    }
  }

  /** All the calls that wait for one host share a probe, whose result stands for a second. */
  #isRunning(url: string): Promise<boolean> {
    const probe =
      this.#probes.get(url) ??
      this.headOf([url], { method: "GET", target: "/healthz", headers: {} }).then((answer) => {
        setTimeout(() => this.#probes.delete(url), PROBE_EVERY_MS).unref();
        return answer !== undefined;
      });
    this.#probes.set(url, probe);
    return probe;
  }

  #shun(url: string): void {
    if (this.#failedMs.size > 10_000) this.#failedMs.clear();
    this.#failedMs.set(url, performance.now());
  }
}
