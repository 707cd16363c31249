/**
 * Reads a blob from a quorum in two steps. First it asks the replicas up to which stamp they know the address, which costs
 * them no read of a needle. Then it reads the bytes from one replica that has reached the highest of those stamps, and prefers
 * this host, and then its site. Any two majorities share a replica, so a majority's highest stamp covers every acknowledged write.
 */

import { hedged } from "../../../engine/concurrency/patience.ts";
import { settleAll } from "../../../engine/concurrency/settle.ts";
import { STALLED_MS } from "../../../engine/drives/disk-watch.ts";
import { BusyError, DamageError, keepFailure, StoreError } from "../../../engine/errors.ts";
import { type Address, prefixOf } from "../../../engine/needle/address.ts";
import type { Reading, ReadNeedle, Span } from "../../../engine/needle/read-needle.ts";
import { higher, type Stamp, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import { REPLICAS } from "../../../recovery/peers/peer.ts";
import { MAJORITY, type ReplicaSets } from "../map/cluster-map.ts";
import { distanceMsOf, isStalled, type Node, stallOf } from "../node/node.ts";
import { type Answer, hasQuorum, noMajority, type Poll, poll, pollAgain } from "../node/poll.ts";
import type { Replica } from "../replica/replica.ts";
import type { Bid, View } from "../wire/calls.ts";

/** A replica that takes longer over a read may have a disk that hangs, so the next one is asked too. */
const HEDGE_MS = 1500;

/** The extra terms of a read that prepares a write. */
export interface Terms extends Bid {
  /** If set, only these replicas are asked for their stamps. */
  among?: readonly number[];
}

export class MajorityRead {
  readonly #node: Node;
  readonly #replica: Replica;

  constructor(node: Node, replica: Replica) {
    this.#node = node;
    this.#replica = replica;
  }

  /**
   * Reads the blob's head from a majority. With a ballot, an `asOf` at or above the ballot means only that the ballot is too
   * low.
   */
  async view(address: Address, terms?: Terms): Promise<View> {
    const { asOf, found } = await this.read(address, "none", MAJORITY, terms);
    return { asOf, head: found?.head ?? null };
  }

  async read(address: Address, span: Span, quorum: number, terms?: Terms): Promise<Reading> {
    const { replicaSets } = this.#node.membership;
    try {
      return await this.#read(address, span, quorum, terms);
    } catch (error) {
      // The group's replicas have changed, so the one that was to be read may have handed the group over.
      if (!(error instanceof StoreError) || this.#node.membership.map.since[address.group] <= replicaSets.map.epoch)
        throw error;
      return this.#read(address, span, quorum, terms);
    }
  }

  async #read(address: Address, span: Span, quorum: number, terms?: Terms): Promise<Reading> {
    const node = this.#node;
    let replicaSets!: ReplicaSets;
    const probed = await pollAgain(node, (now) => {
      replicaSets = now;
      return this.#probe(now, address, now.voters[address.group], quorum, terms);
    });
    const replicas = replicaSets.voters[address.group];
    if (!probed.isEnough)
      throw noMajority(
        node,
        replicas,
        probed.answers.map(({ member }) => member),
        probed.failures,
      );

    let needed = highestOf(probed.answers);
    if (terms?.ballot && needed >= terms.ballot) return { asOf: needed, found: undefined };
    const failures: Answer<StoreError>[] = [];
    const behind: Reading[] = [];
    const order = this.#inOrderOfUse(address, replicas, probed.answers, needed);
    const current = await hedged(node.store.clock, HEDGE_MS, order, async (member) => {
      const reading = await this.#readFrom(member, address, span).catch(keepFailure);
      if (reading instanceof StoreError) failures.push({ member, value: reading });
      else if (reading.asOf >= needed) return reading;
      else behind.push(reading);
      return undefined;
    });
    if (current) return current;

    // The one replica that was ahead has failed. The other two are a majority too, and have all that was acknowledged.
    if (failures.length === 1) {
      const rest = await this.#probe(
        replicaSets,
        address,
        replicas.filter((member) => member !== failures[0].member),
        REPLICAS - 1,
        terms,
      );
      needed = highestOf(rest.answers);
      const reading = rest.isEnough && behind.find(({ asOf }) => asOf >= needed);
      if (reading) return reading;
    }
    if (failures.every(({ value }) => value instanceof DamageError) && failures[0]) throw failures[0].value;
    throw noMajority(
      node,
      failures.map(({ member }) => member),
      [],
      failures,
    );
  }

  /** Reads the blob from each replica. Fails unless all of them answer and are filled. */
  async readEach(address: Address): Promise<(ReadNeedle | undefined)[]> {
    const { replicaSets } = this.#node.membership;
    const [stall] = replicaSets.voters[address.group].flatMap(
      (member) => stallOf(this.#node, member, STALLED_MS) ?? [],
    );
    if (stall) throw stall;
    const { isEnough, answers, failures } = await this.#probe(
      replicaSets,
      address,
      replicaSets.voters[address.group],
      REPLICAS,
    );
    if (!isEnough) throw failures[0]?.value ?? new BusyError("A replica is being refilled.");
    const reachedMs = this.#node.store.time.reachedMs();
    const readings = await settleAll(answers.map(({ member }) => this.#readFrom(member, address, "all", reachedMs)));
    // A replica that has handed the group over meanwhile would seem to have nothing.
    this.#node.membership.checkEpoch(address.group, replicaSets.map.epoch);
    return readings.map(({ found }) => found);
  }

  #probe(
    replicaSets: ReplicaSets,
    address: Address,
    members: readonly number[],
    quorum: number,
    terms?: Terms,
  ): Promise<Poll<Stamp>> {
    const { epoch } = replicaSets.map;
    const { membership, members: hosts } = this.#node;
    const bid = terms?.ballot ? { ballot: terms.ballot, isStandIn: terms.isStandIn } : undefined;
    const asked = terms?.among?.filter((member) => members.includes(member)) ?? members;
    const ask = async (member: number, isNeeded: () => boolean): Promise<Stamp> =>
      member === membership.self
        ? this.#replica.probe(address, epoch, bid)
        : (await hosts[member].call("probe", { id: address.id, epoch, ...bid }, isNeeded)).asOf;
    return poll(this.#node, asked, ask, (answers) => hasQuorum(replicaSets, address.group, answers, quorum));
  }

  /**
   * Orders the replicas for reading: those that are up to date (this host first), those that were not heard, those that were
   * behind, and last the stalled ones. Among equals the nearest comes first, and then the key spreads the reads.
   */
  #inOrderOfUse({ key }: Address, replicas: readonly number[], answers: Answer<Stamp>[], needed: Stamp): number[] {
    const { membership } = this.#node;
    const rankOf = (member: number): number => {
      const asOf = answers.find((answer) => answer.member === member)?.value;
      if (isStalled(this.#node, member)) return 4;
      if (asOf === undefined) return 2;
      if (asOf < needed) return 3;
      return member === membership.self ? 0 : 1;
    };
    const first = prefixOf(key) % replicas.length;
    return [...replicas.slice(first), ...replicas.slice(0, first)].sort(
      (a, b) => rankOf(a) - rankOf(b) || distanceMsOf(this.#node, a) - distanceMsOf(this.#node, b),
    );
  }

  async #readFrom(member: number, address: Address, span: Span, nowMs?: number): Promise<Reading> {
    const { membership, members } = this.#node;
    if (member === membership.self) return this.#replica.read(address, span, nowMs);
    const { asOf, head, bodyStartBytes, isHot, blobs } = await members[member].call("read", {
      id: address.id,
      span,
      nowMs,
      asStored: true,
    });
    return { asOf, found: head ? { head, body: blobs[0], bodyStartBytes, isHot } : undefined };
  }
}

function highestOf(answers: Answer<Stamp>[]): Stamp {
  return answers.reduce((highest, { value }) => higher(highest, value), ZERO_STAMP);
}
