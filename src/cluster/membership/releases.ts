/**
 * What this host knows of each member's release and format, from their greetings. It is kept in the `cluster` file, so it also
 * covers members that have not been heard since the start. A release that cannot read what the cluster may have written is
 * refused: it would take those needles for damage, and a merge that it led would drop them from every replica.
 */

import { RefusedError } from "../../../engine/errors.ts";
import type { Store } from "../../../engine/store.ts";
import { FIRST_RELEASE, OWN_RELEASE, type Release } from "../map/release.ts";
import type { MemberRecord } from "./member-record.ts";

/** This host's place in the map, and the members that have not been removed. Both change with the map. */
interface Standing {
  readonly self: number;
  readonly inUse: readonly number[];
}

export class Releases {
  readonly #store: Pick<Store, "format">;
  readonly #record: MemberRecord;
  readonly #standing: Standing;

  constructor(store: Pick<Store, "format">, record: MemberRecord, standing: Standing) {
    this.#store = store;
    this.#record = record;
    this.#standing = standing;
  }

  /** The release in the member's last greeting. Undefined if it has never been heard. */
  of(member: number): Release | undefined {
    return member === this.#standing.self
      ? { ...OWN_RELEASE, format: this.#store.format }
      : (this.#record.releases?.[member] ?? undefined);
  }

  speaks(member: number, protocol: number): boolean {
    return this.of(member)?.protocols.includes(protocol) ?? false;
  }

  /** The lowest format among the members' stores, as last heard. One that has never been heard counts as format 1. */
  get format(): number {
    return Math.min(this.#store.format, ...this.#standing.inUse.map((member) => this.of(member)?.format ?? 1));
  }

  /** See `MemberRecord`. */
  get formatReached(): number {
    const { formatReached = 1 } = this.#record;
    return formatReached >= this.#store.format ? formatReached : Math.max(formatReached, this.format);
  }

  /** Takes in the format that another member knows the cluster to have reached. Returns whether the record has changed. */
  noteFormatReached(format = 1): boolean {
    const reached = Math.max(this.formatReached, format);
    if (reached <= (this.#record.formatReached ?? 1)) return false;
    this.#record.formatReached = reached;
    return true;
  }

  /** Throws if the member's release cannot read the cluster's format. */
  check(member: number, release = FIRST_RELEASE): void {
    const reached = this.formatReached;
    if (reached > 1 && release.format === undefined)
      throw new RefusedError(
        `${this.#record.map.members[member]?.url ?? "A new member"} runs release ${release.name}, which cannot read this cluster's format ${reached}. Replace its binary.`,
      );
  }

  /** Records the member's release. Returns whether the record has changed. */
  note(from: number, release = FIRST_RELEASE): boolean {
    const before = this.of(from);
    if (release.name === before?.name && release.format === before.format) return false;
    this.#record.releases = this.#record.map.members.map((_, member) =>
      member === from ? release : (this.of(member) ?? null),
    );
    return true;
  }
}
