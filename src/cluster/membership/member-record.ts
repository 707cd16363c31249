import { decodeDocument, encodeDocument } from "../../../engine/disk/file-header.ts";
import { readWhole, replaceWhole } from "../../../engine/disk/whole-file.ts";
import { DamageError, keepDamage, RefusedError } from "../../../engine/errors.ts";
import { clusterPath } from "../../../engine/file-names.ts";
import { type Stamp, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import type { Store } from "../../../engine/store.ts";
import { type ClusterMap, memberAt, ReplicaSets } from "../map/cluster-map.ts";
import type { Release } from "../map/release.ts";

type StoreParts = Pick<Store, "disk" | "drives" | "groups" | "identity">;

/** The highest stamp that a member said it had on disk, in one life of its process. */
export interface Sighting {
  life: number;
  mark: Stamp;
}

/** The `cluster` file: what a member has promised, and what it knows of the others. */
export interface MemberRecord {
  map: ClusterMap;
  /** This host's URL in the map, and its place there. Two members may have one URL while they exchange addresses. */
  url: string;
  member?: number;
  /** Each disk has a copy, and the one that has been saved most often counts. */
  saves: number;
  /** For each member: a count that rises whenever it has to be refilled. */
  incarnations: number[];
  sightings: (Sighting | null)[];
  /** For each group. */
  fences: Stamp[];
  /** For each group, the highest stamp that it has had on disk. */
  marks: Stamp[];
  /** The highest of those among the groups that it has handed over. */
  droppedMark: Stamp;
  /** The groups for which this host counts toward no majority. */
  unfilled: number[];
  /** Those of them that have lost nothing, and are there only because the store has a new address. */
  moved?: number[];
  /** For each member, what it ran when it was last heard. */
  releases?: (Release | null)[];
  /** No higher ballot has been promised. */
  ballotCeiling?: Stamp;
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

/** Undefined if the store is no member. If only its `cluster` file is gone, so are its promises. */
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
