/**
 * Runs `recover` over all tiers. The groups' own files are repaired first, because their stubs say which warm versions exist,
 * and then the warm keys and shards. Unreadable warm blobs are deleted only with `--accept-loss`, and never while a host or
 * disk that may hold their shards is away.
 */

import { mapBounded } from "../../../engine/concurrency/settle.ts";
import { keepFailure, WarmLossError } from "../../../engine/errors.ts";
import type { NamedSummary } from "../../../engine/needle/summary.ts";
import type { Store } from "../../../engine/store.ts";
import { isRecoverable } from "../../../engine/warm/code/recipe.ts";
import type { WarmVersion } from "../../../engine/warm/warm-version.ts";
import { DamageReport } from "../../../recovery/check/report.ts";
import { groupsOf } from "../../../recovery/check/verify.ts";
import type { RecoverOptions, Recovery } from "../../../recovery/recover.ts";
import { recover } from "../../../recovery/recover.ts";
import { verifyWarm } from "../../../recovery/warm/check-warm.ts";
import type { BlobService } from "../../blobs/service/blob-service.ts";
import type { Topology } from "../../cluster/topology.ts";
import type { WarmUpkeep } from "../upkeep/warm-upkeep.ts";

const DELETES_AT_ONCE = 32;

interface Parts {
  store: Store;
  warm: WarmUpkeep;
  blobs: BlobService;
  topology: Topology;
}

export async function recoverTiers(
  { store, warm, blobs, topology }: Parts,
  options: RecoverOptions,
): Promise<Recovery> {
  const { replicas, dryRun = false, acceptLoss } = options;
  const groups = groupsOf(store, options.groups);
  const checkWarm = async (): Promise<{ report: DamageReport; lost: NamedSummary[] }> => {
    const report = new DamageReport();
    return { report, lost: await verifyWarm(store, groups, report, { ...options, bytesPerSecond: undefined }) };
  };

  const { found, left, repairs, unheard } = await recover(store, options);
  const before = await checkWarm();
  repairs.push(...(await warm.recover(groups, replicas, dryRun, options)));
  let after = dryRun || before.report.isHealthy ? before : await checkWarm();
  const [{ absent }, count] = [store.warm.map, repairs.length];
  if (acceptLoss && after.lost.length > 0) {
    const error =
      absent.length > 0 ? `Shards may yet come back: ${absent.join(", ")} is down, or lacks a disk.` : undefined;
    repairs.push({
      description: `Delete the ${after.lost.length} warm blobs that cannot be read.`,
      fetchedBytes: 0,
      error,
    });
    if (!error && !dryRun) {
      await mapBounded(after.lost, DELETES_AT_ONCE, (needle) => deleteIfLost(blobs, needle));
    }
  }
  // If a warm version has too few shards to be rebuilt, its readable blobs are safe only once they are in a new one.
  const isShort = (version: WarmVersion): boolean =>
    !isRecoverable(
      version,
      store.warm.map.copiesOf(version).filter(({ isDamaged }) => !isDamaged),
    );
  for (const group of dryRun || absent.length > 0 ? [] : groups) {
    const rewrites = store.warm
      .versionsOf(group)
      .filter(isShort)
      .map(({ id }) => id);
    if (rewrites.length === 0 || store.isDown(group)) continue;
    const order = {
      isForced: false,
      isUnattended: false,
      cooling: { code: warm.policy.code, isEager: true, rewrites },
    };
    const outcome = await topology
      .merge(group, order, options)
      .then(() => warm.tidy([group], options))
      .catch(keepFailure);
    repairs.push({
      description: `Group ${group}: cool anew what can be read of the warm versions that have too few shards.`,
      group,
      fetchedBytes: 0,
      error: outcome?.message,
    });
  }
  if (repairs.length > count) after = await checkWarm();
  return { found: found.with(before.report), left: left.with(after.report), repairs, unheard };
}

/**
 * Deletes a warm blob only if one more read, through every replica, fails too: a host may have come back, or another may have
 * the blob's key.
 */
async function deleteIfLost(blobs: BlobService, needle: NamedSummary): Promise<void> {
  if ((await blobs.read(blobs.addressOf(needle.id), "all").catch(keepFailure)) instanceof WarmLossError)
    await blobs.deleteExactly(needle);
}
