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

/**
 * Haystack's bulk sync. A write that this host once acknowledged is on at least one other replica, and nothing tells
 * which, so a group is refilled from all of them.
 */
export class Refill {
  readonly #node: Node;
  readonly #ballots: Ballots;
  /** Groups that are refilled, and wait for the others of their lane before its gaps can go. */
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

  /** Comes before any number of `run`s, once the other members have been heard. */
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
    // This tells them of the new incarnation or epoch, and lets the writes finish that they took before they knew of it.
    // An arrival needs only a majority, and a replica whose disk hangs would hold it up.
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
    // An arrival takes nothing damaged, since the copy that it replaces is about to go. Any majority will do for it, and one
    // replica's damaged version may be replaceable only once it has a vote.
    const valid = heard.filter(({ summary }) => !summary.isDamaged);
    await catchUp(
      node.store,
      group,
      (isArriving && valid.length >= MAJORITY ? valid : heard).map(({ peer }) => peer),
      transfer,
      isArriving ? "lead" : hasLost ? "refill" : "catch up",
    ).catch((error) => {
      // A store that has only moved has all that it had. The repair of another replica's damage may need its vote.
      if (hasLost || isArriving || error instanceof BusyError || !(error instanceof StoreError)) throw error;
    });
    await this.#ballots.inherit(heard.map(({ summary }) => summary.ballotCeiling ?? ZERO_STAMP).reduce(higher));
    if (!hasLost && membership.mayHaveLost(group))
      throw new BusyError(`Group ${group} has turned out to need a whole refill.`);
    await membership.noteFilled(group, fence, epoch);
    if (!node.store.isDown(group) && node.store.hasGap(group)) this.#pastGap.add(group);
    await this.closeGaps();
  }

  /** What a gap held has been fetched again once all the groups of its lane are refilled. */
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
   * A group whose disk has failed starts over on another. That disk may come back, and may hold the second copy of a write. So it is
   * given up only once both other replicas are whole, and each has fetched all that the other has.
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
