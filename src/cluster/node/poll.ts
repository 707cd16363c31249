/**
 * Asks several members at once and waits for a quorum, which is the step that reads, writes and listings share. An answer is
 * discarded if its member's incarnation has risen since it was asked, because that member may have lost what it answered with.
 */

import { BusyError, DamageError, DiskError, StoreError } from "../../../engine/errors.ts";
import type { ReplicaSets } from "../map/cluster-map.ts";
import type { Node } from "./node.ts";

const MOST_EPOCHS = 8;

export interface Answer<Value> {
  member: number;
  value: Value;
}

export interface Poll<Value> {
  isEnough: boolean;
  answers: Answer<Value>[];
  failures: Answer<StoreError>[];
}

export class NoMajorityError extends BusyError {}

/** Asks the members at once, and returns as soon as the answers are enough, or no more can come. */
export function poll<Value>(
  { membership }: Node,
  members: readonly number[],
  ask: (member: number, isNeeded: () => boolean) => Promise<Value>,
  isEnough: (answers: Answer<Value>[]) => boolean,
): Promise<Poll<Value>> {
  const outcome = Promise.withResolvers<Poll<Value>>();
  const all: (Answer<Value> & { incarnation: number })[] = [];
  const failures: Answer<StoreError>[] = [];
  let isOpen = true;
  const isNeeded = (): boolean => isOpen;
  const decide = (): void => {
    if (!isOpen) return;
    const answers = all.filter(({ member, incarnation }) => membership.incarnationOf(member) === incarnation);
    const enough = isEnough(answers);
    isOpen = !enough && all.length + failures.length < members.length;
    if (!isOpen) outcome.resolve({ isEnough: enough, answers, failures });
  };
  if (members.length === 0) decide();
  for (const member of members) {
    const incarnation = membership.incarnationOf(member);
    ask(member, isNeeded).then(
      (value) => {
        all.push({ member, value, incarnation });
        decide();
      },
      (error) => {
        if (!(error instanceof StoreError)) return outcome.reject(error);
        failures.push({ member, value: error });
        decide();
      },
    );
  }
  return outcome.promise;
}

/**
 * Repeats a poll that falls short. It is repeated when the map has changed during it, and once more in any case, since a
 * member may have only just restarted or resumed. `isLast` is true for that final attempt.
 */
export async function pollAgain<Outcome extends { isEnough: boolean }>(
  node: Node,
  attempt: (replicaSets: ReplicaSets, isLast: boolean) => Promise<Outcome>,
): Promise<Outcome> {
  for (let isLast = false, epochs = 0; ; ) {
    const { replicaSets } = node.membership;
    const outcome = await attempt(replicaSets, isLast);
    if (outcome.isEnough) return outcome;
    if (node.membership.replicaSets !== replicaSets && ++epochs < MOST_EPOCHS) continue;
    if (isLast) return outcome;
    isLast = true;
    await node.refresh();
  }
}

export function hasQuorum(
  replicaSets: ReplicaSets,
  group: number,
  answers: readonly Answer<unknown>[],
  needed?: number,
): boolean {
  return replicaSets.isQuorum(group, (member) => answers.some((answer) => answer.member === member), needed);
}

/** Builds the error for a poll without a majority. It names the members that are missing, and why. */
export function noMajority(
  { members }: Node,
  asked: readonly number[],
  counted: readonly number[],
  failures: Answer<StoreError>[],
): StoreError {
  const errors = failures.map(({ value }) => value);
  // Damage and full disks are reported as they are, because a retry would not help.
  const lasting = errors.filter(
    (error) => error instanceof DamageError || (error instanceof DiskError && error.isFull),
  );
  if (lasting.length > 0 && lasting.length === errors.length) return lasting[0];
  const reasons = asked
    .filter((member) => !counted.includes(member))
    .map((member) => {
      const { url } = members[member];
      const error = failures.find((failure) => failure.member === member)?.value;
      if (error instanceof DiskError) return `${url} has a full or failing disk (${error.code}).`;
      if (error instanceof DamageError) return `${url} has a damaged copy of the data.`;
      if (!error) return `${url} is being refilled.`;
      return error.message.includes(url) ? error.message : `${url}: ${error.message}`;
    });
  return new NoMajorityError(`No majority of the replicas can be had. ${reasons.join(" ")}`);
}
