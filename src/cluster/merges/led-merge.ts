/**
 * The leader's side of a merge in a cluster. The leader adopts the newest version, fences a majority at a new cut, and gathers
 * the fenced followers' hot needles. Every acknowledged write up to the cut is on at least one replica of that majority, so
 * the new version misses none. The followers then pull the leader's hot needles, and the leader builds the version for them to
 * adopt. Two leaders at once do no harm, because the version with the higher cut wins.
 */

import type { JobControl } from "../../../engine/concurrency/pace.ts";
import { unless } from "../../../engine/concurrency/patience.ts";
import { HUNG_MS, STALLED_MS } from "../../../engine/drives/disk-watch.ts";
import {
  BusyError,
  CoolingError,
  DamageError,
  keepFailure,
  StoreError,
  UnreachableError,
} from "../../../engine/errors.ts";
import { FILENAMES } from "../../../engine/file-names.ts";
import { type MergeOptions, mergeGroup, withMergeClaim } from "../../../engine/merge/merge.ts";
import { hasAnythingToMerge, lacksUsage } from "../../../engine/merge/policy.ts";
import { areOfOneNode, higher, type Stamp } from "../../../engine/needle/stamp.ts";
import type { VersionFacts } from "../../../engine/version/attributes.ts";
import { isVersionLost } from "../../../engine/version/group.ts";
import { runsOf } from "../../../engine/version/run-list.ts";
import { type CoolingOrder, planCooling } from "../../../engine/warm/cooling/policy.ts";
import { adoptNewest, type Heard, survey, versionAmong } from "../../../recovery/catch-up.ts";
import { checkVersionFiles } from "../../../recovery/check/check-version.ts";
import { findCopies, pullHot } from "../../../recovery/fetch/fetch-needles.ts";
import { type MergedGroup, mergedGroupOf } from "../../../recovery/peers/merged-group.ts";
import type { Transfer } from "../../../recovery/peers/peer.ts";
import { startTransfer } from "../../../recovery/peers/transfer.ts";
import type { ReplicaSets } from "../map/cluster-map.ts";
import { isStalled, type Node, otherReplicas, peersOf, stallOf } from "../node/node.ts";
import { type Answer, NoMajorityError, noMajority } from "../node/poll.ts";
import { runJobOn } from "../node/remote-jobs.ts";
import { peerOf } from "../wire/source-calls.ts";

/** Another leader's version can turn up at any step, and then the merge starts over from it. */
const ATTEMPTS = 8;
const PAUSE_MS = 10;
const STALL_CHECK_MS = 500;

export interface LeadOptions extends JobControl {
  /** Merges even if no replica has anything new. */
  isForced: boolean;
  dropsLosses?: boolean;
  keepsRuns?: boolean;
  mostRewrittenBytes?: number;
  cooling?: CoolingOrder;
}

/** Runs one merge of the group with this host as its leader. Returns undefined if there was nothing to merge. */
export async function leadMerge(node: Node, group: number, options: LeadOptions): Promise<MergedGroup | undefined> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await new LedMerge(node, group, options).run();
    } catch (error) {
      if (error instanceof DamageError) node.suspects.add(group);
      if (!(error instanceof BusyError) || attempt === ATTEMPTS) throw error;
      // Each member pauses for a different time, or two leaders could keep overtaking each other.
      await node.store.clock.sleep(PAUSE_MS * attempt * (1 + (node.membership.self % 8)));
      await node.refresh();
    }
  }
}

/** Has the other replicas adopt this host's version. A replica that is unreachable or stalled adopts it when it is back. */
export async function awaitFollowers(
  node: Node,
  group: number,
  { bytesPerSecond: rate, signal }: JobControl,
): Promise<void> {
  const job = { kind: "follow", group, from: node.membership.self, rate } as const;
  const others = followersOf(node, group);
  const outcomes = await Promise.all(
    others.map((member) => runJobOn(node, member, job, signal, STALLED_MS).catch(keepFailure)),
  );
  for (const [at, outcome] of outcomes.entries()) {
    if (!(outcome instanceof StoreError) || outcome instanceof UnreachableError) continue;
    throw new StoreError(`${node.members[others[at]].url} could not take the new version: ${outcome.message}`);
  }
}

/** A member that the operator has made read-only, or whose disk is stalled, is left out, unless the merge cannot do without it. */
function followersOf(node: Node, group: number): number[] {
  const { replicaSets, self } = node.membership;
  const others = otherReplicas(node, group);
  const willing = others.filter(
    (member) => replicaSets.map.members[member].role !== "read-only" && !isStalled(node, member),
  );
  return replicaSets.isQuorum(group, (member) => member === self || (willing.includes(member) && node.isUp(member)))
    ? willing
    : others;
}

class LedMerge {
  readonly #node: Node;
  readonly #group: number;
  readonly #options: LeadOptions;
  readonly #transfer: Transfer;
  readonly #failures: Answer<StoreError>[] = [];
  /** The other replicas that have done every step so far. */
  #followers: number[];
  readonly #replicaSets: ReplicaSets;
  #hotNeedles = 0;
  #cut?: Stamp;

  constructor(node: Node, group: number, options: LeadOptions) {
    this.#node = node;
    this.#group = group;
    this.#options = options;
    this.#transfer = startTransfer(node.store.clock, { ...options, onBytes: undefined });
    this.#replicaSets = node.membership.replicaSets;
    this.#followers = followersOf(node, group);
  }

  async run(): Promise<MergedGroup | undefined> {
    const { store } = this.#node;
    const group = this.#group;
    const { dropsLosses = false } = this.#options;
    await this.#node.learnTime();
    const peers = peersOf(this.#node, group);
    const { heard } = await survey(peers, group);
    // If the newest version cannot be had, its holder is left out below, and the other two may still be a majority.
    await adoptNewest(store, heard, this.#transfer).catch(keepFailure);
    if (!this.#isWorthIt(heard)) return undefined;
    if (isVersionLost(store.stateOf(group)) && versionAmong(heard)) {
      throw new DamageError(`This host has lost its version of group ${group}, so another must lead.`);
    }
    // This makes the cut cover all that has been acknowledged, whatever this host's clock says.
    for (const { summary } of heard) store.stamps.observe(summary.highest);

    const options: MergeOptions = {
      ...this.#options,
      onLoss: dropsLosses ? "drop" : "refuse",
      countsUsage: this.#node.membership.releases.format >= 2,
      fence: async () => {
        const before = [store.fenceOf(group), ...heard.map(({ summary }) => summary.fence)].reduce(higher);
        const cut = await this.#fenceAndGather();
        // Another replica may be in the middle of a full merge, which this one will replace. Then it must free as much.
        if (before > store.stateOf(group).cut && !areOfOneNode(before, cut)) options.keepsRuns = false;
        return cut;
      },
      afterListing: () => this.#catchUpFollowers(),
      findCopies: (losses) => findCopies(store, peers, losses, this.#transfer, dropsLosses),
      approve: (_, { facts }) => this.#checkNoNameIsLost(facts),
    };
    const result = await withMergeClaim(store, group, options, () => mergeGroup(store, group, options)).catch(
      (error) => {
        // A leader whose higher cut has won drops this merge's shards, because no version can point to them any more.
        const isOvertaken = this.#cut !== undefined && store.fenceOf(group) > this.#cut;
        throw error instanceof CoolingError && isOvertaken
          ? new BusyError("Other merges keep overtaking the cooling.")
          : error;
      },
    );
    return mergedGroupOf(result, this.#hotNeedles);
  }

  #isWorthIt(heard: readonly Heard[]): boolean {
    const { store } = this.#node;
    const { version, cut, onDisk, damage } = store.stateOf(this.#group);
    if (heard.some(({ summary }) => summary.highest > cut)) return true;
    const { isForced, cooling } = this.#options;
    if (isForced && (onDisk || store.fenceOf(this.#group) > cut)) return true;
    if (cooling && planCooling(store, this.#group, cooling)) return true;
    if (lacksUsage(version, this.#node.membership.releases.format)) return true;
    return damage !== undefined || hasAnythingToMerge(store.tallyOf(this.#group), version, store.time.reachedMs());
  }

  /** Picks the cut, fences a majority, and pulls their hot needles, which include every acknowledged write up to the cut. */
  async #fenceAndGather(): Promise<Stamp> {
    const { store, membership, members } = this.#node;
    const group = this.#group;
    const cut = store.stamps.next();
    this.#cut = cut;
    // This host is fenced first, so that a follower that loses its disk gets the fence back from here when it refills.
    await membership.fence(group, cut);
    await this.#withFollowers(async (member) => {
      const { isFilled, highest } = await members[member].call("fence", { group, cut });
      store.stamps.observe(highest);
      if (!isFilled) throw new BusyError(`${members[member].url} is being refilled.`);
    });
    for (const member of this.#followers) {
      await pullHot(store, group, peerOf(members[member]), this.#transfer, "lead").catch((error) =>
        this.#leaveOut(member, error),
      );
    }
    this.#checkMajority();
    this.#hotNeedles = store.tallyOf(group).entries;
    return cut;
  }

  /**
   * Has the followers pull this host's hot needles, from which they will build the version. Safety needs this too: a needle
   * above the cut keeps its blob's earlier needle out of the version, so it must be on a majority before the version is used.
   */
  #catchUpFollowers(): Promise<void> {
    const { bytesPerSecond: rate, signal } = this.#options;
    const job = { kind: "pull", group: this.#group, from: this.#node.membership.self, rate } as const;
    return this.#withFollowers((member) => runJobOn(this.#node, member, job, signal));
  }

  /**
   * Refuses a version that may have lost a name. A needle with no name cannot be fetched, so the followers would lose their
   * valid copies of it by adopting the version.
   */
  async #checkNoNameIsLost({ unnamedNeedles }: VersionFacts): Promise<void> {
    if (unnamedNeedles === 0) return;
    const { store } = this.#node;
    const { state, versionDir: dir } = store.groups[this.#group];
    if (dir && state.version && unnamedNeedles <= state.version.facts.unnamedNeedles) {
      // The count is no proof, because an older needle with no name may have gone. But valid lists have kept all their names.
      const only = runsOf(state.version.facts).map(({ prefix }) => prefix + FILENAMES);
      const { faults } = await store.runTask(checkVersionFiles, { dir, only }, { signal: this.#options.signal });
      if (faults.length === 0) return;
    }
    throw new DamageError(`This host's copy of group ${this.#group} must be repaired before it can lead a merge.`);
  }

  async #withFollowers(step: (member: number) => Promise<unknown>): Promise<void> {
    const node = this.#node;
    const isSpare = (member: number): boolean =>
      this.#replicaSets.isQuorum(
        this.#group,
        (other) =>
          other === node.membership.self ||
          (other !== member && this.#followers.includes(other) && !isStalled(node, other)),
      );
    const take = (member: number): Promise<unknown> =>
      unless(
        node.store.clock,
        STALL_CHECK_MS,
        () => stallOf(node, member, isSpare(member) ? STALLED_MS : HUNG_MS),
        step(member),
      ).catch((error) => this.#leaveOut(member, error));
    await Promise.all(this.#followers.map(take));
    this.#checkMajority();
  }

  #leaveOut(member: number, error: unknown): void {
    this.#failures.push({ member, value: keepFailure(error) });
    this.#followers = this.#followers.filter((follower) => follower !== member);
  }

  #checkMajority(): void {
    const { membership, members } = this.#node;
    if (!membership.isFilled(this.#group))
      throw new NoMajorityError(`${members[membership.self].url} is being refilled, and cannot lead.`);
    // The followers' answers would have brought a newer map along.
    membership.checkEpoch(this.#group, this.#replicaSets.map.epoch);
    if (
      this.#replicaSets.isQuorum(
        this.#group,
        (member) => member === membership.self || this.#followers.includes(member),
      )
    )
      return;
    throw noMajority(this.#node, otherReplicas(this.#node, this.#group), this.#followers, this.#failures);
  }
}
