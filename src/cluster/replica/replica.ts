/**
 * This host in its role as a replica, which answers the probes, reads, writes and listings of coordinators. Its answer counts
 * toward a quorum only if it is filled for the group, and if the group's voters have not changed since the coordinator's
 * epoch. A replica that is refilling still stores writes, but does not vote for them.
 */

import { mapBounded } from "../../../engine/concurrency/settle.ts";
import type { DeletedRange } from "../../../engine/dead-ranges/dead-range.ts";
import { BusyError, DamageError, isReadFault, WarmLossError } from "../../../engine/errors.ts";
import type { AddressedNeedle } from "../../../engine/hot/lane.ts";
import { hasUnnamedLosses, listNeedles } from "../../../engine/listing.ts";
import type { Address, IdRange } from "../../../engine/needle/address.ts";
import type { Reading, Span } from "../../../engine/needle/read-needle.ts";
import { higher, type Stamp, ZERO_STAMP } from "../../../engine/needle/stamp.ts";
import { summaryOf as fieldsOf } from "../../../engine/needle/summary.ts";
import type { FetchRange } from "../../../engine/warm/healthy-reads.ts";
import type { GroupSummary } from "../../../recovery/peers/peer.ts";
import { summaryOf } from "../../../recovery/peers/source.ts";
import { folderIn, skipOf } from "../../blobs/service/folders.ts";
import type { Node } from "../node/node.ts";
import type { Bid, Listing, ListTerms, NamedWrite, ResultOf, Verdict, WriteTerms } from "../wire/calls.ts";
import type { Ballots } from "./ballots.ts";

/** A longer wait would make the host that sent the write take this one for stalled. */
const MOST_SLOWED_MS = 2000;

export class Replica {
  readonly #node: Node;
  readonly #ballots: Ballots;

  constructor(node: Node, ballots: Ballots) {
    this.#ballots = ballots;
    this.#node = node;
  }

  summary(group: number): GroupSummary {
    const { store, membership, suspects } = this.#node;
    const summary = summaryOf(store, group);
    return { ...summary, isFilled: membership.isFilled(group), isDamaged: summary.isDamaged || suspects.has(group) };
  }

  /**
   * Returns the stamp up to which this replica knows the address. With a ballot, it also promises that ballot. If it would
   * refuse a write under the ballot, it returns the stamp that is in the way.
   */
  async probe(address: Address, epoch: number, bid?: Bid): Promise<Stamp> {
    const { store, membership, members } = this.#node;
    if (bid?.isStandIn && !membership.allowsStandIn(address.group))
      throw new BusyError("A conditional write needs its group's leader while a replica runs an older release.");
    if (bid?.ballot) await this.#ballots.promise(address.id, bid.ballot);
    await store.preload([address]);
    while (membership.settling !== undefined) await membership.settling;
    membership.checkEpoch(address.group, epoch);
    if (!membership.isFilled(address.group)) throw new BusyError(`${members[membership.self].url} is being refilled.`);
    const known = store.knownUpTo(address);
    if (!bid?.ballot) return known;
    const bar = higher(this.#ballots.promisedFor(address.id), store.fenceOf(address.group));
    return bar > bid.ballot ? higher(bar, known) : known;
  }

  /** Reads this replica's copy of the blob. If it meets damage, it marks the group for repair. */
  async read(address: Address, span: Span, nowMs?: number, fetch?: FetchRange): Promise<Reading> {
    const { store, suspects, membership } = this.#node;
    try {
      await store.preload([address]);
      const checkHeld = (): void => {
        if (!membership.holds(address.group)) throw new BusyError(`Group ${address.group} has moved.`);
      };
      checkHeld();
      // What is read is no older than this stamp.
      const reading = { asOf: store.knownUpTo(address), found: await store.read(address, span, nowMs, fetch) };
      // The group may have moved away and been deleted during the read.
      checkHeld();
      // A host that has just started with a clock that is ahead would call a blob expired that is not.
      const learning = reading.found || nowMs !== undefined ? undefined : this.#node.learnTime();
      return learning === undefined ? reading : await learning.then(() => this.read(address, span));
    } catch (error) {
      if ((error instanceof DamageError && !(error instanceof WarmLossError)) || isReadFault(error))
        suspects.add(address.group);
      throw error;
    }
  }

  /**
   * Stores client writes, and returns a verdict for each. The fence is checked even for a needle that is already here, because
   * a merge may have listed this host's needles before that needle arrived.
   */
  async write(
    needles: readonly AddressedNeedle[],
    { isSettled, epoch, isConditional, heedsBallots }: WriteTerms,
  ): Promise<ResultOf<"write">> {
    const { store, membership } = this.#node;
    const waiting = store.slowDown(needles, MOST_SLOWED_MS);
    if (waiting !== undefined) await waiting;
    await store.preload(needles.map((needle) => needle.address));
    for (const { address } of needles) membership.checkEpoch(address.group, epoch);
    const fresh: AddressedNeedle[] = [];
    const verdicts = needles.map((needle): Verdict => {
      const { address, summary } = needle;
      if (!membership.holds(address.group) || store.isDown(address.group)) return null;
      const fence = store.fenceOf(address.group);
      const known = store.knownUpTo(address);
      const promised = isConditional || heedsBallots ? this.#ballots.promisedFor(address.id) : ZERO_STAMP;
      const isRefused = summary.stamp <= fence || summary.stamp < promised || (summary.stamp < known && !isSettled);
      if (!isRefused && summary.stamp > known) fresh.push(needle);
      if (!membership.isFilled(address.group)) return null;
      return isRefused ? higher(higher(fence, promised), known) : true;
    });
    if (fresh.length > 0) {
      const writing = store.write(fresh);
      this.#ballots.noteStoring(fresh, writing);
      await writing;
    }
    for (const { summary } of fresh) membership.noteOnDisk(summary.stamp);
    return { verdicts, mayHaveKeys: needles.some(({ address }) => store.warm.mayHold(address)) };
  }

  async holdsHot(writes: readonly NamedWrite[], epoch: number): Promise<boolean[]> {
    const { store } = this.#node;
    return mapBounded(writes, 1, async ([id, stamp]) => {
      const address = store.locate(id);
      return (await this.probe(address, epoch)) >= stamp && store.fenceOf(address.group) < stamp;
    });
  }

  async list(range: IdRange, limit: number, epoch: number, { delimiter, mayOmit }: ListTerms): Promise<Listing> {
    const { store, membership } = this.#node;
    const groups = store.groups.filter(
      ({ number, state }) =>
        membership.isFilled(number) && membership.map.since[number] <= epoch && !state.damage && !state.needsRewrite,
    );
    const listing: Listing = {
      cuts: groups.map(({ number, state }) => [number, state.cut]),
      needles: [],
      skips: [],
      isLast: true,
      hasUnnamedLosses: hasUnnamedLosses(store, groups),
    };
    const skip = delimiter && skipOf((id) => folderIn(id, delimiter), store.time.nowMs());
    const onDeadRanges = (ranges: readonly DeletedRange[]): void => {
      listing.omitted = ranges.flatMap(({ startId, endId, newest }) =>
        newest === ZERO_STAMP ? [] : [{ startId, endId, newest }],
      );
    };
    const options = { skip, usesDeadRanges: mayOmit, onDeadRanges };
    for await (const needles of listNeedles(store, groups, range, limit, options)) {
      listing.needles.push(...needles.map(fieldsOf));
      for (const needle of needles) {
        const toId = skip?.(needle);
        if (toId !== undefined) listing.skips?.push([needle.id, toId]);
      }
      if (listing.needles.length <= limit) continue;
      const omitted = listing.omitted?.filter(({ startId }) => startId < listing.needles[limit].id);
      return { ...listing, needles: listing.needles.slice(0, limit), omitted, isLast: false };
    }
    return listing;
  }
}
