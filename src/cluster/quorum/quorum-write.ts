/**
 * Sends needles to their replicas, and succeeds once a majority has synced each of them. A replica that has a newer needle or
 * a fence in the way answers with that stamp, and `majorityWrite` sends the needle again with a higher one. The first round
 * has heard a majority, so the second stamp is above every write that was acknowledged before this one began, whatever the
 * clocks say. Replicas that miss a stored needle are noted for anti-entropy.
 */

import { BusyError } from "../../../engine/errors.ts";
import type { AddressedNeedle } from "../../../engine/hot/lane.ts";
import { restamp } from "../../../engine/needle/needle.ts";
import { higher, type Stamp } from "../../../engine/needle/stamp.ts";
import { isPartOfDelete } from "../../../engine/needle/summary.ts";
import type { EncodedWrite } from "../../blobs/service/blob-source.ts";
import { type ReplicaSets, takesWrites } from "../map/cluster-map.ts";
import type { Node } from "../node/node.ts";
import { type Answer, noMajority, poll, pollAgain } from "../node/poll.ts";
import type { Replica } from "../replica/replica.ts";
import { destroyKeysEverywhere } from "../replica/warm-replica.ts";
import type { Verdict, WriteTerms } from "../wire/calls.ts";

/** After the first round, only a new fence or ballot can refuse a write. */
const MOST_ROUNDS = 8;

const NONE: ReadonlySet<EncodedWrite> = new Set();

type Verdicts = Map<AddressedNeedle, Verdict>;

interface Round {
  answers: Answer<Verdicts>[];
  /** The needles that a majority has not stored. */
  refused: EncodedWrite[];
}

/** Returns once a majority of each needle's replicas has synced it. The needles have different addresses. */
export async function majorityWrite(node: Node, replica: Replica, needles: readonly EncodedWrite[]): Promise<void> {
  const { stamps } = node.store;
  let waiting = needles;
  for (let round = 1; round <= MOST_ROUNDS; round++) {
    // A first round has heard a majority, so the next stamp is above every write that was acknowledged before this one.
    const { answers, refused } = await sendRound(node, replica, waiting, { isSettled: round > 1, heedsBallots: true });
    if (refused.length === 0) return;
    for (const { value } of answers)
      for (const verdict of value.values()) if (typeof verdict === "string") stamps.observe(verdict);
    waiting = refused.map((needle) => ({ address: needle.address, ...restamp(needle, stamps.next()) }));
  }
  throw new BusyError("Merges or conditional writes keep overtaking the write.");
}

/**
 * Sends the needle without ever changing its stamp. Returns undefined if a majority has stored it, or else the highest stamp
 * that was in the way. With `promisedIn`, the stamp is a ballot that a majority has promised in that epoch, and the call fails
 * if the group's replicas have changed since.
 */
export async function offerWrite(
  node: Node,
  replica: Replica,
  needle: EncodedWrite,
  promisedIn?: number,
): Promise<Stamp | undefined> {
  const terms = promisedIn === undefined ? { isSettled: false } : { isSettled: true, isConditional: true };
  const { answers, refused } = await sendRound(node, replica, [needle], terms, promisedIn);
  const stamps = answers.map(({ value }) => value.get(needle)).filter((verdict) => typeof verdict === "string");
  return refused.length > 0 ? stamps.reduce(higher, needle.summary.stamp) : undefined;
}

/**
 * Lists the needles to send to each member. A read-only member gets only deletes, unless `takesAll` is set for a last attempt.
 */
function sharesOf(
  { missed }: Node,
  replicaSets: ReplicaSets,
  needles: readonly EncodedWrite[],
  takesAll: boolean,
): Map<number, EncodedWrite[]> {
  const shares = new Map<number, EncodedWrite[]>();
  for (const needle of needles) {
    for (const member of replicaSets.voters[needle.address.group]) {
      if (!takesAll && !takesWrites(replicaSets.map.members[member]) && !isPartOfDelete(needle.summary)) {
        missed.note(member, needle.address.group);
        continue;
      }
      const share = shares.get(member) ?? [];
      if (share.push(needle) === 1) shares.set(member, share);
    }
  }
  return shares;
}

async function sendRound(
  node: Node,
  replica: Replica,
  needles: readonly EncodedWrite[],
  given: Omit<WriteTerms, "epoch">,
  promisedIn?: number,
): Promise<Round> {
  const { membership, members, missed } = node;
  let replicaSets!: ReplicaSets;
  let mayHaveKeys = false;
  const refusals = Promise.withResolvers<ReadonlySet<EncodedWrite>>();
  const hasQuorumOf = (
    answers: Answer<Verdicts>[],
    needle: EncodedWrite,
    counts: (verdict?: Verdict) => boolean,
  ): boolean =>
    replicaSets.isQuorum(needle.address.group, (member) =>
      answers.some((answer) => answer.member === member && counts(answer.value.get(needle))),
    );
  const unheard = (answers: Answer<Verdicts>[]): EncodedWrite | undefined =>
    needles.find((needle) => !hasQuorumOf(answers, needle, Boolean));

  const { answers, failures } = await pollAgain(node, (now, isLast) => {
    replicaSets = now;
    const { epoch } = now.map;
    if (promisedIn !== undefined) for (const { address } of needles) membership.checkEpoch(address.group, promisedIn);
    const terms = { ...given, epoch };
    const shares = sharesOf(node, now, needles, isLast);
    const ask = async (member: number, isNeeded: () => boolean): Promise<Verdicts> => {
      const share = shares.get(member) as EncodedWrite[];
      const sentAtMs = node.store.clock.monotonicMs();
      let verdicts: Verdict[] = [];
      try {
        const stored = await (member === membership.self
          ? replica.write(share, terms)
          : members[member].call("write", { ...terms, blobs: share.flatMap(({ parts }) => parts) }, isNeeded));
        verdicts = stored.verdicts;
        mayHaveKeys ||= stored.mayHaveKeys;
        return new Map(share.map((needle, at) => [needle, verdicts[at]]));
      } finally {
        // Misses are noted only after the round, when the other replicas have the needle. A refused needle is sent again anyway.
        const lacking = share.filter((_, at) => verdicts[at] !== true);
        if (lacking.length > 0)
          void refusals.promise.then((refused) => {
            for (const needle of lacking) if (!refused.has(needle)) missed.note(member, needle.address.group, sentAtMs);
          });
      }
    };
    return poll(node, [...shares.keys()], ask, (heard) => !unheard(heard));
  });
  const short = unheard(answers);
  if (short) {
    refusals.resolve(NONE);
    const counted = answers.filter(({ value }) => value.get(short)).map(({ member }) => member);
    throw noMajority(node, replicaSets.voters[short.address.group], counted, failures);
  }
  const isStored = (needle: EncodedWrite): boolean => hasQuorumOf(answers, needle, (verdict) => verdict === true);
  const refused = needles.filter((needle) => !isStored(needle));
  refusals.resolve(refused.length > 0 ? new Set(refused) : NONE);
  if (mayHaveKeys)
    await destroyKeysEverywhere(
      node,
      needles.filter(isStored).map(({ address, summary }) => ({ address, stamp: summary.stamp })),
    );
  return { answers, refused };
}
