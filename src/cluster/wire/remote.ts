/**
 * Makes calls to one other host, and tracks whether that host answers. Probes, summaries and writes are batched, on separate
 * channels so that a plain probe never waits behind a sync. Once a ping times out, the calls under way are aborted and new
 * ones fail at once, until the host answers a ping again.
 */

import type { Clock } from "../../../engine/clock.ts";
import {
  catchDamage,
  DamageError,
  keepFailure,
  RefusedError,
  StoreError,
  UnreachableError,
  unpackError,
} from "../../../engine/errors.ts";
import type { Greeting } from "../membership/membership.ts";
import { BulkWindow } from "./bulk-window.ts";
import type { ArgsOf, Callee, Method, ResultOf } from "./calls.ts";
import { Channel } from "./channel.ts";
import { Distance } from "./distance.ts";
import type { Link } from "./link.ts";
import type { Meter } from "./member-bytes.ts";
import { decodeMessage, encodeMessage, type Item } from "./message.ts";

/** A host that takes longer than this to answer a ping counts as silent. */
const PING_TIMEOUT_MS = 2000;
const SMALL_TIMEOUT_MS = 5000;
/** The timeout of calls that wait for a disk or carry many bytes. A dead host is found sooner, by its pings. */
const LARGE_TIMEOUT_MS = 30_000;

/** Makes the greetings for one host, and receives the greetings in its answers. */
export interface Greeter {
  greet(): Greeting | null;
  hear(greeting: Greeting): Promise<unknown> | undefined;
  /** Receives the host's wall clock, from its answer to a ping that was sent at `sentAtMs`. */
  hearClock?(wallMs: number, sentAtMs: number): void;
}

/** Sends no greeting, so the other host allows only the `SourceCalls`. */
export const GUEST: Greeter = { greet: () => null, hear: () => undefined };

function isOutcome({ body, error }: Item): boolean {
  return error ? unpackError(error) instanceof StoreError : body !== undefined;
}

export class Remote implements Callee {
  readonly url: string;
  /** Why the last message failed, if it did. */
  problem?: StoreError;
  /** Since when every message has failed, by the monotonic clock. */
  silentSinceMs?: number;
  /** How long a sync had been under way on the host when it last answered. */
  stalledMs = 0;
  /** The disk problem that the host last reported to `probeDisks`, if any. */
  diskProblem?: string;
  /** Counts the messages that have been answered. It is set if the host is a member. */
  meter?: Meter;
  /** Whether the host is a member of another site. */
  isFar = false;
  onDistance?: () => void;
  readonly #link: Link;
  readonly #clock: Clock;
  readonly #greeter: Greeter;
  readonly #channels: Partial<Record<Method, Channel>>;
  /** Probes with a ballot have their own channel, because they may wait for a sync. */
  readonly #bids: Channel;
  readonly #bulk: BulkWindow;
  readonly #distance = new Distance();
  readonly #underWay = new Set<AbortController>();
  #pinging?: Promise<void>;
  #probingSinceMs?: number;
  #isProbing = false;
  #isSilent = false;
  #isClosed = false;

  constructor(url: string, link: Link, clock: Clock, greeter: Greeter) {
    this.url = url;
    this.#link = link;
    this.#clock = clock;
    this.#greeter = greeter;
    this.#bulk = new BulkWindow(clock);
    const small = new Channel(clock, 2, this, (items) => this.#exchange(items, SMALL_TIMEOUT_MS));
    const writes = new Channel(clock, 4, this, (items) => this.#exchange(items, LARGE_TIMEOUT_MS));
    this.#bids = new Channel(clock, 4, this, (items) => this.#exchange(items, SMALL_TIMEOUT_MS));
    this.#channels = { probe: small, summary: small, write: writes };
  }

  get distanceMs(): number {
    return this.isFar ? this.#distance.ms : 0;
  }

  async call<Name extends Method>(method: Name, args: ArgsOf<Name>, isNeeded?: () => boolean): Promise<ResultOf<Name>> {
    const item = { method, body: args } as Item;
    const channel = "ballot" in args ? this.#bids : this.#channels[method];
    if (channel) return (await channel.call(item, isNeeded)) as ResultOf<Name>;
    const timeoutMs =
      method === "ping" || method === "hello"
        ? PING_TIMEOUT_MS
        : ["health", "arrivals", "inventory", "quickProbe"].includes(method)
          ? SMALL_TIMEOUT_MS
          : LARGE_TIMEOUT_MS;
    const exchange = (): Promise<Item[]> => this.#exchange([item], timeoutMs);
    const [{ body, error }] = await (this.isFar ? this.#bulk.run(method, args, this.distanceMs, exchange) : exchange());
    if (error) throw unpackError(error);
    return body as ResultOf<Name>;
  }

  /** Pings the host. It never fails: the outcome is in `problem`. */
  ping(): Promise<void> {
    const startMs = this.#clock.monotonicMs();
    this.#pinging ??= this.call("ping", {})
      .catch(keepFailure)
      .then((outcome) => {
        if (outcome instanceof StoreError) this.problem = outcome;
        else this.#notePing(this.#clock.monotonicMs() - startMs);
        this.#pinging = undefined;
      });
    return this.#pinging;
  }

  /**
   * Detects a stalled disk on a host that speaks protocol 1, which reports no stalls itself. Such a host syncs a write for
   * each `health` call, so a call that times out counts as a stall.
   */
  async probeDisks(): Promise<void> {
    if (this.#isProbing || this.problem) return;
    this.#isProbing = true;
    const startMs = this.#clock.monotonicMs();
    const health = await this.call("health", {}).catch(keepFailure);
    this.diskProblem = health instanceof StoreError ? undefined : health.problem;
    const endMs = this.#clock.monotonicMs();
    this.#probingSinceMs =
      endMs - startMs >= SMALL_TIMEOUT_MS - 100 ? (this.#probingSinceMs ?? startMs - 100) : undefined;
    this.stalledMs = endMs - (this.#probingSinceMs ?? endMs);
    this.#isProbing = false;
  }

  /** How long the oldest unanswered write to the host has been under way. */
  get writeWaitedMs(): number {
    return this.#channels.write?.waitedMs ?? 0;
  }

  close(): void {
    this.#isClosed = true;
    this.#abortAll();
  }

  async #exchange(items: Item[], timeoutMs: number): Promise<Item[]> {
    const isPing = timeoutMs === PING_TIMEOUT_MS;
    if (this.#isClosed || (this.#isSilent && !isPing)) throw new UnreachableError(`${this.url} does not answer.`);
    const aborting = new AbortController();
    const cancelTimeout = this.#clock.after(timeoutMs, () => {
      aborting.abort();
      if (items[0].method !== "ping") return;
      this.#isSilent = true;
      this.#abortAll();
    });
    this.#underWay.add(aborting);
    const sentAtMs = this.#clock.monotonicMs();
    let dateMs: number | undefined;
    const onDate = (wallMs: number): void => {
      dateMs = wallMs;
    };
    try {
      const message = encodeMessage({ greeting: this.#greeter.greet(), items });
      const bytes = await this.#link(this.url, message, aborting.signal, isPing ? onDate : undefined);
      this.meter?.(items[0].method, message.length, bytes.length);
      const answer = catchDamage(() => decodeMessage(bytes));
      if (answer instanceof DamageError || answer.items.length !== items.length || !answer.items.every(isOutcome))
        throw new UnreachableError(`${this.url} sent a garbled answer.`);
      this.#isSilent = false;
      const [{ error }] = answer.items;
      if (error?.name === RefusedError.name) throw new RefusedError(error.message);
      this.problem = undefined;
      this.silentSinceMs = undefined;
      this.stalledMs = answer.greeting?.stalledMs ?? this.stalledMs;
      const saving = answer.greeting ? this.#greeter.hear(answer.greeting) : undefined;
      const wallMs = answer.greeting?.wallMs ?? dateMs;
      if (isPing && wallMs !== undefined) this.#greeter.hearClock?.(wallMs, sentAtMs);
      if (saving !== undefined) await saving;
      return answer.items;
    } catch (error) {
      // A slow call to a host that answers its pings says nothing against that host's other calls.
      const isOnlySlow = aborting.signal.aborted && !isPing && !this.#isSilent;
      if (error instanceof StoreError && !isOnlySlow) {
        this.problem = error;
        this.silentSinceMs ??= sentAtMs;
      }
      throw error;
    } finally {
      cancelTimeout();
      this.#underWay.delete(aborting);
    }
  }

  #notePing(tripMs: number): void {
    const beforeMs = this.distanceMs;
    this.#distance.notePing(tripMs);
    if (this.distanceMs !== beforeMs) this.onDistance?.();
  }

  #abortAll(): void {
    for (const aborting of this.#underWay) aborting.abort();
  }
}
