import { mapBounded } from "../../engine/concurrency/settle.ts";
import type { NamedSummary } from "../../engine/needle/summary.ts";
import type { Store } from "../../engine/store.ts";
import type { RecoverOptions, Recovery } from "../../recovery/recover.ts";
import { recover } from "../../recovery/recover.ts";
import { DamageReport } from "../../recovery/report.ts";
import { groupsOf } from "../../recovery/verify.ts";
import { verifyWarm } from "../../recovery/warm/check-warm.ts";
import type { BlobService } from "../blobs/blob-service.ts";
import type { WarmUpkeep } from "./warm-upkeep.ts";

const DELETES_AT_ONCE = 32;

interface Parts {
  store: Store;
  warm: WarmUpkeep;
  blobs: BlobService;
  merge(): Promise<unknown>;
}

/** The groups' own files come first, since their stubs say which warm versions there are. */
export async function recoverTiers({ store, warm, blobs, merge }: Parts, options: RecoverOptions): Promise<Recovery> {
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
  if (acceptLoss && after.lost.length > 0) {
    const absent = store.warm.map.awaited();
    const error =
      absent.length > 0 ? `Shards may yet come back: ${absent.join(", ")} is down, or lacks a disk.` : undefined;
    repairs.push({
      description: `Delete the ${after.lost.length} warm blobs that cannot be read.`,
      fetchedBytes: 0,
      error,
    });
    if (!error && !dryRun) {
      await mapBounded(after.lost, DELETES_AT_ONCE, (needle) => blobs.deleteExactly(needle));
      await merge();
      after = await checkWarm();
    }
  }
  return { found: found.with(before.report), left: left.with(after.report), repairs, unheard };
}
