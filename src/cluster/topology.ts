import type { JobControl } from "../../engine/concurrency/pace.ts";
import type { MergedGroup, MergeOrder } from "../../recovery/peers/merged-group.ts";
import type { Replicas } from "../../recovery/peers/peer.ts";
import type { RepairOutcome } from "../../recovery/recover.ts";
import type { ShardOrder } from "../../recovery/warm/repair-shards.ts";
import type { Loops } from "../background/loops.ts";
import type { BlobSource } from "../blobs/service/blob-source.ts";
import type { HostReport } from "../health/host-report.ts";
import type { ClusterStatus } from "./status/cluster-status.ts";

/** All that differs between a standalone host and a member of a cluster. */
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
  /** Undefined for a standalone host. */
  holdersOf(group: number): string[] | undefined;
  /** Whether the group's background merges are this host's to start. */
  leads(group: number): boolean;
  /** Undefined if there was nothing to merge. */
  merge(group: number, order: MergeOrder, control: JobControl): Promise<MergedGroup | undefined>;
  repairShards(group: number, order: ShardOrder, control: JobControl): Promise<RepairOutcome[]>;
  /** Where a recovery can turn. `from` is the one host to use. */
  replicas(from?: string): Promise<Replicas>;
  status(): Promise<ClusterStatus | undefined>;
  /** Answers a message from another host. */
  answer(message: Buffer): Promise<Buffer>;
  /** Ends the calls to other hosts, so that nothing waits for one. */
  cancel(): void;
  close(): Promise<void>;
}
