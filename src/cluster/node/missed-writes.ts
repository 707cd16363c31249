/**
 * The groups in which this host's writes have not reached a replica. That replica asks for them, fetches what it lacks from the
 * others, and says so, and only then is an entry removed. An entry that stays for seconds therefore means blobs with two copies, which
 * `status` reports. The entries die with the process, so the others compare all their groups when a member restarts.
 */

import type { Clock } from "../../../engine/clock.ts";
import type { MissedList } from "../wire/calls.ts";

/** A replica that has been behind for less than this is only a write in flight. */
export const BEHIND_MS = 5000;

export class MissedWrites {
  readonly #clock: Clock;
  readonly #life: number;
  readonly #members = new Map<number, Map<number, { firstMs: number; lastMs: number }>>();

  constructor(clock: Clock, life: number) {
    this.#clock = clock;
    this.#life = life;
  }

  /** `sentAtMs` is by the monotonic clock. A write that has timed out has been lacking since it was sent. */
  note(member: number, group: number, sentAtMs = this.#clock.monotonicMs()): void {
    const groups = this.#members.get(member) ?? new Map();
    const lastMs = this.#clock.monotonicMs();
    const firstMs = Math.min(groups.get(group)?.firstMs ?? sentAtMs, sentAtMs);
    this.#members.set(member, groups.set(group, { firstMs, lastMs }));
  }

  listFor(member: number): MissedList {
    return {
      life: this.#life,
      atMs: this.#clock.monotonicMs(),
      groups: [...(this.#members.get(member)?.keys() ?? [])],
    };
  }

  /** The member has caught up in those groups since it got that list. */
  settle(member: number, { life, atMs, groups }: MissedList): void {
    const own = life === this.#life ? this.#members.get(member) : undefined;
    for (const group of own ? groups : []) {
      const entry = own?.get(group);
      if (entry && entry.lastMs >= atMs) entry.firstMs = Math.max(entry.firstMs, atMs);
      else own?.delete(group);
    }
  }

  /** For a member that speaks protocol 1, and never says that it has caught up. */
  forget(member: number): void {
    this.#members.delete(member);
  }

  overdueOf(member: number): number[] {
    const beforeMs = this.#clock.monotonicMs() - BEHIND_MS;
    return [...(this.#members.get(member) ?? [])].flatMap(([group, { firstMs }]) =>
      firstMs < beforeMs ? [group] : [],
    );
  }
}
