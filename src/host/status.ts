import type { Store } from "../../engine/store.ts";
import { blobCountOf, versionNameOf } from "../../engine/version/attributes.ts";
import type { ClusterStatus, GroupAgreement, MemberStatus } from "../cluster/cluster-status.ts";

/** On a running member, it also says how the replicas agree. */
export interface GroupStatus extends Partial<GroupAgreement> {
  group: number;
  /** Null before the first merge. */
  version: string | null;
  hot_blobs: number;
  merged_blobs: number;
}

export interface Status {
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
  /** Only in a cluster. */
  members?: MemberStatus[];
  groups: GroupStatus[];
}

function total<T>(items: readonly T[], amountOf: (item: T) => number | undefined): number {
  return items.reduce((sum, item) => sum + (amountOf(item) ?? 0), 0);
}

export async function statusOf(store: Store, cluster: ClusterStatus | undefined): Promise<Status> {
  const freeBytes = await store.options.disk.freeBytes(store.options.dataDir);
  const { tallies } = store.hot.index;
  const volumes = store.hot.volumes.all();
  const versions = store.groups.map((group) => group.state.version);
  return {
    hot_blobs: total(tallies, (tally) => tally.blobs),
    hot_deletes: total(tallies, (tally) => tally.deletes),
    merged_blobs: total(versions, (version) => blobCountOf(version?.facts)),
    index_bytes: total(versions, (version) => version?.indexBytes),
    merged_bytes: total(versions, (version) => version?.dataBytes),
    volumes: volumes.length,
    volume_bytes: total(volumes, ({ state }) => state.indexedBytes),
    volume_live_bytes: total(volumes, ({ state }) => state.liveBytes),
    free_bytes: freeBytes,
    chunks: store.identity.chunks,
    problems: [...problemsOf(store), ...(cluster?.problems ?? [])],
    members: cluster?.members,
    groups: store.groups.map(({ number, state }) => ({
      group: number,
      version: state.version ? versionNameOf(state.version.facts) : (state.onDisk?.name.slice(0, 8) ?? null),
      hot_blobs: tallies[number].blobs,
      merged_blobs: blobCountOf(state.version?.facts),
      ...cluster?.groups[number],
    })),
  };
}

export function problemsOf(store: Store): string[] {
  const problems: string[] = [];
  for (const { number, state } of store.groups) {
    const { damagedNeedles = 0, gaps = [] } = state.version?.facts ?? {};
    if (state.damage) problems.push(`Group ${number} cannot be read: ${state.damage.message}`);
    else if (state.missingFiles?.length) problems.push(`Group ${number} lacks ${state.missingFiles.join(", ")}.`);
    else if (gaps.length > 0) problems.push(`Group ${number} has lost blobs whose names are unknown.`);
    else if (state.hasDamage ?? damagedNeedles > 0) problems.push(`Group ${number} has damage.`);
  }
  for (const { state, path, wasMissing } of store.hot.volumes.all()) {
    if (wasMissing && state.liveBytes > 0) problems.push(`${path} was missing at the start.`);
    if (state.gaps.length > 0) problems.push(`${path} has lost blobs whose names are unknown.`);
  }
  return problems;
}
