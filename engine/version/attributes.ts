import { sha1 } from "../disk/checksums.ts";
import type { Disk } from "../disk/disk.ts";
import { decodeDocument, encodeDocument, FORMAT } from "../disk/file-header.ts";
import { readWhole } from "../disk/whole-file.ts";
import { ATTRIBUTES } from "../file-names.ts";
import type { Stamp } from "../needle/stamp.ts";
import type { WarmUse } from "../warm/stub.ts";
import type { Gap } from "./chunk.ts";

/** Files are hashed in blocks of this size too, so that a repair can fetch just the damaged ones. */
export const HASH_BLOCK_BYTES = 1024 * 1024;
export const SHA1_BYTES = 20;

export const MAX_ATTRIBUTES_BYTES = 256 * 1024 * 1024;

export interface FileHashes {
  sizeBytes: number;
  sha1: string;
  /** The blocks' SHA-1s, end to end. */
  blocks: Uint8Array;
}

/** All of a version's attributes but the hashes: small enough to keep in RAM. */
export interface VersionFacts {
  group: number;
  /** The SHA-1 over the sorted ids and their stamps. Its first four bytes are the version's name. */
  digest: string;
  cut: Stamp;
  needles: number;
  /** Those of them that are no blobs of their own. */
  innerNeedles: number;
  /** Needles that were carried over damaged. */
  damagedNeedles: number;
  /** Those of them that `filenames` lacks, because their names are lost too. */
  unnamedNeedles: number;
  alignment: number;
  /** The bytes of each chunk's slots. */
  chunkBytes: number[];
  gaps: Gap[];
  /** 0 if no needle expires. */
  firstExpiryMs: number;
  /** Steps in time, each with the bytes that expire between the step before and it. */
  expiries: [timeMs: number, bytes: number][];
  /** The warm versions that its valid stubs point to, oldest first. */
  warm: WarmUse[];
  /** Null if no needle could be cooled. */
  oldestCoolableMs: number | null;
}

export interface Attributes {
  facts: VersionFacts;
  files: Record<string, FileHashes>;
}

export interface StoredAttributes extends Attributes {
  /** Of the attributes file, and so of every byte of the version. */
  sha1: string;
}

export function blobCountOf(facts: VersionFacts | undefined): number {
  return facts ? facts.needles - facts.innerNeedles : 0;
}

/** Of those that `blobCountOf` counts. */
export function warmBlobCountOf(facts: VersionFacts | undefined): number {
  return facts?.warm.reduce((sum, { blobs }) => sum + blobs, 0) ?? 0;
}

export function versionNameOf({ digest }: { digest: string }): string {
  return digest.slice(0, 8);
}

export function encodeAttributes({ facts, files }: Attributes): Buffer {
  return encodeDocument("attributes", { format: FORMAT, facts, files });
}

export function decodeAttributes(bytes: Buffer): StoredAttributes {
  const { facts, files } = decodeDocument<Attributes>("attributes", bytes);
  return { facts, files, sha1: sha1(bytes) };
}

export async function readAttributes(disk: Disk, versionDir: string): Promise<StoredAttributes> {
  return decodeAttributes(await readWhole(disk, `${versionDir}/${ATTRIBUTES}`, MAX_ATTRIBUTES_BYTES));
}
