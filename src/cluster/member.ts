/**
 * A host that has joined its cluster. This file wires its parts together: the coordinator for clients' requests, the replica
 * that answers coordinators, and the jobs that catch up and move groups. It also maps the calls of `wire/calls.ts` to the
 * parts that answer them.
 */

import { expand } from "../../engine/needle/compression.ts";
import { acceptNeedle } from "../../engine/needle/needle.ts";
import { ZERO_STAMP } from "../../engine/needle/stamp.ts";
import type { Store } from "../../engine/store.ts";
import type { Peer, Replicas } from "../../recovery/peers/peer.ts";
import type { EncodedWrite } from "../blobs/service/blob-source.ts";
import type { Readers } from "../blobs/service/readers.ts";
import type { HostReport } from "../health/host-report.ts";
import { AntiEntropy } from "./catch-up/anti-entropy.ts";
import { Handover } from "./catch-up/handover.ts";
import { Refill } from "./catch-up/refill.ts";
import { checkHealth } from "./directory/self-check.ts";
import { sitesOf } from "./map/cluster-map.ts";
import type { ClusterTime } from "./membership/cluster-time.ts";
import type { Membership } from "./membership/membership.ts";
import { type Standing, standingOf } from "./membership/standing.ts";
import { follow, mergeAnywhere, runJob } from "./merges/choose-leader.ts";
import { MissedWrites } from "./node/missed-writes.ts";
import { distanceMsOf, isStalled, type Node, otherReplicas } from "./node/node.ts";
import { noMajority } from "./node/poll.ts";
import { Jobs } from "./node/remote-jobs.ts";
import { Coordinator } from "./quorum/coordinator.ts";
import { QuickReads } from "./quorum/quick-reads.ts";
import { MOST_LISTED_NEEDLES } from "./quorum/quorum-list.ts";
import { Ballots } from "./replica/ballots.ts";
import { quickHandlersOf, quickReplicaOf } from "./replica/quick-replica.ts";
import { Replica } from "./replica/replica.ts";
import { areLasting, holdersOf, isSettled } from "./replica/warm-replica.ts";
import { withdraw } from "./replica/withdraw.ts";
import { usageOfMember } from "./status/cluster-usage.ts";
import { reportOf } from "./status/report.ts";
import type { Callee, Handlers, QuickCalls, SourceCalls, View } from "./wire/calls.ts";
import { allowanceMsFor } from "./wire/distance.ts";
import type { Link } from "./wire/link.ts";
import type { MemberBytes } from "./wire/member-bytes.ts";
import { Once } from "./wire/once.ts";
import type { Remote } from "./wire/remote.ts";
import { checkedGroup, peerOf } from "./wire/source-calls.ts";

const REFRESH_WAIT_MS = 250;
const MOST_CONDITIONAL_WRITES = 4096;

export interface MemberParts {
  store: Store;
  membership: Membership;
  time: ClusterTime;
  remoteOf(member: number): Remote;
  source: Handlers<keyof SourceCalls>;
  suspects: Set<number>;
  readers: Readers;
  stopping: AbortSignal;
  life: number;
  readQuorum: number;
  link: Link;
  memberBytes: MemberBytes;
  onStanding(): void;
  /** Returns the host's own health, or undefined until the host is serving. */
  hostReport(): Promise<HostReport | undefined>;
}

export class Member implements Node {
  readonly store: Store;
  readonly membership: Membership;
  readonly time: ClusterTime;
  readonly members: Callee[] = [];
  /** The connection to each member, by its place in the map. This host's own entry is undefined. */
  readonly remotes: (Remote | undefined)[] = [];
  readonly missed: MissedWrites;
  readonly handover: Handover;
  readonly suspects: Set<number>;
  readonly stopping: AbortSignal;
  readonly replica: Replica;
  readonly coordinator: Coordinator;
  readonly antiEntropy: AntiEntropy;
  readonly handlers: Handlers;
  readonly quickHandlers: Handlers<keyof QuickCalls>;
  /** See `QuickReplica.standing`. */
  readonly standing: () => Standing | undefined;

  readonly #refill: Refill;
  readonly #jobs: Jobs;
  readonly #conditionalWrites = new Once<View | null>(MOST_CONDITIONAL_WRITES, MOST_CONDITIONAL_WRITES);
  readonly #life: number;
  #requests = 0;
  #probes = 0;
  /** Whether every member has been asked for its clock at least once. */
  #hasAskedTime = false;

  constructor(parts: MemberParts) {
    const { store, membership, remoteOf, source, suspects, stopping, life, readQuorum } = parts;
    this.time = parts.time;
    this.store = store;
    this.membership = membership;
    this.suspects = suspects;
    this.stopping = stopping;

    this.#life = life;
    this.missed = new MissedWrites(store.clock, life);
    const ballots = new Ballots(membership);
    this.replica = new Replica(this, ballots);
    this.#refill = new Refill(this, ballots);
    this.handover = new Handover(this);
    let standing: Standing | undefined;
    this.standing = () => (standing ??= standingOf(membership, readQuorum, (member) => distanceMsOf(this, member)));
    membership.onStanding = () => {
      standing = undefined;
      parts.onStanding();
    };
    const quickReplica = quickReplicaOf(store, this.replica, this.standing);
    this.quickHandlers = quickHandlersOf(quickReplica, (id) => store.locate(id));
    this.coordinator = new Coordinator(
      this,
      this.replica,
      new QuickReads(quickReplica, parts.link, store.clock, parts.memberBytes),
      readQuorum,
    );
    this.antiEntropy = new AntiEntropy(this, this.#refill);
    this.#jobs = new Jobs(store.clock, (job) => runJob(this, job));
    this.handlers = { ...source, ...this.quickHandlers, ...this.#memberHandlers(parts) };
    const self: Callee = {
      url: membership.url,
      call: async (method, args) => (await this.handlers[method](args as never)) as never,
    };
    // Closing a remote fails the calls that were made to another address, or under a branch of the map that has been left.
    membership.onMap = (isOtherBranch) => {
      const { members } = membership.map;
      for (const remote of this.remotes.splice(members.length)) remote?.close();
      this.members.splice(members.length);
      for (const [at, { url }] of members.entries()) {
        if (!isOtherBranch && (this.members[at] === self || this.members[at]?.url === url)) continue;
        this.remotes[at]?.close();
        this.remotes[at] = at === membership.self ? undefined : remoteOf(at);
        this.members[at] = this.remotes[at] ?? self;
      }
      const sites = sitesOf(membership.map);
      for (const [at, remote] of this.remotes.entries()) {
        if (!remote) continue;
        remote.meter = parts.memberBytes.meterOf(at);
        remote.isFar = sites[at] !== sites[membership.self];
        remote.onDistance = membership.onStanding;
      }
    };
    membership.onMap(false);
    store.warm.map.holders = holdersOf(this);
  }

  settled(group: number): Promise<void> {
    return this.handover.settled(group);
  }

  isUp(member: number): boolean {
    return !this.remotes[member]?.problem;
  }

  stalledMsOf(member: number): number {
    return this.remotes[member]?.stalledMs ?? this.store.watch.waitedMs;
  }

  async refresh(): Promise<void> {
    const pings = this.membership.inUse.flatMap((member) =>
      this.remotes[member]?.problem ? [this.remotes[member].ping()] : [],
    );
    const farthestMs = Math.max(...this.membership.inUse.map((member) => distanceMsOf(this, member)));
    await Promise.race([Promise.all(pings), this.store.clock.sleep(REFRESH_WAIT_MS + allowanceMsFor(farthestMs))]);
  }

  learnTime(): Promise<void> | undefined {
    return this.time.isAgreed || (this.#hasAskedTime && this.time.hasWitness) ? undefined : this.#compareClocks();
  }

  newRequestId(): string {
    return `${this.membership.self}.${this.#life}.${this.#requests++}`;
  }

  /**
   * Whether this host is the first replica that is up, filled and not stalled, and so runs the group's background merges. It
   * does no harm if two hosts believe this at once.
   */
  leads(group: number): boolean {
    return this.leaderOf(group) === this.membership.self;
  }

  leaderOf(group: number): number | undefined {
    const { replicas, self } = this.membership;
    const isFit = (member: number): boolean =>
      member === self
        ? this.membership.isFilled(group)
        : this.isUp(member) && this.antiEntropy.summaries[member]?.get(group)?.isFilled !== false;
    return replicas[group].find((member) => isFit(member) && !isStalled(this, member));
  }

  /** `from` limits the peers to that host. A stopped host cannot be a merge's leader, since its followers could not call it. */
  replicas(from: string | undefined, isServing: boolean): Replicas {
    const peersOf = (group: number): Peer[] =>
      otherReplicas(this, group)
        .map((member) => peerOf(this.members[member]))
        .filter(({ name }) => name === (from ?? name));
    return {
      peersOf,
      cluster: {
        holds: (group) => this.membership.holds(group),
        isFilled: (group) => this.membership.isFilled(group),
        noteUnfilled: (group) => this.membership.noteUnfilled(group),
        refill: async (group, transfer) => {
          await this.#refill.begin();
          await this.#refill.run(group, transfer);
        },
        areLasting: (group, writes) => areLasting(this, group, writes),
        isSettled: (group, cut) => isSettled(this, group, cut),
        withdraw: (group, damaged) => withdraw(this, group, damaged),
        mergeAnew: async (group, { mayLead, dropsLosses }, transfer) => {
          await mergeAnywhere(this, group, { ...transfer.control, isForced: true, dropsLosses }, mayLead && isServing);
          await follow(this, group, transfer);
        },
      },
    };
  }

  async close(): Promise<void> {
    await this.#jobs.settled();
    await this.#conditionalWrites.settled();
    if (this.store.access === "read") return;
    if (!this.store.needsIndexRebuild) this.membership.checkMarks();
    await this.membership.saveIfChanged();
  }

  /**
   * Reads the other members' clocks before any stamp is taken, since one stamp from a clock that is years ahead would push all
   * later stamps of the cluster ahead too.
   */
  async #compareClocks(): Promise<void> {
    const others = this.membership.inUse.filter((member) => member !== this.membership.self);
    await new Promise<void>((resolve) => {
      const pings = others.map((member) => this.remotes[member]?.ping().then(() => this.time.isAgreed && resolve()));
      void Promise.all(pings).then(() => resolve());
    });
    const failures = others.flatMap((member) => {
      const value = this.remotes[member]?.problem;
      return value ? [{ member, value }] : [];
    });
    if (!this.time.hasWitness) throw noMajority(this, others, [], failures);
    this.#hasAskedTime = true;
  }

  #needlesOf(blobs: readonly Uint8Array[]): EncodedWrite[] {
    const bufferOf = ({ buffer, byteOffset, length }: Uint8Array): Buffer => Buffer.from(buffer, byteOffset, length);
    return Array.from({ length: blobs.length / 2 }, (_, at) => {
      const { summary, parts, needleBytes } = acceptNeedle(bufferOf(blobs[2 * at]), bufferOf(blobs[2 * at + 1]));
      return { address: this.store.locate(summary.id), summary, parts, needleBytes };
    });
  }

  #memberHandlers({ readers, hostReport }: MemberParts): Omit<Handlers, keyof SourceCalls | keyof QuickCalls> {
    const { store, membership, replica } = this;
    return {
      ping: () => ({}),
      upgrade: () => store.upgrade().then(() => ({})),
      health: () => checkHealth(this, this.#probes++),
      arrivals: () => ({ ready: this.handover.ready() }),
      isReading: ({ upload }) => ({ isReading: readers.has(upload) }),
      summaries: async ({ asker, settled, wantsReport }) => {
        const host = wantsReport ? await hostReport() : undefined;
        const report = host && reportOf(this, host);
        // A report leaves out the groups whose index is being rebuilt, instead of failing, so that it can still say what is
        // wrong.
        const isKnown = (group: number): boolean => !report || !store.drives.homeOf(group).needsIndexRebuild;
        const groups = membership.held.filter(isKnown).map((group) => replica.summary(group));
        if (asker === null) return { groups, missed: [], report };
        if (settled) this.missed.settle(asker, settled);
        const { groups: missed, ...listed } = this.missed.listFor(asker);
        if (settled === undefined) this.missed.forget(asker);
        return { groups, missed, listed };
      },
      usage: (args) => usageOfMember(this, args),
      probe: async (args) => ({ asOf: await replica.probe(store.locate(args.id), args.epoch, args) }),
      read: async ({ id, span, nowMs, asStored }) => {
        const { asOf, found: stored } = await replica.read(store.locate(id), span, nowMs);
        const found = stored && !asStored ? expand(stored, span) : stored;
        return {
          asOf,
          head: found?.head ?? null,
          bodyStartBytes: found?.bodyStartBytes ?? 0,
          isHot: found?.isHot,
          blobs: found ? [found.body] : [],
        };
      },
      list: ({ startId, endId, limit, epoch, ...terms }) =>
        replica.list({ startId, endId }, Math.min(limit, MOST_LISTED_NEEDLES), epoch, terms),
      write: (args) => replica.write(this.#needlesOf(args.blobs), args),
      writeIf: async ({ request, asOf, blobs }) => ({
        instead: await this.#conditionalWrites.run(request, () =>
          this.coordinator.conditional.lead(this.#needlesOf(blobs)[0], asOf),
        ),
      }),
      fence: async ({ group, cut }) => {
        // With no cut there is no promise to save, only writes to wait for.
        await (cut === ZERO_STAMP ? store : membership).fence(checkedGroup(store, group), cut);
        await membership.saveMap();
        return { ...replica.summary(group), ballotCeiling: membership.ballotCeiling };
      },
      job: ({ request, job }) => this.#jobs.answer(request, job),
      destroyKeys: ({ writes }) =>
        store.warm
          .destroyKeysBeneath(writes.map(([id, stamp]) => ({ address: store.locate(id), stamp })))
          .then(() => ({})),
      holdsHot: async ({ writes, epoch }) => ({ held: await replica.holdsHot(writes, epoch) }),
      writeShard: ({ file, offsetBytes, blobs }) =>
        store.warm.shards.write(file, offsetBytes, blobs[0]).then(() => ({})),
      commitShard: async ({ file }) => ({ isDone: await store.warm.shards.commit(file) }),
      keepShard: async ({ file }) => ({ isKept: await store.warm.shards.keep(file) }),
      dropShard: ({ file, tag }) => store.warm.shards.drop(file, tag).then(() => ({})),
    };
  }
}
