/**
 * A member's *distance* is the round trip to it if it is in another site, and otherwise zero. It decides which replica is asked first,
 * how long an answer may take, and how many messages are under way at once. It is measured by pings, and changes rarely.
 */

const PINGS_KEPT = 16;
/** Members whose round trips differ by less than this are mostly taken for equally far. */
const STEP_MS = 10;
/** The distance of a member of another site that has yet to answer a ping. */
const UNKNOWN_MS = 100;

/** How many messages a batching sender may have under way to another site, and how many of them it starts in one round trip. */
export const [MESSAGES_AT_ONCE_IF_FAR, MESSAGES_PER_TRIP] = [64, 16];

/** What the distance adds to the time that an answer may take. A new connection with TLS takes three round trips. */
export function allowanceMsFor(distanceMs: number): number {
  return 3 * distanceMs;
}

export class Distance {
  readonly #tripsMs: number[] = [];
  #ms?: number;

  /** The distance, if the member is in another site. */
  get ms(): number {
    return this.#ms ?? UNKNOWN_MS;
  }

  notePing(tripMs: number): void {
    if (this.#tripsMs.push(tripMs) > PINGS_KEPT) this.#tripsMs.shift();
    const shortestMs = Math.min(...this.#tripsMs);
    if (this.#ms === undefined || Math.abs(shortestMs - this.#ms) > Math.max(STEP_MS, this.#ms / 4))
      this.#ms = Math.max(1, Math.round(shortestMs / STEP_MS)) * STEP_MS;
  }
}
