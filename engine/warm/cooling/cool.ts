/**
 * The step of a merge that moves old blobs into the warm tier. It encrypts and erasure-codes them into a new warm version,
 * sends the shards to their disks, and gives the merge stubs to write in place of the needles. By then the key file is synced
 * on this host, and every shard has been synced, read back and committed. The full copies are given up only when the merge
 * installs its version, and `commitCooling` checks the shards once more just before that.
 */

import { createPace, type JobControl } from "../../concurrency/pace.ts";
import { mapBounded } from "../../concurrency/settle.ts";
import { withFile } from "../../disk/whole-file.ts";
import { CoolingError, ignoreDiskError, keepFailure, StoreError } from "../../errors.ts";
import { keysPath, temporary } from "../../file-names.ts";
import type { BuildOrder } from "../../merge/build-version.ts";
import { writeCopies } from "../../merge/copies.ts";
import type { Copies } from "../../merge/inputs.ts";
import type { EncodedNeedle } from "../../needle/needle.ts";
import { WRITE_TIME } from "../../needle/summary.ts";
import type { Store } from "../../store.ts";
import { columnOf, partsOf } from "../code/parts.ts";
import { shred } from "../files/key-shelf.ts";
import { shardBytesOf } from "../files/shard-file.ts";
import { ensureWarmDirectory } from "../files/warm-directory.ts";
import { findStubs, isMarked } from "../find-stubs.ts";
import { commitShard } from "../shard-host.ts";
import { outlives } from "../sites.ts";
import { thawEach } from "../thaw.ts";
import type { WarmVersion } from "../warm-version.ts";
import { encodeNeedles, scratchShardPath } from "./encode-needles.ts";
import type { CoolingPlan } from "./policy.ts";
import { checkCode, spotsOfNew } from "./spots.ts";

type StoreParts = Pick<
  Store,
  "clock" | "disk" | "drives" | "runTask" | "stateOf" | "tallyOf" | "warm" | "warmUnitBytes"
>;

const SEND_BYTES = 2 * 1024 * 1024;
const SHARDS_AT_ONCE_PER_PART = 5;

/** Makes a warm version of the group's old needles, and returns it with their stubs. Undefined if there is nothing to cool. */
export async function cool(
  store: StoreParts,
  order: BuildOrder,
  plan: CoolingPlan,
  control: JobControl,
): Promise<{ version: WarmVersion; stubs: Copies } | undefined> {
  const { disk, runTask, warmUnitBytes: unitBytes } = store;
  const { group, cut: id } = order;
  const drive = store.drives.homeOf(group);
  const newKeys = temporary(keysPath(drive.path, { group, id }));
  try {
    await checkCode(store.warm.map, plan.code);
    const thawed = await thawRewrites(store, order, plan.rewrites, control);
    await ensureWarmDirectory(disk, drive, group);
    const encoding = {
      ...order,
      copies: thawed ? [thawed] : [],
      shape: { group, id, ...plan.code, unitBytes },
      beforeMs: plan.beforeMs,
      hasWriteTimes:
        store.tallyOf(group).oldestWriteMs !== undefined ||
        ((store.stateOf(group).version?.facts.needleFlags ?? 0) & WRITE_TIME) > 0,
    };
    const cooled = await runTask(encodeNeedles, { ...encoding, keysPath: newKeys }, control);
    if (!cooled) return undefined;
    await sendShards(store, cooled.version, order.scratchDir, control);
    await store.warm.keys.commit(cooled.version, drive);
    return cooled;
  } catch (error) {
    throw new CoolingError(`Nothing was cooled. ${keepFailure(error).message}`);
  } finally {
    await shred(disk, newKeys).catch(ignoreDiskError);
  }
}

/**
 * Runs `install`, which gives up the replicated copies, only if every shard is still there, on a host that is staying. A cooling may
 * take hours, and hosts come and go meanwhile.
 */
export async function commitCooling(
  { warm }: StoreParts,
  version: WarmVersion,
  install: () => Promise<void>,
): Promise<void> {
  await warm.map.refresh();
  if (!warm.map.isComplete(version))
    throw new CoolingError("Nothing was cooled. A host that had been sent shards has failed or is leaving.");
  if (
    warm.map.sites.length > 1 &&
    !outlives(
      version,
      warm.map.copiesOf(version).filter(({ isDamaged }) => !isDamaged),
      "site",
    )
  )
    throw new CoolingError("Nothing was cooled. The hosts' sites have changed, and the shards would not outlive one.");
  warm.isCommitting = true;
  try {
    await install();
  } finally {
    warm.isCommitting = false;
  }
}

/**
 * Reads back the live needles of the warm versions that are to be rewritten. A needle that cannot be read keeps its stub, and
 * so keeps its old warm version alive.
 */
async function thawRewrites(
  store: StoreParts,
  order: BuildOrder,
  versions: readonly WarmVersion[],
  control: JobControl,
): Promise<Copies | undefined> {
  if (versions.length === 0) return undefined;
  const { disk, clock, runTask } = store;
  const { marks } = await runTask(findStubs, { ...order, versions }, { signal: control.signal });
  const pace = createPace(clock, control);
  async function* needles(): AsyncGenerator<EncodedNeedle[]> {
    for (const [at, version] of versions.entries()) {
      if (!(yield* thawEach(store, version, (slot) => isMarked(marks[at], slot), pace)))
        store.warm.unreadable.add(version.id);
    }
  }
  return writeCopies(disk, `${order.scratchDir}/thawed`, needles());
}

async function sendShards(
  store: StoreParts,
  version: WarmVersion,
  scratchDir: string,
  control: JobControl,
): Promise<void> {
  const { disk, clock } = store;
  const { group, id } = version;
  const sizeBytes = shardBytesOf(version);
  await checkCode(store.warm.map, version, sizeBytes);
  const targets = spotsOfNew(store.warm.map, version, sizeBytes).map(({ holder, disk: number }, shard) => ({
    holder,
    file: { group, id, shard, disk: number },
  }));
  // By columns, so that every site is sent to at once.
  const inTurn = targets.toSorted((a, b) => columnOf(version, a.file.shard) - columnOf(version, b.file.shard));
  const pace = createPace(clock, { ...control, onBytes: undefined });
  try {
    await mapBounded(inTurn, SHARDS_AT_ONCE_PER_PART * partsOf(version).length, async ({ holder, file }) => {
      const path = scratchShardPath(scratchDir, file.shard);
      await withFile(disk.open(path, "read"), async (source) => {
        for (let at = 0; at < sizeBytes; at += SEND_BYTES) {
          const bytes = await source.read(at, Math.min(SEND_BYTES, sizeBytes - at));
          await holder.host.write(file, at, bytes);
          await pace(bytes.length);
        }
      });
      await commitShard(holder.host, file);
      await disk.remove(path);
    });
  } catch (error) {
    if (error instanceof StoreError)
      await Promise.all(targets.map(({ holder, file }) => holder.host.drop(file).catch(keepFailure)));
    throw error;
  }
}
