import { type AddressId, type BlobName, type Key, nameOf } from "../engine/needle/address.ts";

import type { Stamp } from "../engine/needle/stamp.ts";

/** A report counts all that it is told, and spells out this many of each kind. */
export const MOST_LISTED = 100_000;

export interface DamagedFile {
  /** Relative to the data directory. */
  file: string;
  problem: string;
  group?: number;
  volume?: number;
}

/** A blob that cannot be read. Where its name is lost too, only the key is left. */
export type LostBlob = { group: number } & (BlobName | { key: Key });

export function lostBlob(group: number, { key, id }: { key: Key; id?: AddressId }): LostBlob {
  return id === undefined ? { group, key } : { group, ...nameOf(id) };
}

export class DamageReport {
  checkedBytes = 0;
  lostCount = 0;
  readonly files: DamagedFile[] = [];
  readonly lost: LostBlob[] = [];
  /** Places where blobs were lost, and nothing tells which. */
  readonly gaps: DamagedFile[] = [];
  /** Those with a lost blob or a gap in their version, or a lost blob in the hot tier. */
  readonly lossyGroups = new Set<number>();

  /** The listed blobs that are lost in the hot tier, by group. */
  readonly lostHot = new Map<number, { id: AddressId; stamp: Stamp }[]>();

  get isHealthy(): boolean {
    return this.files.length === 0 && this.lostCount === 0 && this.gaps.length === 0;
  }

  addLostHot(group: number, { id, stamp }: { id: AddressId; stamp: Stamp }): void {
    this.addLost({ group, ...nameOf(id) });
    const known = this.lostHot.get(group) ?? [];
    if (known.length < MOST_LISTED) known.push({ id, stamp });
    this.lostHot.set(group, known);
  }

  addLost(blob: LostBlob): void {
    this.lossyGroups.add(blob.group);
    if (this.lostCount++ < MOST_LISTED) this.lost.push(blob);
  }
}
