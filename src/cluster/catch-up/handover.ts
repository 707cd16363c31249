/**
 * This host's part in moving groups between hosts. It copies each group that is coming to it before it gets a vote there, so
 * that the refill in the move's joint phase has little left to fetch. It deletes its copy of a group only when the map has
 * taken the group away, and three other replicas say that they are filled and undamaged.
 */

import type { JobControl } from "../../../engine/concurrency/pace.ts";
import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { clearGroup, restartGroup } from "../../../engine/drives/move-group.ts";
import { BusyError, keepFailure, StoreError } from "../../../engine/errors.ts";
import { groupsDir } from "../../../engine/file-names.ts";
import { reclaim } from "../../../engine/space.ts";
import type { Group } from "../../../engine/version/group.ts";
import { catchUp, survey } from "../../../recovery/catch-up.ts";
import { REPLICAS } from "../../../recovery/peers/peer.ts";
import { startTransfer } from "../../../recovery/peers/transfer.ts";
import type { Loops } from "../../background/loops.ts";
import { Retries } from "../../background/retries.ts";
import type { Trouble } from "../../background/trouble.ts";
import { isStalled, type Node, otherReplicas, peersOf } from "../node/node.ts";
import { peerOf } from "../wire/source-calls.ts";

const GROUPS_AT_ONCE = 4;

export class Handover {
  readonly #node: Node;
  readonly #retries: Retries;
  /** For each group that has been copied here, the epoch of its move. */
  readonly #copied = new Map<number, number>();
  readonly #dropping = new Map<number, Promise<unknown>>();
  /** The last epoch in which nothing was left to delete. */
  #tidyEpoch = 0;

  constructor(node: Node) {
    this.#node = node;
    this.#retries = new Retries(node.store.clock, 500, 30_000);
  }

  /** The moves to this host that can go on to their next phase. */
  ready(): { group: number; epoch: number }[] {
    const { membership } = this.#node;
    return membership.map.moves
      .filter(
        ({ group, to, isJoint, epoch }) =>
          to === membership.self && (isJoint ? membership.isFilled(group) : this.#copied.get(group) === epoch),
      )
      .map(({ group, epoch }) => ({ group, epoch }));
  }

  troubles(): Trouble[] {
    return this.#retries.troubles();
  }

  /** Waits until the group is not being deleted. Nothing may be fetched into it before then. */
  async settled(group: number): Promise<void> {
    await this.#dropping.get(group)?.catch(keepFailure);
  }

  async copyArrivals(
    loops: Loops,
    bytesPerSecond: number | undefined,
    bytesOf: (group: number) => number,
  ): Promise<void> {
    const { store, membership, stopping } = this.#node;
    const due = membership.map.moves.filter(
      ({ group, to, isJoint, epoch }) =>
        to === membership.self &&
        !isJoint &&
        this.#copied.get(group) !== epoch &&
        this.#retries.isDue(`copy group ${group}`),
    );
    if (due.length === 0) return;
    const job = {
      kind: "arrival",
      subject: `${due.length} groups`,
      // A host that has just joined may not have heard the sizes yet.
      totalBytes: (): number => due.reduce((sum, { group }) => sum + bytesOf(group), 0),
    };
    await loops.jobs.run(job, { bytesPerSecond, signal: stopping } as JobControl, async (control) => {
      const transfer = startTransfer(store.clock, control);
      await mapBounded(due, bytesPerSecond ? 1 : GROUPS_AT_ONCE, async ({ group, epoch }) => {
        if (membership.replicaSets.moves.get(group)?.epoch !== epoch) return;
        const copy = async (): Promise<void> => {
          await this.settled(group);
          if (store.isDown(group)) await restartGroup(store, group);
          const sources = otherReplicas(this.#node, group).filter((member) => !isStalled(this.#node, member));
          const { heard } = await survey(
            sources.map((member) => peerOf(this.#node.members[member])),
            group,
          );
          const filled = heard.filter(({ summary }) => summary.isFilled).map(({ peer }) => peer);
          if (filled.length === 0) throw new BusyError(`No replica of group ${group} can be copied.`);
          await catchUp(store, group, filled, transfer);
          this.#copied.set(group, epoch);
        };
        const failure = await this.#retries.attempt(`copy group ${group}`, copy).catch(keepFailure);
        if (failure instanceof StoreError) loops.report(`copy group ${group}`, failure);
      });
    });
  }

  /** Deletes this host's copies of the groups that have moved away. */
  async dropDepartures(): Promise<void> {
    const { store, membership, stopping } = this.#node;
    const { epoch } = membership.map;
    if (store.needsIndexRebuild) return;
    const isGone = (group: number): boolean =>
      !membership.holds(group) &&
      membership.replicaSets.moves.get(group)?.to !== membership.self &&
      !store.isDown(group);
    // A copy whose directory has vanished leaves its cut behind, and counts as damaged until that is forgotten.
    const hasTraces = ({ number, state, mayHaveIncoming }: Group): boolean =>
      mayHaveIncoming || state.damage !== undefined || store.tallyOf(number).entries > 0;
    // A fetch that began while a group was here can end, or fail halfway, after it was deleted.
    const isBack = store.groups.some((group) => (group.state.onDisk || hasTraces(group)) && isGone(group.number));
    if (epoch === this.#tidyEpoch && !isBack) return;
    const dirs = new Set<string>();
    await store.drives.onEach(async ({ path }) => {
      for (const name of await store.disk.list(groupsDir(path))) dirs.add(`${path} ${Number.parseInt(name, 10)}`);
    });
    const gone = store.groups.filter(
      (group) => isGone(group.number) && (dirs.has(`${group.dataDir} ${group.number}`) || hasTraces(group)),
    );
    let left = gone.length;
    for (const group of gone) {
      const { number } = group;
      const { heard } = await survey(peersOf(this.#node, number), number);
      if (heard.filter(({ summary }) => summary.isFilled && !summary.isDamaged).length < REPLICAS || !isGone(number))
        continue;
      const dropping = group.fetching.run(() =>
        store.upkeep.run(async () => {
          await membership.noteDropped(number);
          this.#copied.delete(number);
          // The hot index forgets the cut first, or the next start would take the deleted version for a lost one.
          const drive = store.drives.homeOf(number);
          await drive.hot.evict(number);
          await drive.hot.checkpoint();
          await group.relocate(drive.path, true);
          await clearGroup(store, number, drive);
          group.mayHaveIncoming = false;
        }),
      );
      this.#dropping.set(number, dropping);
      await dropping.finally(() => this.#dropping.delete(number));
      left--;
    }
    if (left > 0) return;
    if (gone.length > 0 && membership.held.length === 0)
      await store.upkeep.run(() => reclaim(store, true, { signal: stopping }));
    this.#tidyEpoch = epoch;
  }
}
