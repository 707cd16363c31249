/**
 * A store's identity is its id and its shape, which is its number of groups, chunks and lanes. Every disk keeps it in its
 * `store` file. If that file is lost or damaged, the id and the shape are recovered from the superblock of a volume. A disk
 * without volumes gives the numbers of groups and chunks from a chunk's header. A directory that has data but no readable
 * header is refused, so that it is never mistaken for an empty one.
 */
import { randomBytes } from "node:crypto";
import type { Disk } from "./disk/disk.ts";
import { decodeDocument, encodeDocument } from "./disk/file-header.ts";
import { readStart, readWhole } from "./disk/whole-file.ts";
import type { Roster } from "./drives/roster.ts";
import { DamageError, keepDamage, RefusedError } from "./errors.ts";
import {
  groupsDir,
  hashDir,
  identityPath,
  isVersionDirName,
  laneDir,
  parseChunkName,
  parseRunPrefix,
  parseVolumeName,
} from "./file-names.ts";
import { decodeSuperblock, SUPERBLOCK_BYTES } from "./hot/volume-format.ts";
import { readChunkHeader } from "./version/chunk.ts";

export const DEFAULT_GROUPS = 64;
export const DEFAULT_CHUNKS = 12;
const DEFAULT_LANES = 1;
export const MAX_GROUPS = 16384;
export const MAX_CHUNKS = 100;
export const MAX_IDENTITY_BYTES = 16 * 1024 * 1024;

/** What every disk of a store records of it. The id and the shape are fixed when the store is created. */
export interface Identity {
  /** 16 random bytes in hex. It salts the volumes, and is never shown to clients. */
  storeId: string;
  groups: number;
  chunks: number;
  lanes: number;
  /** The newest format in which the store's files may be written. It is absent in format 1, and only ever rises. */
  format?: number;
  /** The map of the cluster that the store has joined. The `cluster` file has it too, so that either may be lost. */
  cluster?: unknown;
  /** The buckets that this host has been migrating from a tree of files. */
  fallbacks?: string[];
}

export interface Shape {
  groups?: number;
  chunks?: number;
  lanes?: number;
  storeId?: string;
  /** For a new store only. The default is the newest. */
  format?: number;
}

export interface FoundIdentity {
  identity: Identity;
  /** The disk's id. Like `roster`, it is undefined if no surviving file records it. */
  diskId?: number;
  roster?: Roster;
  /** Set if the `store` file is missing or damaged, and the identity was recovered from volumes or chunks. */
  damage?: DamageError;
}

/** A name for the store that can be shown to others without revealing its id. */
export function storeTagOf({ storeId }: Identity): string {
  return Bun.SHA256.hash(`node:${storeId}`, "hex").slice(0, 32);
}

/** The node id that this store puts into the stamps that it makes. */
export function nodeIdOf(identity: Identity): number {
  return Number.parseInt(storeTagOf(identity).slice(0, 8), 16);
}

export function newIdentity(shape: Shape): Identity {
  return {
    storeId: shape.storeId ?? randomBytes(16).toString("hex"),
    groups: shape.groups ?? DEFAULT_GROUPS,
    chunks: shape.chunks ?? DEFAULT_CHUNKS,
    lanes: shape.lanes ?? DEFAULT_LANES,
  };
}

export function encodeIdentity(identity: Identity, diskId: number, roster: Roster): Buffer {
  return encodeDocument("store", { identity, diskId, roster }, identity.format);
}

export async function readIdentity(disk: Disk, dataDir: string): Promise<FoundIdentity> {
  return decodeDocument<FoundIdentity>("store", await readWhole(disk, identityPath(dataDir), MAX_IDENTITY_BYTES));
}

/** Reads or recovers the identity in a data directory. Returns undefined if the directory holds no store. */
export async function findIdentity(disk: Disk, dataDir: string): Promise<FoundIdentity | undefined> {
  const stored = await readIdentity(disk, dataDir).catch(keepDamage);
  if (!(stored instanceof DamageError)) return stored;

  const volumes = await volumePaths(disk, dataDir);
  for (const path of volumes) {
    const superblock = await readStart(disk, path, SUPERBLOCK_BYTES).then(decodeSuperblock).catch(keepDamage);
    if (!(superblock instanceof DamageError))
      return { identity: newIdentity(superblock), diskId: superblock.diskId, damage: stored };
  }
  let holdsData = volumes.length > 0;
  // A new id is harmless only while no volume is salted with the old one.
  for await (const path of holdsData ? [] : chunkPaths(disk, dataDir)) {
    holdsData = true;
    const header = await readChunkHeader(disk, path).catch(keepDamage);
    if (!(header instanceof DamageError)) return { identity: newIdentity(header), damage: stored };
  }
  if (!holdsData) return undefined;
  throw new RefusedError(
    `${identityPath(dataDir)} is missing or damaged, and so is every header that repeats it. Restore it from a backup.`,
  );
}

export function checkShape(dataDir: string, identity: Identity, shape: Shape): void {
  for (const field of ["groups", "chunks"] as const) {
    if (shape[field] === undefined || shape[field] === identity[field]) continue;
    throw new RefusedError(
      `The store in ${dataDir} was created with ${identity[field]} ${field}, and that cannot change to ${shape[field]}.`,
    );
  }
}

async function numberedDirs(disk: Disk, path: string): Promise<string[]> {
  return (await disk.list(path)).filter((name) => /^\d+$/.test(name));
}

async function volumePaths(disk: Disk, dataDir: string): Promise<string[]> {
  const paths: string[] = [];
  for (const lane of await numberedDirs(disk, hashDir(dataDir))) {
    const dir = laneDir(dataDir, Number(lane));
    for (const name of await disk.list(dir)) if (parseVolumeName(name) !== undefined) paths.push(`${dir}/${name}`);
  }
  return paths;
}

async function* chunkPaths(disk: Disk, dataDir: string): AsyncGenerator<string> {
  for (const group of await numberedDirs(disk, groupsDir(dataDir))) {
    for (const version of (await disk.list(`${groupsDir(dataDir)}/${group}`)).filter(isVersionDirName)) {
      const dir = `${groupsDir(dataDir)}/${group}/${version}`;
      for (const name of await disk.list(dir))
        if (parseChunkName(name) !== undefined && !parseRunPrefix(name)) yield `${dir}/${name}`;
    }
  }
}
