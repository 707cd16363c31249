/** The result of a `verify`: the damaged files, the lost blobs and the gaps. */

import { relative } from "node:path";
import { type AddressId, type BlobName, isInner, type Key, nameOf, splitInner } from "../../engine/needle/address.ts";
import type { Stamp } from "../../engine/needle/stamp.ts";
import type { Store } from "../../engine/store.ts";

type StoreParts = Pick<Store, "drives">;

/** A report counts every lost blob, but lists at most this many. */
export const MOST_LISTED = 100_000;

export interface DamagedFile {
  /** The path, which is relative to the data directory if the host has only one. */
  file: string;
  problem: string;
  group?: number;
  /** The data directory of a file that belongs to no group. */
  disk?: string;
  volume?: number;
}

/**
 * A blob that cannot be read. If its name is lost too, only its key is given. If `inner` is set, the lost needle is an
 * internal one of that kind, which belongs to the named blob or bucket.
 */
export type LostBlob = { group: number } & ((BlobName & { inner?: string }) | { key: Key });

export function lostBlob(group: number, { key, id }: { key: Key; id?: AddressId }): LostBlob {
  return id === undefined ? { group, key } : namedLoss(group, id);
}

function namedLoss(group: number, id: AddressId): LostBlob {
  if (!isInner(id)) return { group, ...nameOf(id) };
  const { kind, owner } = splitInner(id);
  return { group, ...nameOf(owner), inner: kind };
}

export function relativeIn({ drives }: StoreParts, path: string): string {
  const [first, second] = drives.all;
  return second ? path : relative(first.path, path);
}

export class DamageReport {
  checkedBytes = 0;
  lostCount = 0;
  readonly files: DamagedFile[] = [];
  readonly lost: LostBlob[] = [];
  /** Places where blobs were lost, and nothing tells which. */
  readonly gaps: DamagedFile[] = [];
  /** The groups with a lost blob or a gap in their version, or a lost blob in the hot tier. */
  readonly lossyGroups = new Set<number>();

  /** The listed blobs that are lost in the hot tier, by group. */
  readonly lostHot = new Map<number, { id: AddressId; stamp: Stamp }[]>();

  get isHealthy(): boolean {
    return this.files.length === 0 && this.lostCount === 0 && this.gaps.length === 0;
  }

  /**
   * Combines two reports for display. The result leaves `lossyGroups` and `lostHot` empty, so no repair can be planned from
   * it.
   */
  with(other: DamageReport): DamageReport {
    return Object.assign(new DamageReport(), {
      checkedBytes: this.checkedBytes + other.checkedBytes,
      lostCount: this.lostCount + other.lostCount,
      files: [...this.files, ...other.files],
      lost: [...this.lost, ...other.lost].slice(0, MOST_LISTED),
      gaps: [...this.gaps, ...other.gaps],
    });
  }

  addLostHot(group: number, { id, stamp }: { id: AddressId; stamp: Stamp }): void {
    this.addLost(namedLoss(group, id));
    const known = this.lostHot.get(group) ?? [];
    if (known.length < MOST_LISTED) known.push({ id, stamp });
    this.lostHot.set(group, known);
  }

  /** Adds a lost warm blob. Its group does not become lossy, because the group's own files are intact. */
  addLostWarm(group: number, id: AddressId): void {
    if (this.lostCount++ < MOST_LISTED) this.lost.push(namedLoss(group, id));
  }

  addLost(blob: LostBlob): void {
    this.lossyGroups.add(blob.group);
    if (this.lostCount++ < MOST_LISTED) this.lost.push(blob);
  }
}
