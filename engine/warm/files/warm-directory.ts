import type { Disk } from "../../disk/disk.ts";
import { ensureDirectory } from "../../disk/whole-file.ts";
import type { Drive } from "../../drives/drive.ts";
import { isTemporary, parseWarmName, warmDir, warmGroupDir } from "../../file-names.ts";
import type { WarmName } from "../warm-version.ts";
import type { ShardName } from "./shard-file.ts";

export interface WarmListing {
  keys: WarmName[];
  shards: ShardName[];
  /** Paths. */
  temporaries: string[];
}

export async function ensureWarmDirectory(disk: Disk, { path }: Drive, group: number): Promise<void> {
  await ensureDirectory(disk, warmDir(path));
  await ensureDirectory(disk, warmGroupDir(path, group));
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
