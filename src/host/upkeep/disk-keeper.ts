/**
 * Background work for a host with several disks. It probes each disk to notice one that fails, and moves groups between disks
 * so that a new disk gets its share.
 */

import { clearStrays, moveGroup, plannedMove } from "../../../engine/drives/move-group.ts";
import { groupBytesOf } from "../../../engine/drives/reserve.ts";
import type { Store } from "../../../engine/store.ts";
import type { Loops } from "../../background/loops.ts";

const PROBE_EVERY_MS = 2000;
const BALANCE_EVERY_MS = 1000;

export function keepDisks(store: Store, loops: Loops, bytesPerSecond: number | undefined): void {
  if (store.drives.all.length < 2) return;
  const { log } = store;
  const retries = loops.retries(10_000, 3600_000);
  let mayHaveStrays = true;
  loops.repeat(PROBE_EVERY_MS, "write to the disks", () => store.watch.check(0));
  loops.repeat(BALANCE_EVERY_MS, "move a group to another disk", async () => {
    if (store.needsIndexRebuild) return;
    if (mayHaveStrays) await clearStrays(store);
    mayHaveStrays = false;
    while (!loops.signal.aborted) {
      const move = plannedMove(store, (group) => retries.isDue(`move group ${group} to another disk`));
      if (!move) return;
      const { group, to } = move;
      const job = { kind: "move", subject: `group ${group} to ${to.path}`, totalBytes: groupBytesOf(store, group) };
      mayHaveStrays = true;
      await retries.attempt(`move group ${group} to another disk`, () =>
        loops.jobs.run(job, { bytesPerSecond, signal: loops.signal }, (control) =>
          moveGroup(store, group, to, control),
        ),
      );
      log.info({ group, disk: to.path }, "Moved a group to another disk.");
    }
  });
}
