/**
 * The answering side of `Peer`: what a store sends to a host that repairs or catches up from it. Merges continue meanwhile. A
 * read from a version that has been replaced fails with a `BusyError`, so that the caller does not take it for damage.
 */

import { openStored, withFile } from "../../engine/disk/whole-file.ts";
import { BusyError, DamageError, InputError, keepDamage } from "../../engine/errors.ts";
import { ATTRIBUTES, isRunFileName, runFileNames } from "../../engine/file-names.ts";
import { type AddressId, ID_END } from "../../engine/needle/address.ts";
import type { Stamp } from "../../engine/needle/stamp.ts";
import type { Store } from "../../engine/store.ts";
import { blobCountOf } from "../../engine/version/attributes.ts";
import { hasDamage, hasLosses, isVersionLost } from "../../engine/version/group.ts";
import type { RunPlace } from "../../engine/version/run-list.ts";
import { SLOTS_PER_BLOCK } from "../../engine/warm/files/key-slots.ts";
import { labelOf, type WarmName } from "../../engine/warm/warm-version.ts";
import type { GroupSummary, HotPage, NeedleCopy } from "./peer.ts";

export const MOST_READ_BYTES = 4 * 1024 * 1024;

const READ_ATTEMPTS = 20;
const INSTALL_PAUSE_MS = 50;
const PAGE_ENTRIES = 2048;

/** Summarizes the group from the store's own state. In a cluster, `Replica.summary` adds what the membership knows. */
export function summaryOf(store: Store, group: number): GroupSummary {
  const { state } = store.groups[group];
  const { entries, digest, blobs, bytes } = store.tallyOf(group);
  if (store.drives.homeOf(group).needsIndexRebuild) throw new BusyError("The hot index is about to be rebuilt.");
  const warm = state.version?.facts.warm ?? [];
  return {
    group,
    cut: state.cut,
    version: state.onDisk && !store.isDown(group) && !isVersionLost(state) ? state.onDisk.name.slice(0, 8) : null,
    hotNeedles: entries,
    hotDigest: digest.toString(16),
    highest: store.highestOf(group),
    fence: store.fenceOf(group),
    isFilled: !store.hasGap(group),
    isBusy: !store.upkeep.isFree([group]),
    isDamaged: hasDamage(state) || warm.some(({ version }) => store.warm.lacksKeys(version)),
    blobCount: blobs + blobCountOf(state.version?.facts),
    bytes: bytes + (state.version?.dataBytes ?? 0),
    warmBytes: warm.reduce((sum, { blobBytes }) => sum + blobBytes, 0),
    hasLosses: hasLosses(state) || warm.some(({ version }) => store.warm.hasLostKeys(version)),
    refusesWrites: store.refusesWrites(group),
  };
}

/** `cut` is that of the file's run, or for `attributes` that of the version. */
export async function readVersionFile(
  store: Store,
  group: number,
  cut: Stamp,
  name: string,
  offsetBytes: number,
  lengthBytes: number,
): Promise<Buffer> {
  const isKnown = name === ATTRIBUTES || isRunFileName(name);
  const isInBounds =
    Number.isSafeInteger(offsetBytes) && offsetBytes >= 0 && lengthBytes >= 0 && lengthBytes <= MOST_READ_BYTES;
  if (!isKnown || !isInBounds) throw new InputError("That is no part of a version.");
  const own = store.groups[group];
  for (let attempt = 1; attempt <= READ_ATTEMPTS; attempt++) {
    const { base, state } = own;
    // A run stays the same file from one version to the next, so a long fetch outlasts the merges that keep the run.
    const isOfRun = (run: RunPlace): boolean => run.cut === cut && runFileNames(run).includes(name);
    const isHeld = name === ATTRIBUTES ? base?.cut === cut : state.onDisk?.runs.some(isOfRun);
    if (!base || !isHeld || store.isDown(group)) break;
    const opening = openStored(store.disk, `${base.dir}/${name}`, "read");
    const bytes = await withFile(opening, (file) => file.read(offsetBytes, lengthBytes)).catch(keepDamage);
    // A version that was replaced during the read would look damaged.
    if (!own.isInstalling && own.state === state) {
      if (bytes instanceof DamageError) throw bytes;
      return bytes;
    }
    if (own.isInstalling) await store.clock.sleep(INSTALL_PAUSE_MS);
  }
  throw new BusyError(`The version of group ${group} has changed.`);
}

export async function readKeySlots(store: Store, name: WarmName, first: number, count: number): Promise<Buffer> {
  if (!(Number.isInteger(first) && first >= 0 && count > 0 && count <= SLOTS_PER_BLOCK))
    throw new InputError("That is no part of a key file.");
  const keys = store.warm.keys.find(name);
  if (!keys) throw new DamageError(`This host has no keys of ${labelOf(name)}.`);
  const block = await keys.block(first, count);
  keys.isDamaged ||= block.slots.includes(undefined);
  return keys.encodeBlock(block);
}

/** The summary and the entries are taken at the same moment, so the caller can tell if a merge has removed entries. */
export async function hotPageOf(
  store: Store,
  summaryNow: () => GroupSummary,
  startId: AddressId,
  digest: string,
): Promise<HotPage> {
  const before = summaryNow();
  if (digest !== before.hotDigest)
    await store.hotOf(before.group).index.preloadRange(before.group, startId, ID_END, PAGE_ENTRIES);
  const summary = summaryNow();
  if (digest === summary.hotDigest) return { summary, entries: [], nextId: null };
  const { entries, nextId = null } = store
    .hotOf(summary.group)
    .index.page(summary.group, startId, ID_END, PAGE_ENTRIES);
  return { summary, entries: entries.map(({ id, stamp }) => [id, stamp]), nextId };
}

export async function copiesOf(store: Store, ids: readonly AddressId[]): Promise<(NeedleCopy | null)[]> {
  const copies: (NeedleCopy | null)[] = [];
  for (let bytes = 0; copies.length < ids.length && bytes < MOST_READ_BYTES; ) {
    const copy = await store.copyOf(store.locate(ids[copies.length])).catch(keepDamage);
    if (!copy || copy instanceof DamageError) {
      copies.push(null);
    } else {
      copies.push({ summary: copy.summary, bytes: Buffer.concat(copy.parts) });
      bytes += copy.needleBytes;
    }
  }
  return copies;
}
