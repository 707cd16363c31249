/**
 * Chooses the leader of a merge that has been asked for, and runs the jobs that other members send to this host. This host is
 * the leader if it can be. Otherwise, or if its copy is damaged, it asks the other replicas in turn with a job of kind "lead".
 * Any filled replica may be the leader, because every merge fences a majority first (see `led-merge.ts`).
 */

import { BusyError, DamageError, InputError, keepFailure, StoreError } from "../../../engine/errors.ts";
import { planCooling } from "../../../engine/warm/cooling/policy.ts";
import { adoptNewest, despiteMerges, survey } from "../../../recovery/catch-up.ts";
import { pullHot } from "../../../recovery/fetch/fetch-needles.ts";
import type { MergedGroup } from "../../../recovery/peers/merged-group.ts";
import type { Transfer } from "../../../recovery/peers/peer.ts";
import { startTransfer } from "../../../recovery/peers/transfer.ts";
import { buildShardsForLeader } from "../../../recovery/warm/build-shards.ts";
import { repairShards } from "../../../recovery/warm/repair-shards.ts";
import { isStalled, type Node, otherReplicas, peersOf } from "../node/node.ts";
import { runJobOn } from "../node/remote-jobs.ts";
import type { Job, JobOutcome } from "../wire/calls.ts";
import { checkedGroup, peerOf } from "../wire/source-calls.ts";
import { awaitFollowers, type LeadOptions, leadMerge } from "./led-merge.ts";

const RECODING_ATTEMPTS = 3;

/** Merges the group, and returns when every reachable replica holds the new version. `mayLead` lets this host be the leader. */
export async function mergeAnywhere(
  node: Node,
  group: number,
  options: LeadOptions,
  mayLead: boolean,
): Promise<MergedGroup | undefined> {
  let failure: StoreError | undefined;
  const { map, self } = node.membership;
  if (mayLead && node.membership.isFilled(group) && map.members[self].role !== "read-only" && !isStalled(node, self)) {
    const outcome = await leadToTheEnd(node, group, options).catch(keepFailure);
    if (!(outcome instanceof DamageError)) return rethrown(outcome);
    failure = outcome;
  }
  const { isForced, dropsLosses = false, cooling, bytesPerSecond: rate, signal } = options;
  const others = otherReplicas(node, group).sort((a, b) => Number(isStalled(node, a)) - Number(isStalled(node, b)));
  for (const member of others) {
    const outcome = await runJobOn(
      node,
      member,
      { kind: "lead", group, isForced, dropsLosses, cooling, rate },
      signal,
    ).catch(keepFailure);
    if (!(outcome instanceof BusyError || outcome instanceof DamageError)) return rethrown(outcome).merged;
    failure = outcome;
  }
  throw failure;
}

function rethrown<T>(outcome: T | StoreError): T {
  if (outcome instanceof StoreError) throw outcome;
  return outcome;
}

/**
 * Another leader that has fenced at a higher cut may have begun from the older version, and then its version undoes this one's
 * recoding. Nothing recodes in the background, so such a merge is led again, at a still higher cut.
 */
async function leadToTheEnd(node: Node, group: number, options: LeadOptions): Promise<MergedGroup | undefined> {
  const { store } = node;
  const { cooling } = options;
  const recodes = cooling?.recodes && planCooling(store, group, cooling)?.rewrites.length;
  for (let attempt = 1; ; attempt++) {
    const merged = await leadMerge(node, group, options);
    const { version, cut } = store.stateOf(group);
    if (version) await awaitFollowers(node, group, options);
    if (!recodes || store.fenceOf(group) <= cut || attempt === RECODING_ATTEMPTS) return merged;
  }
}

export function follow(node: Node, group: number, transfer: Transfer): Promise<void> {
  return despiteMerges(node.store.clock, async () => {
    const { heard } = await survey(peersOf(node, group), group);
    await adoptNewest(node.store, heard, transfer);
  });
}

/** Runs a job that another member has sent with `runJobOn`. */
export async function runJob(node: Node, job: Job): Promise<JobOutcome> {
  const { store, members, membership, stopping } = node;
  const control = { bytesPerSecond: job.rate, signal: stopping };
  if ("from" in job && !members[job.from]) throw new InputError(`There is no member ${job.from}.`);
  if (job.kind === "build") return { fetchedBytes: await buildShardsForLeader(store, job.order, control) };
  if (!membership.holds(checkedGroup(store, job.group)))
    throw new BusyError(`${members[membership.self].url} does not hold group ${job.group}.`);
  if (job.kind === "lead") {
    if (!membership.isFilled(job.group)) throw new BusyError(`${members[membership.self].url} is being refilled.`);
    return { merged: await leadToTheEnd(node, job.group, { ...job, ...control }) };
  }
  if (job.kind === "shards") return { repairs: await repairShards(store, job.group, job.order, control) };
  const transfer = startTransfer(store.clock, control);
  const leader = peerOf(members[job.from]);
  if (job.kind === "pull") {
    await pullHot(store, job.group, leader, transfer, "follow");
  } else {
    const { cut } = await leader.summary(job.group);
    await follow(node, job.group, transfer);
    if (store.stateOf(job.group).cut < cut)
      throw new BusyError(`The replica has not adopted the version of ${leader.name}.`);
  }
  return {};
}
