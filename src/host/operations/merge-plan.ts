/**
 * The answer to `merge --dry-run`: which groups a merge would rewrite, and what it would cool. It changes nothing.
 *
 * A group that this host does not hold is judged by its replicas' summaries and its version's attributes. The blobs to cool
 * are counted from a listing if the store is small, and otherwise estimated from the span of each tier's stamps.
 */

import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { keepFailure, StoreError, UnreachableError } from "../../../engine/errors.ts";
import { hotSinceMsOf } from "../../../engine/hot/index-records.ts";
import { ID_END, isInner } from "../../../engine/needle/address.ts";
import { storedMsOf } from "../../../engine/needle/blob-time.ts";
import { timeMsOf } from "../../../engine/needle/stamp.ts";
import { isLive } from "../../../engine/needle/summary.ts";
import type { Store } from "../../../engine/store.ts";
import {
  blobCountOf,
  dataBytesOf,
  mergedBlobCountOf,
  type VersionFacts,
  versionNameOf,
  warmBlobCountOf,
} from "../../../engine/version/attributes.ts";
import { codeText, DEFAULT_CODE, parseCode } from "../../../engine/warm/code/reed-solomon.ts";
import { type CoolingOrder, needsRecoding, rewritesAmong } from "../../../engine/warm/cooling/policy.ts";
import { checkCode } from "../../../engine/warm/cooling/spots.ts";
import type { ShardMap } from "../../../engine/warm/shard-map.ts";
import { mayCool } from "../../../engine/warm/stub.ts";
import { survey, versionAmong } from "../../../recovery/catch-up.ts";
import { fetchAttributes } from "../../../recovery/fetch/fetch-blocks.ts";
import type { MergeOrder } from "../../../recovery/peers/merged-group.ts";
import type { Replicas } from "../../../recovery/peers/peer.ts";
import { startTransfer } from "../../../recovery/peers/transfer.ts";
import type { Topology } from "../../cluster/topology.ts";
import { hasWorkToMerge } from "../standalone/standalone.ts";
import type { MergeAnswer, PlannedCooling } from "./requests.ts";

const GROUPS_AT_ONCE = 16;
const MOST_LISTED = 100_000;

interface Parts {
  store: Store;
  topology: Topology;
}

interface Amount {
  blobs: number;
  bytes: number;
}

/** Needles that were written between two times. */
interface Tier extends Amount {
  oldestMs: number;
  newestMs: number;
}

/** What is known of a group without reading its needles. */
interface GroupView {
  group: number;
  facts: VersionFacts | undefined;
  hotNeedles: number;
  hot: Tier | undefined;
  /** Whether the group needs a merge for a reason other than hot needles, expiries and cooling. */
  isDue: boolean;
}

export async function planMerge(
  parts: Parts,
  groups: readonly number[],
  order: MergeOrder & { cooling: CoolingOrder },
  { trustsClock = false, mostListed = MOST_LISTED } = {},
): Promise<MergeAnswer> {
  const { store, topology } = parts;
  const replicas = await topology.replicas().catch(keepFailure);
  const outcomes = await mapBounded(groups, GROUPS_AT_ONCE, (group) =>
    viewOf(store, replicas instanceof StoreError ? { peersOf: () => [] } : replicas, group, order).catch(keepFailure),
  );
  const views = outcomes.filter((outcome): outcome is GroupView => !(outcome instanceof StoreError));
  const failed: MergeAnswer["failed"] = outcomes.flatMap((outcome, at) =>
    outcome instanceof StoreError ? [{ group: groups[at], error: outcome.message }] : [],
  );

  const { afterMs } = order.cooling;
  const beforeMs = afterMs === undefined ? 0 : store.time.nowMs() - afterMs;
  const needles = views.reduce((sum, { facts, hotNeedles }) => sum + hotNeedles + (facts?.needles ?? 0), 0);
  const isListable = afterMs !== undefined && (needles / groups.length) * store.groups.length <= mostListed;
  const listed = isListable ? await countOld(parts, beforeMs, mostListed).catch(keepFailure) : undefined;
  const cooling = views.flatMap((view) => {
    const old = Array.isArray(listed) ? listed[view.group] : estimateOld(view, beforeMs);
    return coolingOf(store.warm.map, view, old, order.cooling) ?? [];
  });
  for (const [code, own] of Map.groupBy(cooling, (each) => each.code)) {
    const failure = await checkCode(store.warm.map, store.warm.map.layoutOf(parseCode(code))).catch(keepFailure);
    if (failure) for (const each of own) each.refusal = failure.message;
  }

  const cooled = new Set(cooling.flatMap(({ group, refusal }) => (refusal ? [] : [group])));
  const reachedMs = trustsClock ? store.time.nowMs() : store.time.reachedMs();
  const hasExpired = ({ facts }: GroupView): boolean => (facts?.firstExpiryMs || Number.POSITIVE_INFINITY) <= reachedMs;
  const merged = views
    .filter((view) => view.hotNeedles > 0 || view.isDue || hasExpired(view) || cooled.has(view.group))
    .map(({ group, facts, hotNeedles }) => ({
      group,
      version: facts ? versionNameOf(facts) : null,
      blobs: blobCountOf(facts),
      warm_blobs: warmBlobCountOf(facts),
      hot_needles: hotNeedles,
    }));
  const ok = failed.length === 0 && cooled.size === cooling.length;
  return { ok, dry_run: true, merged, cooling, failed, lost_count: 0, lost: [] };
}

async function viewOf(store: Store, replicas: Replicas, group: number, order: MergeOrder): Promise<GroupView> {
  const { heard, failures } = await survey(replicas.peersOf(group), group);
  const hotNeedles = Math.max(store.tallyOf(group).entries, ...heard.map(({ summary }) => summary.hotNeedles));
  if (!replicas.cluster && store.isDown(group))
    throw new StoreError(`Its disk ${store.drives.homeOf(group).path} is out of use.`);
  if (!store.isDown(group) && (replicas.cluster?.isFilled(group) ?? true)) {
    const tally = store.tallyOf(group);
    const { blobs, bytes, entries, newest } = tally;
    return {
      group,
      facts: store.stateOf(group).version?.facts,
      hotNeedles,
      hot: entries > 0 ? { blobs, bytes, oldestMs: hotSinceMsOf(tally), newestMs: timeMsOf(newest) } : undefined,
      isDue: hasWorkToMerge(store, group, { ...order, cooling: undefined }),
    };
  }

  const source = heard.find(({ summary }) => summary.isFilled);
  if (!source) throw new UnreachableError(`No replica can say what it holds. ${failures[0]?.message ?? ""}`.trim());
  const version = versionAmong(heard);
  const facts = version && (await fetchAttributes(version, startTransfer(store.clock, {}))).attributes.facts;
  // One page of the hot index serves as a sample of the whole. It does not give sizes.
  const { entries } = await source.peer.hotPage(group, "", "");
  const times = entries.map(([, stamp]) => timeMsOf(stamp));
  const hot = { blobs: hotNeedles, bytes: 0, oldestMs: Math.min(...times), newestMs: Math.max(...times) };
  const isDue = facts !== undefined && order.isForced;
  return { group, facts, hotNeedles, hot: times.length > 0 ? hot : undefined, isDue };
}

/** Counts, by group, what was written before `beforeMs` and can be cooled. Undefined if there are too many needles to list. */
async function countOld({ store, topology }: Parts, beforeMs: number, most: number): Promise<Amount[] | undefined> {
  const amounts = store.groups.map((): Amount => ({ blobs: 0, bytes: 0 }));
  const nowMs = store.time.nowMs();
  let count = 0;
  for await (const { needles } of topology.blobs.list({ startId: "", endId: ID_END }, most)) {
    count += needles.length;
    if (count > most) return undefined;
    for (const needle of needles) {
      if (!mayCool(needle) || !isLive(needle, nowMs) || storedMsOf(needle) >= beforeMs) continue;
      const amount = amounts[store.locate(needle.id).group];
      if (!isInner(needle.id)) amount.blobs++;
      amount.bytes += needle.sizeBytes;
    }
  }
  return amounts;
}

/** Estimates what was written before `beforeMs`, assuming that each tier's needles were written at an even rate. */
function estimateOld({ facts, hot }: GroupView, beforeMs: number): Amount {
  const tiers = hot ? [hot] : [];
  if (facts && facts.oldestCoolableMs !== null) {
    const chunkBytes = dataBytesOf(facts);
    tiers.push({
      blobs: mergedBlobCountOf(facts),
      bytes: facts.warm.reduce((bytes, { stubBytes }) => bytes - stubBytes, chunkBytes),
      oldestMs: facts.oldestCoolableMs,
      newestMs: timeMsOf(facts.cut),
    });
  }
  const old = { blobs: 0, bytes: 0 };
  for (const { blobs, bytes, oldestMs, newestMs } of tiers.filter((tier) => tier.oldestMs < beforeMs)) {
    const share = newestMs < beforeMs ? 1 : (beforeMs - oldestMs) / (newestMs - oldestMs);
    old.blobs += Math.ceil(blobs * share);
    old.bytes += Math.ceil(bytes * share);
  }
  return old;
}

/** Undefined if the group has nothing to cool and no warm version to rewrite. */
function coolingOf(
  map: ShardMap,
  { group, facts }: GroupView,
  old: Amount,
  order: CoolingOrder,
): PlannedCooling | undefined {
  const { afterMs, code, recodes } = order;
  const wasteful = rewritesAmong(facts?.warm ?? []);
  const rewrites = (facts?.warm ?? []).filter(
    ({ version }) => wasteful.includes(version) || (recodes && needsRecoding(map, version, code)),
  );
  if (old.blobs + old.bytes + rewrites.length === 0) return undefined;
  return {
    group,
    code: codeText(code ?? (afterMs === undefined ? rewrites[0].version : DEFAULT_CODE)),
    ...old,
    rewrites: rewrites.length,
    rewritten_bytes: rewrites.reduce((sum, { liveBytes }) => sum + liveBytes, 0),
  };
}
