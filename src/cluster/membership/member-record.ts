import { decodeDocument, encodeDocument } from "../../../engine/disk/file-header.ts";
import { readWhole, replaceWhole } from "../../../engine/disk/whole-file.ts";
import { DamageError, keepDamage, RefusedError } from "../../../engine/errors.ts";
import { clusterPath } from "../../../engine/file-names.ts";
import { type Stamp, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import type { Store } from "../../../engine/store.ts";
import type { ClusterMap } from "./cluster-map.ts";

/** The highest stamp that a member said it had on disk, in one life of its process. */
export interface Sighting {
  life: number;
  mark: Stamp;
}

/** The `cluster` file: what a member has promised, and what it knows of the others. */
export interface MemberRecord {
  map: ClusterMap;
  url: string;
  /** For each member: a count that rises whenever it has to be refilled. */
  incarnations: number[];
  sightings: (Sighting | null)[];
  /** For each group. */
  fences: Stamp[];
  /** For each group, the highest stamp that it has had on disk. */
  marks: Stamp[];
  /** The groups for which this host counts toward no majority. */
  unfilled: number[];
}

export function blankRecord(store: Store, map: ClusterMap, url: string, isFilled: boolean): MemberRecord {
  return {
    map,
    url,
    incarnations: map.members.map(() => 0),
    sightings: map.members.map(() => null),
    fences: store.groups.map(() => ZERO_STAMP),
    marks: store.groups.map(() => ZERO_STAMP),
    unfilled: isFilled ? [] : store.groups.map((group) => group.number),
  };
}

/** Undefined if the store is no member. If only its `cluster` file is gone, so are its promises. */
export async function readRecord(store: Store): Promise<MemberRecord | undefined> {
  const { disk, dataDir } = store.options;
  const reading = readWhole(disk, clusterPath(dataDir), 16 * 1024 * 1024);
  const record = await reading.then((bytes) => decodeDocument<MemberRecord>("cluster", bytes)).catch(keepDamage);
  if (!(record instanceof DamageError)) {
    if (record.marks.length === store.identity.groups) return record;
    throw new RefusedError(
      `${clusterPath(dataDir)} belongs to a store with ${record.marks.length} groups. Use --groups to match it.`,
    );
  }
  const map = store.identity.cluster as ClusterMap | undefined;
  return map && blankRecord(store, map, "", false);
}

export function writeRecord(store: Store, record: MemberRecord): Promise<void> {
  return replaceWhole(store.options.disk, clusterPath(store.options.dataDir), encodeDocument("cluster", record));
}
