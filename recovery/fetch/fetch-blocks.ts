/**
 * Fetches the files of a version from the replicas that hold it, in blocks. Each block is checked against its hash in
 * `attributes` before it is written. A replica that sends a damaged block is told so, and the next replica is asked. Only
 * `fetchDamagedBlocks` skips the check, for blocks that are damaged on every replica.
 */

import { mapBounded } from "../../engine/concurrency/settle.ts";
import type { DiskFile } from "../../engine/disk/disk.ts";
import { catchDamage, DamageError, isReadFault, keepFailure, StoreError } from "../../engine/errors.ts";
import { ATTRIBUTES, parseRunPrefix } from "../../engine/file-names.ts";
import type { Stamp } from "../../engine/needle/stamp.ts";
import {
  decodeAttributes,
  type FileHashes,
  HASH_BLOCK_BYTES,
  MAX_ATTRIBUTES_BYTES,
  type StoredAttributes,
} from "../../engine/version/attributes.ts";
import { isValidBlock } from "../../engine/version/hashed-file.ts";
import type { Peer, Transfer } from "../peers/peer.ts";
import { MOST_READ_BYTES } from "../peers/source.ts";

const PARALLEL_READS = 2;
/** The link to another site has a window of its own, which decides how many of these are really under way. */
const PARALLEL_READS_IF_FAR = 4;

/** One version of a group, and the peers that hold it. */
export interface RemoteVersion {
  group: number;
  cut: Stamp;
  holders: readonly Peer[];
  /** Accepts a chunk's block that is damaged on every replica. A refill needs this, since no merge can repair the block first. */
  takesDamage?: boolean;
}

/** The version as far as one of its files is concerned: peers are asked for a file by the cut of its run. */
export function sourceOf(version: RemoteVersion, { facts }: StoredAttributes, name: string): RemoteVersion {
  return { ...version, cut: parseRunPrefix(name)?.cut ?? facts.runs?.at(-1)?.cut ?? facts.cut };
}

export function bytesOfBlocks({ sizeBytes }: FileHashes, blocks: readonly number[]): number {
  return blocks.reduce((sum, block) => sum + Math.min(HASH_BLOCK_BYTES, sizeBytes - block * HASH_BLOCK_BYTES), 0);
}

/**
 * Returns no bytes for a peer's missing file or bad sector, so that it counts as damage. Other failures, which may be
 * temporary, are returned as errors.
 */
async function readFrom(
  peer: Peer,
  { group, cut }: RemoteVersion,
  name: string,
  offsetBytes: number,
  lengthBytes: number,
): Promise<Buffer | StoreError> {
  const read = await peer.readFile(group, cut, name, offsetBytes, lengthBytes).catch(keepFailure);
  return read instanceof DamageError || isReadFault(read) ? Buffer.alloc(0) : read;
}

export async function fetchAttributes(
  version: RemoteVersion,
  transfer: Transfer,
): Promise<{ bytes: Buffer; attributes: StoredAttributes }> {
  let failure: StoreError = new DamageError(`No replica has valid attributes of group ${version.group}.`);
  for (const peer of version.holders) {
    const pieces: Buffer[] = [];
    let hasFailed = false;
    for (let at = 0; at === pieces.length * HASH_BLOCK_BYTES && at < MAX_ATTRIBUTES_BYTES; ) {
      const piece = await readFrom(peer, version, ATTRIBUTES, at, HASH_BLOCK_BYTES);
      if (piece instanceof StoreError) {
        [failure, hasFailed] = [piece, true];
        break;
      }
      pieces.push(piece);
      at += piece.length;
      await transfer.fetched(piece.length);
    }
    const bytes = Buffer.concat(pieces);
    const attributes = catchDamage(() => decodeAttributes(bytes));
    const isRight =
      !(attributes instanceof DamageError) &&
      attributes.facts.cut === version.cut &&
      attributes.facts.group === version.group;
    if (isRight) return { bytes, attributes };
    // A peer that is busy or has just merged has shown no damage.
    if (!hasFailed) await peer.reportDamage(version.group).catch(keepFailure);
  }
  throw failure;
}

/**
 * Writes blocks of one file into `into`, each from the first holder whose copy matches the hash. Returns the blocks that are
 * damaged on every holder. Throws if a block is still missing and a holder that might have it has failed to answer.
 */
export async function fetchBlocks(
  version: RemoteVersion,
  name: string,
  hashes: FileHashes,
  blocks: readonly number[],
  into: DiskFile,
  transfer: Transfer,
): Promise<number[]> {
  // Under a rate limit, fetching one block at a time keeps the bursts small.
  const isPaced = !!transfer.control.bytesPerSecond;
  const failures = new Map<Peer, StoreError>();

  const fetchStretch = async (stretch: number[], holders: readonly Peer[]): Promise<number[]> => {
    const [peer, ...others] = holders;
    if (!peer) return stretch;
    const offsetBytes = stretch[0] * HASH_BLOCK_BYTES;
    const bytes =
      failures.get(peer) ?? (await readFrom(peer, version, name, offsetBytes, bytesOfBlocks(hashes, stretch)));
    if (bytes instanceof StoreError) {
      failures.set(peer, bytes);
      if ((await fetchStretch(stretch, others)).length > 0) throw bytes;
      return [];
    }
    const damaged: number[] = [];
    for (const [at, block] of stretch.entries()) {
      const piece = bytes.subarray(at * HASH_BLOCK_BYTES, (at + 1) * HASH_BLOCK_BYTES);
      if (isValidBlock(hashes, block, piece)) await into.write(block * HASH_BLOCK_BYTES, [piece]);
      else damaged.push(block);
    }
    await transfer.fetched(bytes.length);
    if (damaged.length > 0) await peer.reportDamage(version.group).catch(keepFailure);
    const lacking: number[] = [];
    for (const block of damaged) lacking.push(...(await fetchStretch([block], others)));
    return lacking;
  };

  const stretches = stretchesOf(blocks, isPaced ? 1 : MOST_READ_BYTES / HASH_BLOCK_BYTES);
  const width = version.holders[0]?.isFar ? PARALLEL_READS_IF_FAR : isPaced ? 1 : PARALLEL_READS;
  return (await mapBounded(stretches, width, (stretch) => fetchStretch(stretch, version.holders))).flat();
}

/** Copies blocks from the first holder, unchecked. Their needles still have checksums of their own. */
export async function fetchDamagedBlocks(
  version: RemoteVersion,
  name: string,
  hashes: FileHashes,
  blocks: readonly number[],
  into: DiskFile,
): Promise<void> {
  for (const block of blocks) {
    const bytes = await readFrom(
      version.holders[0],
      version,
      name,
      block * HASH_BLOCK_BYTES,
      bytesOfBlocks(hashes, [block]),
    );
    if (bytes instanceof StoreError) throw bytes;
    if (bytes.length > 0) await into.write(block * HASH_BLOCK_BYTES, [bytes]);
  }
}

function stretchesOf(blocks: readonly number[], longest: number): number[][] {
  const stretches: number[][] = [];
  for (const block of blocks) {
    const last = stretches.at(-1);
    if (last && last.length < longest && last.at(-1) === block - 1) last.push(block);
    else stretches.push([block]);
  }
  return stretches;
}
