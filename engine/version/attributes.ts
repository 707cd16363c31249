/**
 * The `attributes` file describes a version. It is a CBOR document with the version's facts, and with the SHA-1 of each of the
 * other files and of each 1 MiB block in them. So the hash of this one file identifies every byte of the version, and a repair
 * can tell which blocks it has to fetch.
 */

import { sha1 } from "../disk/checksums.ts";
import type { Disk } from "../disk/disk.ts";
import { decodeDocument, encodeDocument } from "../disk/file-header.ts";
import { readWhole } from "../disk/whole-file.ts";
import { DamageError } from "../errors.ts";
import { ATTRIBUTES, isRunFileName, parseRunPrefix } from "../file-names.ts";
import type { Stamp } from "../needle/stamp.ts";
import type { VersionUsage } from "../usage/usage-rows.ts";
import type { WarmUse } from "../warm/stub.ts";
import type { Gap } from "./chunk.ts";

/** Each file is hashed whole and in blocks of this size, so that a repair can fetch only the damaged blocks. */
export const HASH_BLOCK_BYTES = 1024 * 1024;
export const SHA1_BYTES = 20;

export const MAX_ATTRIBUTES_BYTES = 256 * 1024 * 1024;

export interface FileHashes {
  sizeBytes: number;
  sha1: string;
  /** The blocks' SHA-1s, end to end. */
  blocks: Uint8Array;
}

/** What is known of one run, apart from the hashes of its files. */
export interface RunFacts {
  group: number;
  /** The SHA-1 over the sorted ids and their stamps. The first four bytes of a version's digest are its name. */
  digest: string;
  cut: Stamp;
  needles: number;
  /** How many of the needles are inner needles, such as pieces and records, and so not blobs. */
  innerNeedles: number;
  /** How many of the needles were already damaged when the merge copied them. */
  damagedNeedles: number;
  /** How many of the damaged needles are missing from `filenames`, because their names are lost too. */
  unnamedNeedles: number;
  alignment: number;
  /** The bytes of each chunk's slots. */
  chunkBytes: number[];
  gaps: Gap[];
  /** The earliest expiry of any needle, or 0 if none expires. */
  firstExpiryMs: number;
  /** Points in time, each with the bytes that expire after the previous point and by this one. */
  expiries: [timeMs: number, bytes: number][];
  /** The warm versions that the version's valid stubs point to, oldest first. */
  warm: WarmUse[];
  /** The time of the oldest needle that could be cooled, or null if there is none. */
  oldestCoolableMs: number | null;
  /** Those of the `FORMAT_2_FLAGS` that some needle has. It is absent if there are none. */
  needleFlags?: number;
  /** Set if the version's attributes have `usage`. A full merge in format 2 sets it, and later runs keep it. */
  hasUsage?: true;
}

/**
 * All of a version's attributes but the hashes: small enough to keep in RAM. A version of one run has just that run's facts, as in
 * format 1. With several runs the fields describe them all together, except that `alignment` and `chunkBytes` are the oldest
 * run's. `needles` and `innerNeedles` then count the live needles as far as the indexes in RAM can tell.
 */
export interface VersionFacts extends RunFacts {
  /** Only if there are several: the runs, newest first. */
  runs?: RunFacts[];
  /** Only if needles have been overwritten or deleted since the version was last one run. */
  dead?: { sinceMs: number; needles: number; bytes: number };
}

export interface Attributes {
  facts: VersionFacts;
  files: Record<string, FileHashes>;
  /** What each bucket holds in all the runs together. */
  usage?: VersionUsage;
}

export interface StoredAttributes extends Attributes {
  /** The SHA-1 of the attributes file, which covers every byte of the version through the hashes in it. */
  sha1: string;
}

/** The bytes of the slots in all the chunks of a run, or of a version. */
export function dataBytesOf(facts: VersionFacts): number {
  return (facts.runs ?? [facts]).flatMap(({ chunkBytes }) => chunkBytes).reduce((sum, bytes) => sum + bytes, 0);
}

export function blobCountOf(facts: VersionFacts | undefined): number {
  return facts ? facts.needles - facts.innerNeedles : 0;
}

/** How many of the version's blobs are in the warm tier. */
export function warmBlobCountOf(facts: VersionFacts | undefined): number {
  return facts?.warm.reduce((sum, { blobs }) => sum + blobs, 0) ?? 0;
}

/** How many of the version's blobs are in its chunks. Warm blobs that an upper run has deleted still count as warm. */
export function mergedBlobCountOf(facts: VersionFacts | undefined): number {
  return Math.max(0, blobCountOf(facts) - warmBlobCountOf(facts));
}

export function versionNameOf({ digest }: { digest: string }): string {
  return digest.slice(0, 8);
}

/** The oldest format that can hold the version. */
export function formatOf(facts: VersionFacts | undefined): number {
  return facts?.runs || facts?.needleFlags || facts?.hasUsage ? 2 : 1;
}

export function encodeAttributes({ facts, files, usage }: Attributes): Buffer {
  const format = formatOf(facts);
  return encodeDocument("attributes", { format, facts, files, ...(usage && { usage }) }, format);
}

export function decodeAttributes(bytes: Buffer): StoredAttributes {
  const { facts, files, usage } = decodeDocument<Attributes>("attributes", bytes);
  // The file may have come from another host, and these names become paths.
  if (!Object.keys(files).every(isRunFileName)) throw new DamageError("The attributes file names an unknown file.");
  return { facts, files, ...(usage && { usage }), sha1: sha1(bytes) };
}

export async function readAttributes(disk: Disk, versionDir: string): Promise<StoredAttributes> {
  const attributes = decodeAttributes(await readWhole(disk, `${versionDir}/${ATTRIBUTES}`, MAX_ATTRIBUTES_BYTES));
  // Someone has copied an older backup over the directory. The runs can still be found by their names.
  if ((await disk.list(versionDir)).some((name) => (parseRunPrefix(name)?.cut ?? "") > attributes.facts.cut))
    throw new DamageError(`${versionDir}/${ATTRIBUTES} is older than the runs beside it.`);
  return attributes;
}
