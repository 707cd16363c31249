/** Builds the answer to `status` from this host's own figures and, in a cluster, from what the members have reported. */

import { STALLED_MS } from "../../../engine/drives/disk-watch.ts";
import type { Drive } from "../../../engine/drives/drive.ts";
import { parseChunkName } from "../../../engine/file-names.ts";
import { shownTallyOf } from "../../../engine/space.ts";
import type { Store } from "../../../engine/store.ts";
import { blobCountOf, mergedBlobCountOf, versionNameOf, warmBlobCountOf } from "../../../engine/version/attributes.ts";
import { type Group, hasDamage } from "../../../engine/version/group.ts";
import { runsOf } from "../../../engine/version/run-list.ts";
import type { JobStatus } from "../../background/job-board.ts";
import { type Health, healthOf, type Trouble } from "../../background/trouble.ts";
import { OWN_RELEASE } from "../../cluster/map/release.ts";
import type { GroupAgreement } from "../../cluster/status/agreement.ts";
import type { ClusterStatus, DirectoryStatus, MemberStatus, Totals } from "../../cluster/status/cluster-status.ts";
import type { SiteStatus, Tolerance } from "../../cluster/status/site-status.ts";
import type { MigrationStatus } from "../../fallback/migration.ts";
import type { HostReport } from "../../health/host-report.ts";
import { type WarmStatus, warmTroublesOf } from "../../health/warm-status.ts";
import type { BucketsStatus } from "./bucket-status.ts";

type StoreParts = Pick<
  Store,
  | "clock"
  | "drives"
  | "format"
  | "groups"
  | "hasGap"
  | "identity"
  | "isDown"
  | "isMountReadOnly"
  | "runTask"
  | "stateOf"
  | "tallyOf"
  | "warm"
  | "watch"
>;

/** The state of one group. On a running member, it also says how far the replicas agree. */
export interface GroupStatus extends Partial<GroupAgreement> {
  group: number;
  /** Null before the first merge. */
  version: string | null;
  /** How many runs the version has. */
  runs: number;
  hot_blobs: number;
  merged_blobs: number;
  warm_blobs: number;
  disk: string;
  /** The health of this host's copy, as far as is known. */
  health: "ok" | "damaged" | "down";
  damaged_chunks: number[];
}

export interface DiskStatus {
  path: string;
  state: "ok" | "full" | "stalled" | "refusing" | "read-only" | "missing" | "failed" | "unused";
  groups: number;
  capacity_bytes: number;
  free_bytes: number;
  reserve_bytes: number;
}

/** The verdict, its causes, `totals` and `buckets` are the whole cluster's. The other figures are this host's. */
export interface Status extends WarmStatus, BucketsStatus {
  health: Health;
  release: string;
  format: number;
  totals: Totals;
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
  /** What is known to be wrong without reading the data, the worst first. It is empty only if the verdict is "healthy". */
  problems: string[];
  /** What the operator should do about the problems. */
  next: string[];
  /** What is worth knowing, and has no effect on the verdict. */
  notices: string[];
  disks: DiskStatus[];
  jobs: JobStatus[];
  migrations: MigrationStatus[];
  /** The cluster's members. Absent on a standalone host. */
  members?: MemberStatus[];
  /** The cluster's sites, if it has any. */
  sites?: SiteStatus[];
  /** What the whole cluster can still lose. Set only with two or more sites. */
  can_lose?: Tolerance;
  /** The state of the directory. Set only with etcd. */
  directory?: DirectoryStatus;
  groups: GroupStatus[];
}

export interface Activity {
  cluster: ClusterStatus | undefined;
  warm: WarmStatus;
  report: HostReport;
  usage: BucketsStatus;
  migrations: MigrationStatus[];
}

function total<T>(items: readonly T[], amountOf: (item: T) => number | undefined): number {
  return items.reduce((sum, item) => sum + (amountOf(item) ?? 0), 0);
}

export function statusOf(store: StoreParts, { cluster, warm, report, migrations, usage }: Activity): Status {
  const { drives } = store;
  const tallies = store.groups.map(({ number }) => shownTallyOf(store, number));
  const volumes = drives.live.flatMap(({ tier }) => tier?.volumes.all() ?? []);
  const versions = store.groups.map(({ number, state }) => (store.isDown(number) ? undefined : state.version));
  const troubles: Trouble[] = [
    ...(cluster?.troubles ?? []),
    ...(cluster?.totals ? [] : report.troubles),
    ...(cluster ? [] : warmTroublesOf(store, report.weakVersions)),
    ...migrations.flatMap(({ bucket, problem }) =>
      problem
        ? [{ problem: `Bucket ${bucket}: ${problem}`, next: "Keep the old tree, and see the log for the files." }]
        : [],
    ),
  ];
  const unused = { state: "unused", groups: 0, capacity_bytes: 0, free_bytes: 0, reserve_bytes: 0 } as const;
  const {
    failing = [],
    degraded = [],
    notice = [],
  } = Object.groupBy(troubles, ({ severity }) => severity ?? "degraded");
  const problems = [...failing, ...degraded];
  const totals = cluster?.totals ?? {
    blobs: total(tallies, (tally) => tally.blobs) + total(versions, (version) => blobCountOf(version?.facts)),
    bytes: total(tallies, (tally) => tally.bytes) + total(versions, (version) => version?.dataBytes) + warm.warm_bytes,
    capacity_bytes: report.capacityBytes,
    free_bytes: report.freeBytes,
    complete: !cluster && drives.live.length === drives.all.length,
  };
  return {
    health: healthOf(troubles),
    release: OWN_RELEASE.name,
    format: store.format,
    totals,
    ...usage,
    hot_blobs: total(tallies, (tally) => tally.blobs),
    hot_deletes: total(tallies, (tally) => tally.deletes),
    merged_blobs: total(versions, (version) => mergedBlobCountOf(version?.facts)),
    index_bytes: total(versions, (version) => version?.indexBytes),
    merged_bytes: total(versions, (version) => version?.dataBytes),
    volumes: volumes.length,
    volume_bytes: total(volumes, ({ state }) => state.indexedBytes - state.punchedBytes),
    volume_live_bytes: total(volumes, ({ state }) => state.liveBytes),
    free_bytes: total(drives.live, (drive) => drive.freeBytes),
    chunks: store.identity.chunks,
    ...warm,
    problems: problems.map(({ problem }) => problem),
    next: [...new Set(problems.map(({ next }) => next))],
    notices: notice.map(({ problem, next }) => `${problem} ${next}`.trim()),
    disks: [
      ...drives.all.map((drive) => diskStatusOf(store, drive)),
      ...drives.unused
        .filter((path) => !drives.all.some((drive) => drive.path === path))
        .map((path) => ({ path, ...unused })),
    ],
    jobs: report.jobs,
    migrations,
    members: cluster?.members,
    sites: cluster?.sites,
    can_lose: cluster?.tolerance,
    directory: cluster?.directory,
    groups: store.groups.map((group) => ({ ...groupStatusOf(store, group), ...cluster?.groups[group.number] })),
  };
}

function usableStateOf({ watch, isMountReadOnly }: StoreParts, drive: Drive): DiskStatus["state"] {
  if (isMountReadOnly) return "read-only";
  if (watch.waitedMsOf(drive) >= STALLED_MS) return "stalled";
  if (drive.isFull) return "full";
  return watch.refusalOf(drive) ? "refusing" : "ok";
}

function diskStatusOf(store: StoreParts, drive: Drive): DiskStatus {
  const { path, failure, capacityBytes, freeBytes, reserveBytes } = drive;
  const lost = failure?.startsWith("is missing") ? "missing" : "failed";
  return {
    path,
    state: failure === undefined ? usableStateOf(store, drive) : lost,
    groups: store.drives.groupsOn(drive).length,
    capacity_bytes: capacityBytes,
    free_bytes: failure === undefined ? freeBytes : 0,
    reserve_bytes: reserveBytes,
  };
}

function groupStatusOf(store: StoreParts, { number, state }: Group): GroupStatus {
  const { version, onDisk, damagedFiles = [], missingFiles = [] } = state;
  const { gaps = [] } = version?.facts ?? {};
  const isDamaged =
    hasDamage(state) ||
    missingFiles.length + gaps.length > 0 ||
    store.drives.homeOf(number).needsIndexRebuild ||
    store.hasGap(number);
  return {
    group: number,
    version: version ? versionNameOf(version.facts) : (onDisk?.name.slice(0, 8) ?? null),
    runs: version ? runsOf(version.facts).length : 0,
    hot_blobs: shownTallyOf(store, number).blobs,
    merged_blobs: mergedBlobCountOf(version?.facts),
    warm_blobs: warmBlobCountOf(version?.facts),
    disk: store.drives.homeOf(number).path,
    health: store.isDown(number) ? "down" : isDamaged ? "damaged" : "ok",
    damaged_chunks: [...new Set([...damagedFiles, ...missingFiles])].flatMap((name) => parseChunkName(name) ?? []),
  };
}
