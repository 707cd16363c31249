/**
 * Refills a group for which this host does not count, because it may have lost data, has a new address, or is new to the
 * group. Haystack calls this a bulk sync. A write that this host once acknowledged is on at least one other replica, but
 * nothing tells which, so the group is refilled from all of them. A group that is moving here needs only a majority of its old
 * replicas. The host also takes over the others' fences and ballot ceilings before it counts again, since it may have lost its
 * own.
 */

import { createPace } from "../../../engine/concurrency/pace.ts";
import { restartGroup } from "../../../engine/drives/move-group.ts";
import { BusyError, keepFailure, StoreError } from "../../../engine/errors.ts";
import { compact } from "../../../engine/hot/compaction.ts";
import { higher, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import { catchUp, survey } from "../../../recovery/catch-up.ts";
import type { Transfer } from "../../../recovery/peers/peer.ts";
import { MAJORITY } from "../map/cluster-map.ts";
import { isStalled, type Node, otherReplicas, peersOf } from "../node/node.ts";
import { runJobOn } from "../node/remote-jobs.ts";
import type { Ballots } from "../replica/ballots.ts";
import { peerOf } from "../wire/source-calls.ts";

export class Refill {
  readonly #node: Node;
  readonly #ballots: Ballots;
  /** Refilled groups whose lane still has a gap. The gap is removed once the lane's other groups are refilled too. */
  readonly #pastGap = new Set<number>();

  constructor(node: Node, ballots: Ballots) {
    this.#node = node;
    this.#ballots = ballots;
  }

  isDue(group: number): boolean {
    return !this.#node.membership.isFilled(group) && (!this.#pastGap.has(group) || this.#node.store.isDown(group));
  }

  /** Whether the group is moving to this host. A majority of its old replicas then has all that was acknowledged. */
  isArriving(group: number): boolean {
    const { replicaSets, self } = this.#node.membership;
    return replicaSets.moves.get(group)?.to === self;
  }

  /** Invalidates this host's earlier answers. Call it once before a batch of `run`s, after the other members have been heard. */
  begin(): Promise<void> {
    return this.#node.membership.raiseIncarnation();
  }

  async run(group: number, transfer: Transfer): Promise<void> {
    const node = this.#node;
    const { membership } = node;
    await node.settled(group);
    const isArriving = this.isArriving(group);
    if (node.store.isDown(group)) await (isArriving ? restartGroup(node.store, group) : this.#rehome(group, transfer));
    const { epoch } = membership.map;
    const hasLost = membership.mayHaveLost(group);
    // The empty fence tells the other replicas of the new incarnation or epoch, and waits for the writes that they accepted
    // before. An arriving group needs only a majority, so it skips a replica whose disk hangs.
    const others = otherReplicas(node, group).filter((member) => !isArriving || !isStalled(node, member));
    const answers = await Promise.all(
      others.map((member) => node.members[member].call("fence", { group, cut: ZERO_STAMP }).catch(keepFailure)),
    );
    const heard = answers.flatMap((summary, at) =>
      summary instanceof StoreError || (isArriving && !summary.isFilled)
        ? []
        : [{ summary, peer: peerOf(node.members[others[at]]) }],
    );
    if (heard.length < (isArriving ? MAJORITY : others.length) || isArriving !== this.isArriving(group))
      throw (
        answers.find((answer) => answer instanceof StoreError) ??
        new BusyError(`Group ${group} has no majority to be filled from.`)
      );
    const fence = heard.reduce((highest, { summary }) => higher(highest, summary.fence), ZERO_STAMP);
    // An arriving group accepts no damaged data, since the copy that it replaces is about to be deleted. So it uses only
    // undamaged replicas if they are a majority. The damaged replica may not be repairable until this host has a vote.
    const valid = heard.filter(({ summary }) => !summary.isDamaged);
    await catchUp(
      node.store,
      group,
      (isArriving && valid.length >= MAJORITY ? valid : heard).map(({ peer }) => peer),
      transfer,
      isArriving ? "lead" : hasLost ? "refill" : "catch up",
    ).catch((error) => {
      // A store that only has a new address has lost nothing, so it may go on. Repairing another replica may need its vote.
      if (hasLost || isArriving || error instanceof BusyError || !(error instanceof StoreError)) throw error;
    });
    await this.#ballots.inherit(heard.map(({ summary }) => summary.ballotCeiling ?? ZERO_STAMP).reduce(higher));
    if (!hasLost && membership.mayHaveLost(group))
      throw new BusyError(`Group ${group} has turned out to need a whole refill.`);
    await membership.noteFilled(group, fence, epoch);
    if (!node.store.isDown(group) && node.store.hasGap(group)) this.#pastGap.add(group);
    await this.closeGaps();
  }

  /** Compacts away the gaps of each lane whose groups are all refilled, since what the gaps held has then been fetched again. */
  async closeGaps(): Promise<void> {
    const { store, membership, stopping } = this.#node;
    for (const { drive, lane, groups } of this.#pastGap.size > 0 ? store.lanesOf(membership.held) : []) {
      if (!groups.every((group) => this.#pastGap.has(group))) continue;
      await store.upkeep.run(() => {
        const volumes = drive.hot.volumes.all().filter(({ state }) => state.lane === lane && state.gaps.length > 0);
        return compact(drive.hot, volumes, createPace(store.clock, { signal: stopping }));
      });
      for (const group of groups) this.#pastGap.delete(group);
    }
  }

  /**
   * Starts a group over on another disk, because its own has failed. The failed disk may come back, and may hold the second
   * copy of a write. So it is given up only once both other replicas are filled and undamaged, and each has fetched all that
   * the other has.
   */
  async #rehome(group: number, { control: { bytesPerSecond: rate, signal } }: Transfer): Promise<void> {
    const { store, membership } = this.#node;
    const { heard, failures } = await survey(peersOf(this.#node, group), group);
    if (failures.length > 0 || heard.some(({ summary }) => !summary.isFilled || summary.isDamaged))
      throw new BusyError(`Group ${group} waits for its disk, or for its other replicas to be whole.`);
    const others = otherReplicas(this.#node, group);
    for (const kind of ["follow", "pull"] as const)
      for (const member of others)
        for (const from of others.filter((other) => other !== member))
          await runJobOn(this.#node, member, { kind, group, from, rate }, signal);
    await membership.noteUnfilled(group);
    await restartGroup(store, group);
  }
}
