/**
 * The coordinator's and the leader's side of conditional writes. The coordinator checks the condition against a view of the
 * blob, and hands the write to the group's leader, which stores it only if the blob has not changed since. The leader takes
 * one write per address at a time, so that writers do not outbid each other. Safety rests on `Ballots` and not on there being
 * one leader, so the next replica stands in while the leader is down. The exception is a group with a replica that speaks
 * protocol 1, which has no ballots.
 *
 * A refused condition means that the write has had no effect, and where that is not certain the outcome is a `BusyError`.
 */

import { BusyError, UnreachableError } from "../../../engine/errors.ts";
import { restamp } from "../../../engine/needle/needle.ts";
import type { Stamp } from "../../../engine/needle/stamp.ts";
import type { EncodedWrite, WriteCondition } from "../../blobs/service/blob-source.ts";
import { WriteOrder } from "../../blobs/service/write-order.ts";
import type { Node } from "../node/node.ts";
import type { Replica } from "../replica/replica.ts";
import type { View } from "../wire/calls.ts";
import type { MajorityRead } from "./quorum-read.ts";
import { offerWrite } from "./quorum-write.ts";

const MOST_CONDITION_ROUNDS = 32;
const MOST_BALLOTS = 8;
const BACKOFF_MS = 5;

const inDoubt = (): BusyError =>
  new BusyError("The blob has changed while the write was cut off, which may have taken effect. Read the blob again.");

/** Compares the needles' stamps, because a merge changes a view's `asOf` without changing the blob. */
const isSameBlob = (a: View, b: View): boolean => a.head?.summary.stamp === b.head?.summary.stamp;

export class ConditionalWrites {
  readonly #node: Node;
  readonly #replica: Replica;
  readonly #reads: MajorityRead;
  readonly #order = new WriteOrder();

  constructor(node: Node, replica: Replica, reads: MajorityRead) {
    this.#node = node;
    this.#replica = replica;
    this.#reads = reads;
  }

  /** As the coordinator: hands the write to the leader. `first` is a view of the blob that has met the condition. */
  async submit({ address, parts }: EncodedWrite, first: View, condition: WriteCondition): Promise<void> {
    const node = this.#node;
    const silent = new Set<number>();
    let view = first;
    for (let round = 0; round < MOST_CONDITION_ROUNDS; round++) {
      const leader = await this.#leaderOf(address.group, silent);
      const answer = await node.members[leader]
        .call("writeIf", { request: node.newRequestId(), asOf: view.asOf, blobs: parts })
        .catch((error) => {
          if (!(error instanceof UnreachableError)) throw error;
          if (node.membership.allowsStandIn(address.group) && !silent.has(leader)) return undefined;
          throw new BusyError(`A conditional write needs its group's leader. ${error.message}`);
        });
      if (!answer) {
        silent.add(leader);
        continue;
      }
      if (!answer.instead) return;
      if (silent.size > 0 && !isSameBlob(view, answer.instead)) throw inDoubt();
      view = answer.instead;
      await condition(view.head ?? undefined);
    }
    throw new BusyError("The blob keeps changing under the condition.");
  }

  /**
   * As the leader: writes the needle and returns null if its address is unchanged since `asOf`. Otherwise returns the new
   * view.
   */
  lead(needle: EncodedWrite, asOf: Stamp): Promise<View | null> {
    return this.#order.run([needle.address.id], () => this.#lead(needle, asOf));
  }

  async #leaderOf(group: number, silent: ReadonlySet<number>): Promise<number> {
    const node = this.#node;
    const { membership } = node;
    if (membership.allowsStandIn(group))
      return membership.replicas[group].find((member) => node.isUp(member) && !silent.has(member)) ?? membership.self;
    if (!node.isUp(membership.replicas[group][0])) await node.refresh();
    return membership.replicas[group][0];
  }

  async #lead(needle: EncodedWrite, asOf: Stamp): Promise<View | null> {
    const { address } = needle;
    const { store, membership } = this.#node;
    await this.#node.learnTime();
    /** The ballots under which the needle has been sent. A replica may have stored it, though no majority has. */
    const sent = new Set<Stamp | undefined>();
    let base: View | undefined;
    for (let round = 0; round < MOST_BALLOTS; round++) {
      if (round > 1) await store.clock.sleep(BACKOFF_MS * round * (1 + (membership.self % 3)));
      const ballot = store.stamps.next();
      const { epoch } = membership.map;
      const isStandIn = membership.replicas[address.group][0] !== membership.self;
      const view = await this.#reads.view(address, { ballot, isStandIn });
      store.stamps.observe(view.asOf);
      if (view.asOf >= ballot || membership.map.since[address.group] > epoch) continue;

      // A host that may not be the leader returns the current view. The coordinator has the new map by then, and starts over.
      const mayLead = !isStandIn || membership.allowsStandIn(address.group);
      if (!base && (view.asOf !== asOf || !mayLead)) return view;
      base ??= view;
      const isOwn = sent.has(view.asOf) || sent.has(view.head?.summary.stamp);
      if (!mayLead || !(isOwn || isSameBlob(base, view))) throw inDoubt();
      sent.add(ballot);
      const refusal = await offerWrite(this.#node, this.#replica, { address, ...restamp(needle, ballot) }, epoch).catch(
        (error) => {
          if (error instanceof BusyError && membership.map.since[address.group] > epoch) return ballot;
          throw error;
        },
      );
      if (!refusal) return null;
      store.stamps.observe(refusal);
    }
    throw new BusyError("Other writes keep overtaking the conditional write.");
  }
}
