/**
 * A member's answer to Pitchfork's health probe. The member syncs a write on each disk, reads one needle, and checks its free
 * space. It also reports on shards, so that Pitchfork knows when a leaving member is no longer needed.
 */

import { within } from "../../../engine/concurrency/patience.ts";
import { STALLED_MS } from "../../../engine/drives/disk-watch.ts";
import { measureSpace } from "../../../engine/drives/reserve.ts";
import { DamageError, DiskError } from "../../../engine/errors.ts";
import { listNeedles } from "../../../engine/listing.ts";
import { ID_END } from "../../../engine/needle/address.ts";
import { isStub, isTombstone } from "../../../engine/needle/summary.ts";
import { domainsFor } from "../../../engine/warm/placement.ts";
import type { Node } from "../node/node.ts";
import { lacksShards } from "../replica/warm-replica.ts";
import type { Health } from "../wire/calls.ts";

/** A disk has room for more groups if its free space beyond the reserve exceeds this share of it, or the reserve's own size. */
const ROOMY_SHARE = 0.05;
const PATIENCE_MS = 1000;

export async function checkHealth(node: Node, turn: number): Promise<Health> {
  const versions = node.membership.held.flatMap((group) => node.store.warm.versionsOf(group));
  const hostsFor = (spansSites: boolean): number =>
    versions.reduce((most, code) => (!!code.spansSites === spansSites ? Math.max(most, domainsFor(code)) : most), 0);
  return {
    ...(await checkDisks(node, turn)),
    hasShards: hasShards(node),
    lacksShards: lacksShards(node),
    shardHosts: hostsFor(false),
    siteHosts: hostsFor(true),
  };
}

/** Undefined if the host cannot tell, because a disk that is out of use may hold shards that are still needed. */
function hasShards({ store: { warm, drives } }: Node): boolean | undefined {
  if (!warm.shards.isEmpty) return true;
  return drives.live.length === drives.all.length ? false : undefined;
}

/** Syncs a write on each disk, and reads a needle of one group. `turn` rotates through the groups. */
async function checkDisks(node: Node, turn: number): Promise<Health> {
  const { store, membership } = node;
  const groups = membership.held.filter((group) => !store.isDown(group));
  try {
    await store.watch.check(PATIENCE_MS);
    if (store.watch.waitedMs >= STALLED_MS) return { problem: "Its disk does not finish a sync.", hasRoom: false };
    const reading = measureSpace(store).then(() =>
      groups.length > 0 ? readOne(node, groups[turn % groups.length]) : undefined,
    );
    await within(store.clock, PATIENCE_MS, reading);
  } catch (error) {
    if (error instanceof DiskError) return { problem: `Its disk fails: ${error.message}`, hasRoom: false };
    throw error;
  }
  const { live } = store.drives;
  const full = live.find((drive) => drive.isFull);
  if (full) return { problem: `Its disk ${full.path} is full.`, hasRoom: false };
  const [refusal] = live.flatMap((drive) => store.watch.refusalOf(drive) ?? []);
  if (refusal) return { problem: `Its disk fails: ${refusal.message}`, hasRoom: false };
  return {
    hasRoom: live.some(
      ({ freeBytes, reserveBytes, capacityBytes }) =>
        freeBytes - reserveBytes > Math.min(capacityBytes * ROOMY_SHARE, reserveBytes),
    ),
  };
}

/** Reads one needle of the group. Damage only marks the group for repair, and does not make the whole host count as failing. */
async function readOne({ store, suspects }: Node, group: number): Promise<void> {
  if (store.drives.homeOf(group).needsIndexRebuild) return;
  try {
    let id: string | undefined;
    for await (const needles of listNeedles(store, [store.groups[group]], { startId: "", endId: ID_END }, 1)) {
      id = needles.find((needle) => !isTombstone(needle) && !isStub(needle))?.id;
      break;
    }
    if (id !== undefined) await store.read(store.locate(id), { first: 0, last: 0 });
  } catch (error) {
    if (!(error instanceof DamageError)) throw error;
    suspects.add(group);
  }
}
