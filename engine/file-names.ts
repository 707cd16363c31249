/** Every name inside a data directory. No part of a path ever comes from a user. */
import { InputError } from "./errors.ts";

export const identityPath = (dataDir: string): string => `${dataDir}/store`;
export const clusterPath = (dataDir: string): string => `${dataDir}/cluster`;
export const scrubPath = (dataDir: string): string => `${dataDir}/scrub`;
export const damagePath = (dataDir: string): string => `${dataDir}/damage`;
export const clockPath = (dataDir: string): string => `${dataDir}/clock`;
export const accessPath = (dataDir: string): string => `${dataDir}/access`;
export const hashDir = (dataDir: string): string => `${dataDir}/hash`;
export const indexDir = (dataDir: string): string => `${dataDir}/hash/index`;
export const JOURNAL = "journal";
export const laneDir = (dataDir: string, lane: number): string => `${dataDir}/hash/${lane}`;
export const groupsDir = (dataDir: string): string => `${dataDir}/groups`;
export const groupDir = (dataDir: string, group: number): string => `${dataDir}/groups/${group}`;
export const versionLogPath = (dataDir: string, group: number): string => `${groupDir(dataDir, group)}/global_version`;

export const warmDir = (dataDir: string): string => `${dataDir}/warm`;
export const warmGroupDir = (dataDir: string, group: number): string => `${dataDir}/warm/${group}`;

export function keysPath(dataDir: string, { group, id }: { group: number; id: string }): string {
  return `${warmGroupDir(dataDir, group)}/${id}.keys`;
}

/** The path of a shard's file. The shard's name may come from another host, so it is validated. */
export function shardPath(dataDir: string, { group, id, shard }: { group: number; id: string; shard: number }): string {
  const name = `${id}.${String(shard).padStart(2, "0")}.shard`;
  if (!Number.isInteger(group) || !parseWarmName(name)) throw new InputError("That is not a valid name for a shard.");
  return `${warmGroupDir(dataDir, group)}/${name}`;
}

/** Parses the name of a shard or a key file. For a key file, `shard` is undefined. */
export function parseWarmName(name: string): { id: string; shard?: number } | undefined {
  const [, id, shard] = /^([0-9a-f]{24})\.(?:keys|(\d\d|1\d\d)\.shard)$/.exec(name) ?? [];
  return id ? { id, shard: shard ? Number(shard) : undefined } : undefined;
}

/** Where a group's next version is built. */
export const stagingDir = (dataDir: string, group: number): string => temporary(`${groupDir(dataDir, group)}/next`);

/** Where another replica's version is fetched to. Like a `.part` file, it survives a restart, so that the fetch can resume. */
export const incomingDir = (dataDir: string, group: number): string => `${groupDir(dataDir, group)}/incoming`;
export const partial = (path: string): string => `${path}.part`;

export function volumePath(dataDir: string, lane: number, volume: number): string {
  return `${laneDir(dataDir, lane)}/${String(volume).padStart(8, "0")}.volume`;
}

export function parseVolumeName(name: string): number | undefined {
  return /^\d{8,10}\.volume$/.test(name) ? Number.parseInt(name, 10) : undefined;
}

/** The name of a file or directory that is incomplete or half removed. The next start deletes it. */
export const temporary = (path: string): string => `${path}.tmp`;
export const isTemporary = (name: string): boolean => name.endsWith(".tmp");

/** The name that a version's directory takes when its successor has the same short name. */
export const displaced = (path: string): string => `${path}.old`;
export const isVersionDirName = (name: string): boolean => /^[0-9a-f]{8}(\.old)?$/.test(name);

export const chunkName = (chunk: number): string => `chunk.${String(chunk).padStart(2, "0")}`;

/** The number of a chunk within its run. It is undefined for any other file. */
export function parseChunkName(name: string): number | undefined {
  return /^chunk\.\d\d$/.test(withoutRunPrefix(name)) ? Number(name.slice(-2)) : undefined;
}

const RUN_PREFIX = /^([0-9a-f]{24})-([0-9a-f]{24})\./;

/** What the file names of an upper run start with: the cut of the run beneath it, and its own. The oldest run has no prefix. */
export const runPrefix = (below: string, cut: string): string => `${below}-${cut}.`;
const withoutRunPrefix = (name: string): string => name.replace(RUN_PREFIX, "");

export function parseRunPrefix(name: string): { below: string; cut: string } | undefined {
  const [, below, cut] = RUN_PREFIX.exec(name) ?? [];
  return cut ? { below, cut } : undefined;
}

export const NEEDLE_LIST = "needle_list";
export const NEEDLE_INDEX = "needle_index";
export const LAYER_INDEX = "layer_index";
export const BLOOM = "bloom";
export const FILENAMES = "filenames";
export const ATTRIBUTES = "attributes";

const INDEX_FILES = [NEEDLE_LIST, NEEDLE_INDEX, LAYER_INDEX, BLOOM, FILENAMES];

/** The files of one run. Their hashes are in the version's `attributes`. */
export function runFileNames({ prefix, chunks }: { prefix: string; chunks: number }): string[] {
  const chunkNames = Array.from({ length: chunks }, (_, chunk) => chunkName(chunk));
  return [...chunkNames, ...INDEX_FILES].map((name) => prefix + name);
}

export function isRunFileName(name: string): boolean {
  return parseChunkName(name) !== undefined || INDEX_FILES.includes(withoutRunPrefix(name));
}
