import type { JobControl } from "../../engine/concurrency/pace.ts";
import type { BuildResult } from "../../engine/merge/build-version.ts";
import { blobCountOf, versionNameOf, warmBlobCountOf } from "../../engine/version/attributes.ts";
import { type CoolingOrder, rewritesAmong } from "../../engine/warm/cooling/policy.ts";
import type { Replicas } from "../../recovery/peer.ts";
import type { RepairOutcome } from "../../recovery/recover.ts";
import { type LostBlob, lostBlob } from "../../recovery/report.ts";
import type { ShardOrder } from "../../recovery/warm/mend-shards.ts";
import type { BlobSource } from "../blobs/blob-source.ts";
import type { ClusterStatus } from "../cluster/status/cluster-status.ts";
import type { HostReport } from "./host-report.ts";
import type { Loops } from "./loops.ts";

export interface MergeOrder {
  /** Merges even what has nothing new. */
  isForced: boolean;
  /** Nobody waits for it. */
  isUnattended: boolean;
  /** Without it, nothing is cooled. */
  cooling?: CoolingOrder;
}

export interface MergedGroup {
  group: number;
  version: string;
  blobs: number;
  /** Of those. */
  warmBlobs: number;
  /** The merge has shown that a warm version is worth rewriting. */
  isRewriteDue: boolean;
  hotNeedles: number;
  lostCount: number;
  lost: LostBlob[];
}

/** All that differs between a host that is alone and a member of a cluster. */
export interface Topology {
  /** Only for a member's read-only copy that is served alone: the groups that it lacks. */
  readonly absentGroups?: ReadonlySet<number>;
  readonly blobs: BlobSource;
  readonly hasReplicas: boolean;
  /** Groups in which damage has shown, and that wait for a repair. */
  readonly suspects: Set<number>;
  /** Starts the background work that it needs. `report` is what the other members are told of this host. */
  start(loops: Loops, repairRate: number | undefined, report: () => Promise<HostReport>): Promise<void>;
  /** Undefined if this host can serve blobs. It asks nobody, and names no host, since anyone may be told. */
  whyNotServing(): string | undefined;
  /** Undefined for a host that is alone. */
  holdersOf(group: number): string[] | undefined;
  /** Whether the group's background merges are this host's to start. */
  leads(group: number): boolean;
  /** Undefined if there was nothing to merge. */
  merge(group: number, order: MergeOrder, control: JobControl): Promise<MergedGroup | undefined>;
  mendShards(group: number, order: ShardOrder, control: JobControl): Promise<RepairOutcome[]>;
  /** Where a recovery can turn. `from` is the one host to use. */
  replicas(from?: string): Promise<Replicas>;
  status(): Promise<ClusterStatus | undefined>;
  /** Answers a message from another host. */
  answer(message: Buffer): Promise<Buffer>;
  /** Ends the calls to other hosts, so that nothing waits for one. */
  cancel(): void;
  close(): Promise<void>;
}

export function mergedGroupOf({ facts, losses }: BuildResult, hotNeedles: number): MergedGroup {
  const { group, damagedNeedles: lostCount } = facts;
  const lost = lostCount > 0 ? losses.map((loss) => lostBlob(group, loss)) : [];
  const warm = { warmBlobs: warmBlobCountOf(facts), isRewriteDue: rewritesAmong(facts.warm).length > 0 };
  return { group, version: versionNameOf(facts), blobs: blobCountOf(facts), ...warm, hotNeedles, lostCount, lost };
}
