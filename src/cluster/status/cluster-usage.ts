/** Counts the buckets of the whole cluster. One replica answers for each group, so each blob is counted once. */

import { within } from "../../../engine/concurrency/patience.ts";
import { keepFailure, StoreError } from "../../../engine/errors.ts";
import { BucketTotals, type UsageQuery, type UsageReport } from "../../../engine/usage/bucket-usage.ts";
import { isStalled, type Node } from "../node/node.ts";
import type { ArgsOf, ResultOf } from "../wire/calls.ts";

/** A member's own count gives up after two seconds. */
const PATIENCE_MS = 3000;

/** Answers the call `usage` for those of the groups that this member holds in full. */
export async function usageOfMember({ store, membership }: Node, args: ArgsOf<"usage">): Promise<ResultOf<"usage">> {
  const isFit = (group: number): boolean =>
    group < store.groups.length && membership.holds(group) && membership.isFilled(group) && !store.isDown(group);
  const groups = args.groups.filter(isFit);
  const report = await store.usage.count(groups, args.query);
  // A group may have moved away meanwhile.
  return { ...report, groups, isComplete: report.isComplete && groups.every(isFit) };
}

export async function usageOfCluster(node: Node, query: UsageQuery): Promise<UsageReport> {
  const { report, wasCut } = await askReplicas(node, query);
  if (!wasCut) return report;
  // A bucket that is among the largest of one member may have been left out by another.
  const again = await askReplicas(node, { names: report.buckets.map(({ name }) => name) });
  return { ...again.report, hasMore: true };
}

async function askReplicas(node: Node, query: UsageQuery): Promise<{ report: UsageReport; wasCut: boolean }> {
  const { store, members } = node;
  const totals = new BucketTotals();
  const choices = new Map(store.groups.map(({ number }) => [number, replicasToAsk(node, number)]));
  let [isComplete, wasCut] = [true, false];
  const ask = async (member: number | undefined, groups: number[]): Promise<void> => {
    if (member === undefined) {
      isComplete = false;
      for (const group of groups) choices.delete(group);
      return;
    }
    const asking = members[member]?.call("usage", { groups, query });
    const answer = asking && (await within(store.clock, PATIENCE_MS, asking.catch(keepFailure)));
    if (!answer || answer instanceof StoreError) return;
    for (const group of answer.groups) choices.delete(group);
    for (const { name, blobs, bytes } of answer.buckets) totals.add(name, blobs, bytes);
    isComplete &&= answer.isComplete;
    wasCut ||= answer.hasMore;
  };
  while (choices.size > 0) {
    const byMember = Map.groupBy(choices.keys(), (group) => choices.get(group)?.shift());
    await Promise.all(Array.from(byMember, ([member, groups]) => ask(member, groups)));
  }
  return { report: totals.report(query, isComplete), wasCut };
}

/** The replicas that can answer. One that is stalled, or is known to have missed writes, comes last. */
function replicasToAsk(node: Node, group: number): number[] {
  const { membership, missed } = node;
  const isBehind = (member: number): boolean => isStalled(node, member) || missed.overdueOf(member).includes(group);
  return membership.replicas[group]
    .filter((member) => node.isUp(member) && membership.releases.speaks(member, 3))
    .sort((a, b) => Number(isBehind(a)) - Number(isBehind(b)));
}
