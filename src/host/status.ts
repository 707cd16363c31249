import type { Drive } from "../../engine/drives/drive.ts";
import { parseChunkName } from "../../engine/file-names.ts";
import { measureSpace } from "../../engine/space.ts";
import type { Store } from "../../engine/store.ts";
import { blobCountOf, versionNameOf, warmBlobCountOf } from "../../engine/version/attributes.ts";
import type { Group } from "../../engine/version/group.ts";
import type { ClusterStatus, DirectoryStatus, GroupAgreement, MemberStatus } from "../cluster/cluster-status.ts";
import type { MigrationStatus } from "../fallback/migration.ts";
import type { JobStatus } from "./job-board.ts";
import { type Trouble, troublesOf } from "./troubles.ts";
import type { WarmStatus } from "./warm-status.ts";

/** On a running member, it also says how the replicas agree. */
export interface GroupStatus extends Partial<GroupAgreement> {
  group: number;
  /** Null before the first merge. */
  version: string | null;
  hot_blobs: number;
  merged_blobs: number;
  warm_blobs: number;
  disk: string;
  /** Of this host's copy, as far as is known. */
  health: "ok" | "damaged" | "down";
  damaged_chunks: number[];
}

export interface DiskStatus {
  path: string;
  state: "ok" | "full" | "missing" | "failed" | "unused";
  groups: number;
  capacity_bytes: number;
  free_bytes: number;
  reserve_bytes: number;
}

export interface Status extends WarmStatus {
  hot_blobs: number;
  hot_deletes: number;
  merged_blobs: number;
  index_bytes: number;
  merged_bytes: number;
  volumes: number;
  volume_bytes: number;
  volume_live_bytes: number;
  free_bytes: number;
  chunks: number;
  /** What is known to be wrong without reading the data. */
  problems: string[];
  /** What to do about them. */
  next: string[];
  disks: DiskStatus[];
  jobs: JobStatus[];
  migrations: MigrationStatus[];
  /** Only in a cluster. */
  members?: MemberStatus[];
  /** Only with etcd. */
  directory?: DirectoryStatus;
  groups: GroupStatus[];
}

export interface Activity {
  cluster: ClusterStatus | undefined;
  warm: { status: WarmStatus; troubles: Trouble[] };
  jobs: JobStatus[];
  migrations: MigrationStatus[];
}

function total<T>(items: readonly T[], amountOf: (item: T) => number | undefined): number {
  return items.reduce((sum, item) => sum + (amountOf(item) ?? 0), 0);
}

export async function statusOf(store: Store, { cluster, warm, jobs, migrations }: Activity): Promise<Status> {
  await measureSpace(store);
  const { drives } = store;
  const tallies = store.groups.map(({ number }) => store.tallyOf(number));
  const volumes = drives.live.flatMap(({ hot }) => hot.volumes.all());
  const versions = store.groups.map(({ number, state }) => (store.isDown(number) ? undefined : state.version));
  const troubles: Trouble[] = [
    ...troublesOf(store, cluster !== undefined),
    ...(cluster?.troubles ?? []),
    ...warm.troubles,
    ...migrations.flatMap(({ bucket, problem }) =>
      problem
        ? [{ problem: `Bucket ${bucket}: ${problem}`, next: "Keep the old tree, and see the log for the files." }]
        : [],
    ),
  ];
  const unused = { state: "unused", groups: 0, capacity_bytes: 0, free_bytes: 0, reserve_bytes: 0 } as const;
  return {
    hot_blobs: total(tallies, (tally) => tally.blobs),
    hot_deletes: total(tallies, (tally) => tally.deletes),
    merged_blobs: total(versions, (version) => blobCountOf(version?.facts) - warmBlobCountOf(version?.facts)),
    index_bytes: total(versions, (version) => version?.indexBytes),
    merged_bytes: total(versions, (version) => version?.dataBytes),
    volumes: volumes.length,
    volume_bytes: total(volumes, ({ state }) => state.indexedBytes - state.punchedBytes),
    volume_live_bytes: total(volumes, ({ state }) => state.liveBytes),
    free_bytes: total(drives.live, (drive) => drive.freeBytes),
    chunks: store.identity.chunks,
    ...warm.status,
    problems: troubles.map(({ problem }) => problem),
    next: [...new Set(troubles.map(({ next }) => next))],
    disks: [
      ...drives.all.map((drive) => diskStatusOf(store, drive)),
      ...drives.unused
        .filter((path) => !drives.all.some((drive) => drive.path === path))
        .map((path) => ({ path, ...unused })),
    ],
    jobs,
    migrations,
    members: cluster?.members,
    directory: cluster?.directory,
    groups: store.groups.map((group) => ({ ...groupStatusOf(store, group), ...cluster?.groups[group.number] })),
  };
}

function diskStatusOf(store: Store, drive: Drive): DiskStatus {
  const { path, failure, capacityBytes, freeBytes, reserveBytes } = drive;
  const lost = failure?.startsWith("is missing") ? "missing" : "failed";
  return {
    path,
    state: failure === undefined ? (drive.isFull ? "full" : "ok") : lost,
    groups: store.drives.groupsOn(drive).length,
    capacity_bytes: capacityBytes,
    free_bytes: failure === undefined ? freeBytes : 0,
    reserve_bytes: reserveBytes,
  };
}

function groupStatusOf(store: Store, { number, state }: Group): GroupStatus {
  const { version, onDisk, damage, hasDamage, damagedFiles = [], missingFiles = [] } = state;
  const { damagedNeedles = 0, gaps = [] } = version?.facts ?? {};
  const isDamaged =
    damage || missingFiles.length + gaps.length > 0 || (hasDamage ?? damagedNeedles > 0) || store.hasGap(number);
  return {
    group: number,
    version: version ? versionNameOf(version.facts) : (onDisk?.name.slice(0, 8) ?? null),
    hot_blobs: store.tallyOf(number).blobs,
    merged_blobs: blobCountOf(version?.facts) - warmBlobCountOf(version?.facts),
    warm_blobs: warmBlobCountOf(version?.facts),
    disk: store.drives.homeOf(number).path,
    health: store.isDown(number) ? "down" : isDamaged ? "damaged" : "ok",
    damaged_chunks: [...new Set([...damagedFiles, ...missingFiles])].flatMap((name) => parseChunkName(name) ?? []),
  };
}
