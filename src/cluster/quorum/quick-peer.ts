/**
 * Asks one other member on behalf of quick reads. The probes of one turn of the event loop share a message. A member whose answer is
 * overdue or has failed is passed over for the time being, so that no read waits for it twice.
 */
import type { Clock } from "../../../engine/clock.ts";
import { keepFailure } from "../../../engine/errors.ts";
import type { Address } from "../../../engine/needle/address.ts";
import type { Reading, Span } from "../../../engine/needle/read-needle.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import { allowanceMsFor, MESSAGES_AT_ONCE_IF_FAR, MESSAGES_PER_TRIP } from "../wire/distance.ts";
import type { Link } from "../wire/link.ts";
import type { Meter } from "../wire/member-bytes.ts";
import { BATCH_CALLS } from "../wire/message.ts";
import { GUEST, Remote } from "../wire/remote.ts";

/** A probe is overdue after four times the usual round trip, but within these bounds. The distance of another site is added. */
const [LEAST_PATIENCE_MS, MOST_PATIENCE_MS] = [50, 500];
const READ_PATIENCE_MS = 1000;
const PAUSE_AFTER_FAILURE_MS = 1000;
/** Probes wait for the message before them, which makes the batches larger, unless the member is further away than this. */
const NEAR_MS = 2;
/** To another site, further messages follow these at short intervals. */
const MESSAGES_AT_ONCE = 4;

interface Probes {
  ids: string[];
  groups: number[];
  waiters: ((stamp: Stamp | undefined) => void)[];
}

/** Gives up on the answers of one host or disk when they are overdue, and says so until they have come. */
export class Deadlines {
  readonly #clock: Clock;
  #overdue = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get isLate(): boolean {
    return this.#overdue > 0;
  }

  /** Resolves with undefined if the answer is overdue. */
  within<T>(answer: Promise<T>, patienceMs = READ_PATIENCE_MS): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      let isOverdue = false;
      const cancel = this.#clock.after(patienceMs, () => {
        isOverdue = true;
        this.#overdue++;
        resolve(undefined);
      });
      void answer.then(resolve, reject).then(() => {
        if (isOverdue) this.#overdue--;
        else cancel();
      });
    });
  }
}

export class QuickPeer {
  readonly accord: string;
  distanceMs = 0;
  readonly #self: number;
  readonly #remote: Remote;
  readonly #clock: Clock;
  readonly #deadlines: Deadlines;
  readonly #queue: Probes[] = [];
  #senders = 0;
  #isSenderStarting = false;
  #roundTripMs = 0;
  #shortestTripMs = Number.POSITIVE_INFINITY;
  #pausedUntilMs = Number.NEGATIVE_INFINITY;

  constructor(self: number, { url, accord }: { url: string; accord: string }, link: Link, clock: Clock, meter: Meter) {
    this.accord = accord;
    this.#self = self;
    this.#remote = new Remote(url, link, clock, GUEST);
    this.#remote.meter = meter;
    this.#clock = clock;
    this.#deadlines = new Deadlines(clock);
  }

  get isPrompt(): boolean {
    return !this.#deadlines.isLate && (!this.#remote.problem || this.#clock.monotonicMs() >= this.#pausedUntilMs);
  }

  /** The stamp up to which the member knows the address, from a message that leaves after this call. */
  probe({ id, group }: Address): Promise<Stamp | undefined> {
    let probes = this.#queue.at(-1);
    if (!probes || probes.ids.length === BATCH_CALLS) {
      probes = { ids: [], groups: [], waiters: [] };
      this.#queue.push(probes);
    }
    const { ids, groups, waiters } = probes;
    ids.push(id);
    groups.push(group);
    const ifNear = this.#shortestTripMs < NEAR_MS ? 1 : MESSAGES_AT_ONCE;
    const mostSenders = this.distanceMs > 0 ? MESSAGES_AT_ONCE_IF_FAR : ifNear;
    if (this.#senders < mostSenders && !this.#isSenderStarting) void this.#send();
    return new Promise((resolve) => waiters.push(resolve));
  }

  /** A read may wait for a disk or carry many bytes. So if it is slow, a probe shows whether the member still answers at all. */
  async read(address: Address, span: Span): Promise<Reading | undefined> {
    const call = this.#remote.call("quickRead", { from: this.#self, accord: this.accord, id: address.id, span });
    const { promise, resolve, reject } = Promise.withResolvers<Awaited<typeof call> | undefined>();
    const cancel = this.#clock.after(this.#probePatienceMs + allowanceMsFor(this.distanceMs), () => {
      void this.probe(address).then((stamp) => stamp ?? resolve(undefined));
    });
    this.#ask(call).then(resolve, reject);
    const answer = await promise.finally(cancel);
    if (!answer?.asOf) return undefined;
    const { asOf, head, blobs, bodyStartBytes, isHot } = answer;
    return { asOf, found: head ? { head, body: blobs[0], bodyStartBytes, isHot } : undefined };
  }

  async #send(): Promise<void> {
    this.#senders++;
    this.#isSenderStarting = true;
    await this.#clock.sleep(this.#senders > MESSAGES_AT_ONCE ? this.distanceMs / MESSAGES_PER_TRIP : 0);
    this.#isSenderStarting = false;
    for (let probes = this.#queue.shift(); probes; probes = this.#queue.shift()) {
      const stamps = this.isPrompt ? await this.#exchange(probes) : undefined;
      for (const [at, resolve] of probes.waiters.entries()) resolve(stamps?.[at] ?? undefined);
    }
    this.#senders--;
  }

  async #exchange({ ids, groups }: Probes): Promise<(Stamp | null)[] | undefined> {
    const sentAtMs = this.#clock.monotonicMs();
    const call = this.#remote
      .call("quickProbe", { from: this.#self, accord: this.accord, ids, groups })
      .then((answer) => {
        const tripMs = this.#clock.monotonicMs() - sentAtMs;
        this.#roundTripMs += (tripMs - this.#roundTripMs) / 8;
        this.#shortestTripMs = Math.min(this.#shortestTripMs, tripMs);
        return answer;
      });
    return (await this.#ask(call, this.#probePatienceMs))?.stamps;
  }

  get #probePatienceMs(): number {
    return Math.min(Math.max(4 * this.#roundTripMs, LEAST_PATIENCE_MS), MOST_PATIENCE_MS);
  }

  #ask<T>(call: Promise<T>, patienceMs = READ_PATIENCE_MS): Promise<T | undefined> {
    const answer = call.catch((error): undefined => {
      keepFailure(error);
      this.#pausedUntilMs = this.#clock.monotonicMs() + PAUSE_AFTER_FAILURE_MS;
    });
    return this.#deadlines.within(answer, patienceMs + allowanceMsFor(this.distanceMs));
  }
}
