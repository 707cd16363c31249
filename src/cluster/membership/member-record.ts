/**
 * The `cluster` file holds a member's map, its promises (fences and the ballot ceiling), and what it knows of the other
 * members. Each disk has a copy, which is replaced atomically, and the copy with the most saves is the one that is read. If
 * every copy is lost, the member starts from the map in its `store` file, and has to refill all its groups.
 */

import { decodeDocument, encodeDocument } from "../../../engine/disk/file-header.ts";
import { readWhole, replaceWhole } from "../../../engine/disk/whole-file.ts";
import { DamageError, keepDamage, RefusedError } from "../../../engine/errors.ts";
import { clusterPath } from "../../../engine/file-names.ts";
import { type Stamp, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import type { Store } from "../../../engine/store.ts";
import { type ClusterMap, memberAt, ReplicaSets } from "../map/cluster-map.ts";
import type { Release } from "../map/release.ts";

type StoreParts = Pick<Store, "disk" | "drives" | "groups" | "identity">;

/** The highest stamp that a member has reported to have on disk (`mark`), in one run of its process (`life`). */
export interface Sighting {
  life: number;
  mark: Stamp;
}

/** The contents of the `cluster` file. */
export interface MemberRecord {
  map: ClusterMap;
  /** This host's URL in the map, and its place there. Two members may have one URL while they exchange addresses. */
  url: string;
  member?: number;
  /** How often the record has been saved. Among the disks' copies, the one with the highest count is the newest. */
  saves: number;
  /** For each member: a count that rises whenever it has to be refilled. */
  incarnations: number[];
  sightings: (Sighting | null)[];
  /** For each group, the stamp up to which this host has promised to refuse client writes. */
  fences: Stamp[];
  /** For each group, the highest stamp that this host has had on disk. Finding a lower one later shows that data was lost. */
  marks: Stamp[];
  /** The highest mark among the groups that this host has handed over and deleted. */
  droppedMark: Stamp;
  /** The groups for which this host counts toward no majority. */
  unfilled: number[];
  /** The groups in `unfilled` that have lost nothing, and are listed only because the store has a new address. */
  moved?: number[];
  /** For each member, the release that it ran when it was last heard. */
  releases?: (Release | null)[];
  /** This host has promised no ballot above this stamp. See `Ballots`. */
  ballotCeiling?: Stamp;
  /** The highest format that all members' stores have had at one time, as far as this host or any that it has heard knows. */
  formatReached?: number;
}

export function blankRecord(store: StoreParts, map: ClusterMap, url: string, isFilled: boolean): MemberRecord {
  const [replicaSets, self] = [new ReplicaSets(map), memberAt(map, url)];
  return {
    map,
    url,
    saves: 0,
    incarnations: map.members.map(() => 0),
    sightings: map.members.map(() => null),
    fences: store.groups.map(() => ZERO_STAMP),
    marks: store.groups.map(() => ZERO_STAMP),
    droppedMark: ZERO_STAMP,
    // A founder lacks nothing only of the groups that it was founded with.
    unfilled: store.groups
      .map(({ number }) => number)
      .filter((group) => !isFilled || replicaSets.voterSinceOf(group, self) !== 0),
  };
}

/** The member whose promises the record holds, or -1 if the `cluster` file is lost. */
export function ownerOf({ map, url, member = -1 }: MemberRecord): number {
  return map.members[member]?.url === url ? member : memberAt(map, url);
}

/**
 * Returns undefined if the store is not a member. If only its `cluster` file is lost, returns a record with every group
 * unfilled.
 */
export async function readRecord(store: StoreParts): Promise<MemberRecord | undefined> {
  const copies: MemberRecord[] = [];
  await store.drives.onEach(async ({ path }) => {
    const reading = readWhole(store.disk, clusterPath(path), 16 * 1024 * 1024);
    const copy = await reading.then((bytes) => decodeDocument<MemberRecord>("cluster", bytes)).catch(keepDamage);
    if (copy instanceof DamageError) return;
    if (copy.marks.length !== store.identity.groups)
      throw new RefusedError(
        `${clusterPath(path)} belongs to a store with ${copy.marks.length} groups. Use --groups to match it.`,
      );
    copies.push(copy);
  });
  const map = store.identity.cluster as ClusterMap | undefined;
  return copies.sort((a, b) => b.saves - a.saves)[0] ?? (map && blankRecord(store, map, "", false));
}

export function writeRecord(store: StoreParts, record: MemberRecord): Promise<void> {
  const bytes = encodeDocument("cluster", record);
  return store.drives.onEach(({ path }) => replaceWhole(store.disk, clusterPath(path), bytes));
}
