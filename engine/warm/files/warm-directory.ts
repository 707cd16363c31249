import type { Disk } from "../../disk/disk.ts";
import type { Drive } from "../../drives/drive.ts";
import { isTemporary, parseWarmName, warmDir, warmGroupDir } from "../../file-names.ts";
import type { WarmName } from "../warm-version.ts";
import type { ShardName } from "./shard-file.ts";

export interface WarmListing {
  keys: WarmName[];
  shards: ShardName[];
  /** The paths of temporary files. */
  temporaries: string[];
}

/** The groups whose directories this process has synced. */
const synced = new WeakMap<Drive, Set<number>>();

export async function ensureWarmDirectory(disk: Disk, drive: Drive, group: number): Promise<void> {
  const known = synced.get(drive) ?? new Set();
  synced.set(drive, known);
  await disk.makeDirectory(warmDir(drive.path));
  if (await disk.makeDirectory(warmGroupDir(drive.path, group))) known.delete(group);
  if (known.has(group)) return;
  for (const dir of [drive.path, warmDir(drive.path)]) await disk.syncDirectory(dir);
  known.add(group);
}

export async function listWarmDirectory(disk: Disk, { path }: Drive): Promise<WarmListing> {
  const listing: WarmListing = { keys: [], shards: [], temporaries: [] };
  for (const group of (await disk.list(warmDir(path))).filter((name) => /^\d+$/.test(name)).map(Number)) {
    for (const name of await disk.list(warmGroupDir(path, group))) {
      const { id, shard } = parseWarmName(name) ?? {};
      if (isTemporary(name)) listing.temporaries.push(`${warmGroupDir(path, group)}/${name}`);
      else if (id !== undefined && shard !== undefined) listing.shards.push({ group, id, shard });
      else if (id !== undefined) listing.keys.push({ group, id });
    }
  }
  return listing;
}
