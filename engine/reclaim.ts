import { createPace, type JobControl } from "./concurrency/pace.ts";
import { ignoreDiskError } from "./errors.ts";
import { compact, wastefulVolumes } from "./hot/compaction.ts";
import type { Store } from "./store.ts";

/**
 * Gives back the space of the hot tier's dead needles and entries, and returns how many volumes went. `eager` also
 * closes open volumes that free little. The caller holds `store.upkeep`.
 */
export async function reclaim(store: Store, eager: boolean, control: JobControl = {}): Promise<number> {
  const { hot } = store;
  const victims = wastefulVolumes(hot, eager);
  if (victims.length === 0 && !eager) return 0;
  await compact(hot, victims, createPace(store.options.clock, control));
  // Neither step is needed for safety, and a disk that is too full for them is no reason to report a failure.
  await hot.checkpoint().catch(ignoreDiskError);
  await hot.index.shrink().catch(ignoreDiskError);
  return victims.length;
}
