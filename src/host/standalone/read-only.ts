/**
 * Supports serving a store from a read-only mount, such as a snapshot. It recognises such a mount, and keeps a copy of one
 * member from answering "not found" for the groups that this member did not hold.
 */

import { accessSync, constants, existsSync } from "node:fs";
import { NotHeldError } from "../../../engine/errors.ts";
import type { BlobSource } from "../../blobs/service/blob-source.ts";
import { ReplicaSets } from "../../cluster/map/cluster-map.ts";
import { type MemberRecord, ownerOf } from "../../cluster/membership/member-record.ts";

function isOnReadOnlyMount(dir: string): boolean {
  try {
    accessSync(dir, constants.W_OK);
    return false;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EROFS";
  }
}

/** Whether all the directories that exist are read-only. One read-only disk among writable ones is a disk that has failed. */
export function areReadOnly(dataDirs: readonly string[]): boolean {
  const present = dataDirs.filter((dir) => existsSync(dir));
  return present.length > 0 && present.every(isOnReadOnlyMount);
}

/** The groups that a member did not hold, or had yet to fill. */
export function absentGroupsOf(record: MemberRecord): Set<number> {
  const { voters } = new ReplicaSets(record.map);
  const self = ownerOf(record);
  return new Set([...record.unfilled, ...voters.flatMap((own, group) => (own.includes(self) ? [] : [group]))]);
}

/**
 * Wraps a source that lacks some groups. A blob that is not found in such a group may well exist, so its read fails, and
 * listings say that they are incomplete.
 */
export function withAbsentGroups(source: BlobSource, absent: ReadonlySet<number>): BlobSource {
  if (absent.size === 0) return source;
  return {
    ...source,
    async read(address, span) {
      const found = await source.read(address, span);
      if (found || !absent.has(address.group)) return found;
      throw new NotHeldError(`This copy of one member lacks group ${address.group}. Ask a copy of another member.`);
    },
    async *list(...words) {
      for await (const batch of source.list(...words)) yield { ...batch, hasUnnamedLosses: true };
    },
  };
}
