/**
 * Notes the groups in which a write that this host coordinated has not reached a replica. That replica asks for the notes,
 * fetches what it lacks from the others, and reports back. Only then is a note removed, so one that stays for seconds means
 * that some blobs have only two copies, which `status` reports. The notes are kept only in memory, so the other members
 * compare all their groups when a member restarts.
 */

import type { Clock } from "../../../engine/clock.ts";
import type { MissedList } from "../wire/calls.ts";

/** A replica is not reported as behind for less than this, since the write may still be in flight. */
export const BEHIND_MS = 5000;

export class MissedWrites {
  readonly #clock: Clock;
  readonly #life: number;
  readonly #members = new Map<number, Map<number, { firstMs: number; lastMs: number }>>();

  constructor(clock: Clock, life: number) {
    this.#clock = clock;
    this.#life = life;
  }

  /** Notes a missed write. `sentAtMs` is on the monotonic clock: a write that timed out has been missing since it was sent. */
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

  /** Removes the notes that the member has caught up on. A group stays noted if it has missed a write since the list was made. */
  settle(member: number, { life, atMs, groups }: MissedList): void {
    const own = life === this.#life ? this.#members.get(member) : undefined;
    for (const group of own ? groups : []) {
      const entry = own?.get(group);
      if (entry && entry.lastMs >= atMs) entry.firstMs = Math.max(entry.firstMs, atMs);
      else own?.delete(group);
    }
  }

  /** Drops all notes for a member that speaks protocol 1, which never reports that it has caught up. */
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
