import { BusyError } from "../../engine/errors.ts";
import type { AddressedNeedle } from "../../engine/hot/lane.ts";
import { restamp } from "../../engine/needle/needle.ts";
import type { EncodedWrite } from "../blobs/blob-source.ts";
import { MAJORITY } from "./membership/cluster-map.ts";
import type { Node } from "./node.ts";
import { type Answer, noMajority, poll, pollTwice } from "./quorum.ts";
import type { Replica } from "./replica.ts";
import type { Verdict } from "./wire/calls.ts";

/** After the first round, only a new fence can refuse a write. */
const MOST_ROUNDS = 8;

type Verdicts = Map<AddressedNeedle, Verdict>;

/** Returns once a majority of each needle's replicas has synced it. The needles have different addresses. */
export async function majorityWrite(node: Node, replica: Replica, needles: readonly EncodedWrite[]): Promise<void> {
  const { stamps } = node.store;
  let waiting = needles;
  for (let round = 1; round <= MOST_ROUNDS; round++) {
    // A first round has heard a majority, so the next stamp is above every write that was acknowledged before this one.
    const answers = await sendRound(node, replica, waiting, round > 1);
    const refused = waiting.filter(
      (needle) => answers.filter(({ value }) => value.get(needle) === true).length < MAJORITY,
    );
    if (refused.length === 0) return;
    for (const { value } of answers)
      for (const verdict of value.values()) if (typeof verdict === "string") stamps.observe(verdict);
    waiting = refused.map((needle) => ({ address: needle.address, ...restamp(needle, stamps.next()) }));
  }
  throw new BusyError("Merges keep overtaking the write.");
}

/** Keeps the needle's stamp, so a replica that knows a higher one leaves it out. Returns whether a majority has it. */
export async function offerWrite(node: Node, replica: Replica, needle: EncodedWrite): Promise<boolean> {
  const answers = await sendRound(node, replica, [needle], false);
  return answers.filter(({ value }) => value.get(needle) === true).length >= MAJORITY;
}

async function sendRound(
  node: Node,
  replica: Replica,
  needles: readonly EncodedWrite[],
  isSettled: boolean,
): Promise<Answer<Verdicts>[]> {
  const { membership, members, missed } = node;
  const shares = new Map<number, EncodedWrite[]>();
  for (const needle of needles) {
    for (const member of membership.replicas[needle.address.group]) {
      const share = shares.get(member) ?? [];
      if (share.push(needle) === 1) shares.set(member, share);
    }
  }

  const ask = async (member: number, isNeeded: () => boolean): Promise<Verdicts> => {
    const share = shares.get(member) as EncodedWrite[];
    let verdicts: Verdict[] = [];
    try {
      verdicts =
        member === membership.self
          ? await replica.write(share, isSettled)
          : (await members[member].call("write", { isSettled, blobs: share.flatMap(({ parts }) => parts) }, isNeeded))
              .verdicts;
      return new Map(share.map((needle, at) => [needle, verdicts[at]]));
    } finally {
      for (const [at, { address }] of share.entries()) if (verdicts[at] !== true) missed[member].add(address.group);
    }
  };
  const voters = (answers: Answer<Verdicts>[], needle: EncodedWrite): Answer<Verdicts>[] =>
    answers.filter(({ value }) => value.get(needle));
  const unheard = (answers: Answer<Verdicts>[]): EncodedWrite | undefined =>
    needles.find((needle) => voters(answers, needle).length < MAJORITY);

  const { answers, failures } = await pollTwice(node, () =>
    poll(node, [...shares.keys()], ask, (heard) => !unheard(heard)),
  );
  const short = unheard(answers);
  if (!short) return answers;
  throw noMajority(
    node,
    membership.replicas[short.address.group],
    voters(answers, short).map(({ member }) => member),
    failures,
  );
}
