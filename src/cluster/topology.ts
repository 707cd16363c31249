/** The interface that hides everything that differs between a standalone host and a member of a cluster. */

import type { JobControl } from "../../engine/concurrency/pace.ts";
import type { UsageQuery, UsageReport } from "../../engine/usage/bucket-usage.ts";
import type { MergedGroup, MergeOrder } from "../../recovery/peers/merged-group.ts";
import type { Replicas } from "../../recovery/peers/peer.ts";
import type { RepairOutcome } from "../../recovery/recover.ts";
import type { ShardOrder } from "../../recovery/warm/repair-shards.ts";
import type { Loops } from "../background/loops.ts";
import type { BlobSource } from "../blobs/service/blob-source.ts";
import type { HostReport } from "../health/host-report.ts";
import type { Standing } from "./membership/standing.ts";
import type { ClusterStatus } from "./status/cluster-status.ts";
import type { UpgradedHost } from "./upgrade.ts";
import type { MemberBytes, SiteBytes } from "./wire/member-bytes.ts";

export interface Topology {
  /** With sites, the size of the group's replicated and warm blobs, if it is known. A small group's merge mostly waits for other sites. */
  farBytesOf?(group: number): number | undefined;
  readonly memberBytes?: MemberBytes;
  /** The bytes that this host has exchanged with each other site. */
  siteBytes?(): SiteBytes[];
  /** The groups that this store lacks. Set only when a read-only copy of a member's store is served standalone. */
  readonly absentGroups?: ReadonlySet<number>;
  readonly blobs: BlobSource;
  readonly hasReplicas: boolean;
  /** The format in which merges write: the lowest among the members' stores. */
  readonly format: number;
  /** In a cluster, the highest format that all members' stores have had at one time. */
  readonly formatReached?: number;
  /** Groups in which damage has shown, and that wait for a repair. */
  readonly suspects: Set<number>;
  /** Starts the topology's background work. `report` supplies what the other members are told about this host. */
  start(loops: Loops, repairRate: number | undefined, report: () => Promise<HostReport>): Promise<void>;
  /** Why this host cannot serve blobs, or undefined if it can. It makes no calls, and names no host, since anyone may see it. */
  whyNotServing(): string | undefined;
  /** Only on a member: what quick reads go by, and a way to hear in the same step that it has changed. */
  standing?(): Standing | undefined;
  watchStanding?(onChange: () => void): void;
  /** The URLs of the group's replicas, or undefined on a standalone host. */
  holdersOf(group: number): string[] | undefined;
  /** Whether this host is the one that starts the group's background merges. */
  leads(group: number): boolean;
  /** Merges the group. Returns undefined if there was nothing to merge. */
  merge(group: number, order: MergeOrder, control: JobControl): Promise<MergedGroup | undefined>;
  repairShards(group: number, order: ShardOrder, control: JobControl): Promise<RepairOutcome[]>;
  /** The other hosts that a repair can use. `from` limits them to one host. */
  replicas(from?: string): Promise<Replicas>;
  /** Moves every member's store to the newest format. */
  upgrade(isDry: boolean): Promise<UpgradedHost[]>;
  /** What buckets hold in the whole store or cluster. What cannot be counted makes the report incomplete, and is no failure. */
  usage(query: UsageQuery): Promise<UsageReport>;
  status(): Promise<ClusterStatus | undefined>;
  /** Answers a message from another host. */
  answer(message: Buffer): Promise<Buffer>;
  /** Ends the calls to other hosts, so that nothing waits for one. */
  cancel(): void;
  close(): Promise<void>;
}
