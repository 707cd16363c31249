/**
 * The `Topology` of a member of a cluster, which is how the rest of the host sees the cluster. It exists before the host has
 * joined, and passes reads, writes, merges and repairs on to the `Member` that the `Joiner` creates.
 */

import type { JobControl } from "../../engine/concurrency/pace.ts";
import { InputError, RefusedError } from "../../engine/errors.ts";
import type { Store } from "../../engine/store.ts";
import type { UsageQuery, UsageReport } from "../../engine/usage/bucket-usage.ts";
import type { MergedGroup, MergeOrder } from "../../recovery/peers/merged-group.ts";
import type { Replicas } from "../../recovery/peers/peer.ts";
import type { RepairOutcome } from "../../recovery/recover.ts";
import { repairShards, type ShardOrder } from "../../recovery/warm/repair-shards.ts";
import type { Loops } from "../background/loops.ts";
import type { BlobSource } from "../blobs/service/blob-source.ts";
import type { HostReport } from "../health/host-report.ts";
import { dispatch } from "./dispatch.ts";
import { type ClusterOptions, Joiner } from "./joiner.ts";
import { introduce } from "./joining/introductions.ts";
import { sitesOf } from "./map/cluster-map.ts";
import type { Member } from "./member.ts";
import { startMemberLoops } from "./member-loops.ts";
import type { MemberRecord } from "./membership/member-record.ts";
import type { Standing } from "./membership/standing.ts";
import { mergeAnywhere } from "./merges/choose-leader.ts";
import { leadMerge } from "./merges/led-merge.ts";
import { runJobOn } from "./node/remote-jobs.ts";
import { statusOf, whyNotServing } from "./reporting.ts";
import type { ClusterStatus } from "./status/cluster-status.ts";
import { usageOfCluster } from "./status/cluster-usage.ts";
import type { Topology } from "./topology.ts";
import { type UpgradedHost, upgradeMembers } from "./upgrade.ts";
import type { MemberBytes, SiteBytes } from "./wire/member-bytes.ts";

export class Cluster implements Topology {
  readonly suspects: Set<number>;
  readonly blobs: BlobSource;
  readonly hasReplicas = true;
  readonly #store: Store;
  readonly #options: ClusterOptions;
  readonly #joiner: Joiner;

  private constructor(store: Store, options: ClusterOptions, joiner: Joiner) {
    this.#store = store;
    this.#options = options;
    this.#joiner = joiner;
    this.suspects = joiner.suspects;
    const ready = (): Member | Promise<Member> => (options.isServing && this.#joiner.member) || this.#serving();
    this.blobs = {
      readers: joiner.readers,
      hasSites: () => options.isServing && !joiner.isStopping && Boolean(this.standing()?.hasSites),
      learnTime: async () => (await ready()).learnTime(),
      isBeingRead: async (upload) => (await ready()).coordinator.isBeingRead(upload),
      read: async (address, span) => (await ready()).coordinator.read(address, span),
      write: async (writes, condition) => (await ready()).coordinator.write(writes, condition),
      readEverywhere: async (address) => (await ready()).coordinator.readEverywhere(address),
      amend: async (...words) => (await ready()).coordinator.amend(...words),
      async *list(...words) {
        yield* (await ready()).coordinator.list(...words);
      },
    };
  }

  /** `record` is the store's saved membership, if it has been a member before. */
  static async open(store: Store, record: MemberRecord | undefined, options: ClusterOptions): Promise<Cluster> {
    const joiner = new Joiner(store, options);
    if (record) await joiner.resume(record);
    return new Cluster(store, options, joiner);
  }

  /** Throws if the others show that this host has been set up wrongly. */
  async start(loops: Loops, repairRate: number | undefined, report: () => Promise<HostReport>): Promise<void> {
    const joiner = this.#joiner;
    joiner.start(loops, report);
    startMemberLoops(this.#store, joiner, loops, repairRate);
    // A member serves with its saved map, and does not wait for the directory.
    if (joiner.directorySync && joiner.member) return;
    const { isOutsider, refusals } = await joiner.introduce();
    if (isOutsider)
      throw new RefusedError(`This host cannot join its peers, and has changed no data. ${refusals.join(" ")}`);
  }

  whyNotServing(): string | undefined {
    return whyNotServing(this.#joiner.member);
  }

  standing(): Standing | undefined {
    return this.#joiner.member?.standing();
  }

  watchStanding(onChange: () => void): void {
    this.#joiner.onStanding = onChange;
  }

  get memberBytes(): MemberBytes {
    return this.#joiner.memberBytes;
  }

  siteBytes(): SiteBytes[] {
    const membership = this.#joiner.member?.membership;
    return membership ? this.memberBytes.bySite(sitesOf(membership.map), membership.self) : [];
  }

  get formatReached(): number {
    return this.#joiner.member?.membership.releases.formatReached ?? 1;
  }

  farBytesOf(group: number): number | undefined {
    const summaries = this.standing()?.hasSites ? (this.#joiner.member?.antiEntropy.summaries ?? []) : [];
    const sizes = summaries
      .flatMap((own) => own?.get(group) ?? [])
      .map(({ bytes = Number.POSITIVE_INFINITY, warmBytes = 0 }) => bytes + warmBytes);
    return sizes.length > 0 ? Math.max(...sizes) : undefined;
  }

  get format(): number {
    return this.#joiner.member?.membership.releases.format ?? 1;
  }

  async upgrade(isDry: boolean): Promise<UpgradedHost[]> {
    return upgradeMembers(await this.#serving(), isDry);
  }

  holdersOf(group: number): string[] | undefined {
    const member = this.#joiner.member;
    return member?.membership.replicas[group].map((index) => member.members[index].url);
  }

  leads(group: number): boolean {
    return this.#joiner.member?.leads(group) ?? false;
  }

  async merge(
    group: number,
    { isUnattended, ...order }: MergeOrder,
    control: JobControl,
  ): Promise<MergedGroup | undefined> {
    const member = await this.#serving();
    // The followers of a background merge notice it by themselves.
    return isUnattended
      ? leadMerge(member, group, { ...control, ...order })
      : mergeAnywhere(member, group, { ...control, ...order }, true);
  }

  /**
   * Runs on the group's leader, so that two hosts do not repair at once. A stopped host runs it itself, since the leader could
   * not reach its shards.
   */
  async repairShards(group: number, order: ShardOrder, control: JobControl): Promise<RepairOutcome[]> {
    const member = await this.#joiner.joined();
    const leader = this.#options.isServing ? member.leaderOf(group) : undefined;
    if (leader === undefined || member.leads(group))
      return member.membership.holds(group) ? repairShards(this.#store, group, order, control) : [];
    return (
      (await runJobOn(member, leader, { kind: "shards", group, order, rate: control.bytesPerSecond }, control.signal))
        .repairs ?? []
    );
  }

  async replicas(from?: string): Promise<Replicas> {
    const { url, isServing } = this.#options;
    const { peers } = this.#joiner.hello();
    if (from !== undefined && (!peers.includes(from) || from === url)) {
      throw new InputError(
        `--from must be another member of the cluster: ${peers.filter((peer) => peer !== url).join(" or ")}.`,
      );
    }
    const member = await this.#joiner.joined();
    if (!isServing) {
      const { refusals } = await introduce(
        this.#joiner.hello(),
        this.#joiner.strangers.filter((other) => other.url === (from ?? other.url)),
        () => "",
      );
      if (refusals.length > 0) throw new RefusedError(refusals.join(" "));
    }
    return member.replicas(from, isServing);
  }

  async usage(query: UsageQuery): Promise<UsageReport> {
    const { member } = this.#joiner;
    return member && this.#options.isServing
      ? usageOfCluster(member, query)
      : { buckets: [], isComplete: false, hasMore: false };
  }

  status(): Promise<ClusterStatus> {
    return statusOf(this.#joiner, this.#options);
  }

  answer(message: Buffer): Promise<Buffer> {
    return dispatch(this.#joiner, this.#options.url, message);
  }

  cancel(): void {
    this.#joiner.cancel();
  }

  close(): Promise<void> {
    return this.#joiner.close();
  }

  async #serving(): Promise<Member> {
    if (this.#options.isServing) return this.#joiner.joined();
    throw new RefusedError(
      "This store is a member of a cluster, where only a majority may write or merge. Start the host, and use --server.",
    );
  }
}
