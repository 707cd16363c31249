/** Opens the migrations of a host's old trees, and runs them in the background. */

import { createPace } from "../../engine/concurrency/pace.ts";
import { BusyError, ignoreDiskError } from "../../engine/errors.ts";
import type { Store } from "../../engine/store.ts";
import type { Loops } from "../background/loops.ts";
import { Retries } from "../background/retries.ts";
import type { Storage } from "../blobs/storage.ts";
import { Migration } from "./migration.ts";
import type { Tree } from "./tree.ts";

type StoreParts = Pick<Store, "clock" | "drives" | "identity" | "log">;

const TICK_MS = 500;

/**
 * Opens a migration for each bucket that has, or has had, an old tree. The store remembers those buckets, so that a delete is
 * marked even by a host or a command that is started without `--fallback-dir`.
 */
export async function openMigrations(
  store: StoreParts,
  storage: Storage,
  trees: ReadonlyMap<string, Tree>,
): Promise<Migration[]> {
  const known = store.identity.fallbacks ?? [];
  const buckets = [...new Set([...known, ...trees.keys()])];
  if (buckets.length > known.length) {
    store.identity.fallbacks = buckets;
    await store.drives.save().catch(ignoreDiskError);
  }
  return buckets.map((bucket) => new Migration(storage, bucket, trees.get(bucket)));
}

/** Starts moving the files in the background. In a cluster, the leader of group 0 does it. */
export function startMigrations(
  store: StoreParts,
  topology: { leads(group: number): boolean },
  loops: Loops,
  migrations: readonly Migration[],
  bytesPerSecond: number,
): void {
  if (migrations.length === 0) return;
  const { clock, log } = store;
  const retries = new Retries(clock, 2000, 600_000);
  loops.repeat(TICK_MS, "move the old files in", async () => {
    for (const migration of migrations) {
      const { bucket } = migration;
      const tree = topology.leads(0) && retries.isDue(bucket) && (await migration.activeTree());
      if (!tree) continue;
      await loops.jobs
        .run({ kind: "migration", subject: bucket }, { bytesPerSecond, signal: loops.signal }, (control) =>
          migration.run(tree, createPace(clock, control), log),
        )
        .catch((error) => {
          retries.note(bucket, error instanceof BusyError);
          throw error;
        });
    }
  });
}
