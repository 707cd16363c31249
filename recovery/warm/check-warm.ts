/**
 * Checks the warm tier, for `verify` and the scrub. A host reads its own shards and key files, and learns the state of the
 * other shards from the shard map. If a warm version lacks keys, or more shards than its parity makes up for, `verifyWarm`
 * reads the group's warm blobs to find out which are lost.
 */

import { createPace, type JobControl, type Pace } from "../../engine/concurrency/pace.ts";
import { mapBounded } from "../../engine/concurrency/settle.ts";
import { keepDamage, keepFailure, StoreError } from "../../engine/errors.ts";
import { keysPath, shardPath } from "../../engine/file-names.ts";
import { listNeedles } from "../../engine/listing.ts";
import { ID_END } from "../../engine/needle/address.ts";
import { isLive, isStub, type NamedSummary } from "../../engine/needle/summary.ts";
import type { Store } from "../../engine/store.ts";
import { shardsOf } from "../../engine/warm/code/parts.ts";
import { isRecoverable } from "../../engine/warm/code/recipe.ts";
import { type KeyCopy, type KeyFile, slotRunsOf } from "../../engine/warm/files/key-file.ts";
import { encodeKeysHeader } from "../../engine/warm/files/key-slots.ts";
import { checkShard } from "../../engine/warm/files/shard-file.ts";
import type { WarmVersion } from "../../engine/warm/warm-version.ts";
import { type DamagedFile, type DamageReport, MOST_LISTED, relativeIn } from "../check/report.ts";
import type { VerifyOptions } from "../check/verify.ts";
import { checkLiveKeys } from "./live-keys.ts";

const READS_AT_ONCE = 4;
const PAGE_NEEDLES = 256;

/** Reads this host's shards and key files of the group, and marks the damaged ones for repair. */
export async function checkWarmFiles(store: Store, group: number, control: JobControl): Promise<DamagedFile[]> {
  const { shards } = store.warm;
  const faults: DamagedFile[] = [];
  for (const own of shards.all.filter((shard) => shard.group === group)) {
    const { path, id, shard } = own;
    const problem = await store.runTask(checkShard, { path, name: { group, id, shard } }, control);
    if (!shards.of(own).includes(own)) continue;
    shards.mark(own, problem !== undefined);
    if (problem) faults.push({ file: relativeIn(store, path), problem });
  }
  const pace = createPace(store.clock, control);
  for (const version of store.warm.versionsOf(group)) {
    const keys = store.warm.keys.find(version);
    if (!keys?.copies.length)
      faults.push({ file: relativeIn(store, keysPath(store.drives.homeOf(group).path, version)), problem: "missing" });
    for (const copy of keys?.copies ?? []) {
      const count = keys?.wronglyDestroyed.size;
      if (count)
        faults.push({ file: relativeIn(store, copy.path), problem: `the keys of ${count} live blobs are destroyed` });
      const problem = await checkKeys(keys as KeyFile, copy, version, pace);
      if (!problem || store.warm.keys.find(version) !== keys) continue;
      (keys as KeyFile).isDamaged = true;
      faults.push({ file: relativeIn(store, copy.path), problem });
    }
  }
  return faults;
}

async function checkKeys(keys: KeyFile, copy: KeyCopy, version: WarmVersion, pace: Pace): Promise<string | undefined> {
  let damaged = 0;
  for (const [first, count] of slotRunsOf(version)) {
    const bytes = await keys.writing.run(() => keys.read(copy, first, count));
    damaged += keys.codec.combine(first, count, [bytes]).filter((slot) => !slot).length;
    await pace(bytes.length);
  }
  if (damaged > 0) return `${damaged} of ${version.slots} slots fail their checksums`;
  return (await keys.read(copy, -1, 1)).equals(encodeKeysHeader(version)) ? undefined : "its header is damaged";
}

/**
 * Adds to `report` this host's damaged warm files, the shards that no host has a valid copy of, and the warm blobs that cannot
 * be read. Returns the stubs of those blobs.
 */
export async function verifyWarm(
  store: Store,
  groups: readonly number[],
  report: DamageReport,
  given: Omit<VerifyOptions, "groups">,
): Promise<NamedSummary[]> {
  const { map } = store.warm;
  const onBytes = (bytes: number): void => {
    report.checkedBytes += bytes;
    given.onBytes?.(bytes);
  };
  const lost: NamedSummary[] = [];
  await store.warm.rescan();
  for (const group of groups) {
    await checkLiveKeys(store, group, given.withScratch, given).catch(keepDamage);
    report.files.push(...(await checkWarmFiles(store, group, { ...given, onBytes })));
  }

  const versions = groups.flatMap((group) => store.warm.versionsOf(group));
  if (versions.length > 0) await map.refresh();
  const doubtful = new Set<number>();
  for (const version of versions) {
    const copies = map.copiesOf(version);
    const damaged = shardsOf(version).filter(
      (shard) => !copies.some((copy) => copy.shard === shard && !copy.isDamaged),
    );
    for (const shard of damaged) {
      const holder = copies.find((copy) => copy.shard === shard)?.holder.name;
      const file = shardPath("", { ...version, shard }).slice(1);
      if (holder !== map.holders.self)
        report.files.push({
          file,
          problem: holder ? `damaged on ${holder}` : `on no ${map.holders.domain} that can be reached`,
        });
    }
    if (
      !isRecoverable(
        version,
        copies.filter(({ isDamaged }) => !isDamaged),
      ) ||
      store.warm.lacksKeys(version)
    )
      doubtful.add(version.group);
  }
  for (const group of doubtful) {
    for await (const needle of unreadableBlobs(store, group, createPace(store.clock, given))) {
      report.addLostWarm(group, needle.id);
      if (lost.length < MOST_LISTED) lost.push(needle);
    }
  }
  return lost;
}

async function* unreadableBlobs(store: Store, number: number, pace: Pace): AsyncGenerator<NamedSummary> {
  const group = store.groups[number];
  // A page at a time, since a listing that is open keeps merges waiting.
  for (let startId = ""; !store.isDown(number) && !group.state.damage; ) {
    const page: NamedSummary[] = [];
    const fill = async (): Promise<void> => {
      for await (const needles of listNeedles(store, [group], { startId, endId: ID_END }, PAGE_NEEDLES))
        if (page.push(...needles) >= PAGE_NEEDLES) break;
    };
    // Damage to the names is in the report already.
    await fill().catch(keepDamage);
    if (page.length === 0) return;
    startId = `${page[page.length - 1].id}\0`;
    const stubs = page.filter((needle) => isStub(needle) && isLive(needle, store.time.nowMs()));
    const isLost = async ({ id }: NamedSummary): Promise<boolean> =>
      (await store.read(store.locate(id), "all").catch(keepFailure)) instanceof StoreError;
    const outcomes = await mapBounded(stubs, READS_AT_ONCE, isLost);
    yield* stubs.filter((_, at) => outcomes[at]);
    await pace(0);
  }
}
