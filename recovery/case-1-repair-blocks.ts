/**
 * Case 1 of a repair: another replica has the same version, so only the damaged blocks are fetched. Each damaged file is
 * rebuilt in a `.part` file from the fetched blocks and this host's own, and every fetched block is checked against its hash.
 * The `.part` files replace the damaged ones only once all of them are synced, so a failed fetch leaves those files as they
 * were.
 */

import { BadSectors } from "../engine/disk/bad-sectors.ts";
import { FileCache } from "../engine/disk/file-cache.ts";
import { replaceWhole } from "../engine/disk/whole-file.ts";
import { BusyError, DamageError, keepDamage } from "../engine/errors.ts";
import { ATTRIBUTES, parseChunkName, partial } from "../engine/file-names.ts";
import type { Store } from "../engine/store.ts";
import {
  type FileHashes,
  HASH_BLOCK_BYTES,
  readAttributes,
  type StoredAttributes,
} from "../engine/version/attributes.ts";
import { allBlocksOf, readBlock } from "../engine/version/hashed-file.ts";
import { checkVersionFiles } from "./check/check-version.ts";
import { bytesOfBlocks, fetchAttributes, fetchBlocks, type RemoteVersion, sourceOf } from "./fetch/fetch-blocks.ts";
import { stillLacking, withPartialFile } from "./fetch/partial-file.ts";
import type { Transfer } from "./peers/peer.ts";

type StoreParts = Pick<Store, "disk" | "groups" | "runTask">;

/** Whether a repair that is limited to `chunk` covers the file. Files other than chunks are always covered. */
export function isChosenFile(name: string, chunk: number | undefined): boolean {
  return chunk === undefined || (parseChunkName(name) ?? chunk) === chunk;
}

/** Returns false if some block has no valid copy on any replica. The caller holds `store.upkeep`. */
export async function repairBlocks(
  store: StoreParts,
  version: RemoteVersion,
  chunk: number | undefined,
  transfer: Transfer,
): Promise<boolean> {
  const { disk, runTask } = store;
  const group = store.groups[version.group];
  await group.settle();
  // A merge has replaced the damaged version in the meantime.
  if (group.base?.cut !== version.cut) return true;
  const { dir } = group.base;
  const attributes = await validAttributes(store, dir, version, transfer);
  const { files } = attributes;
  const { faults: all } = await runTask(checkVersionFiles, { dir }, { signal: transfer.control.signal });
  if (all.some(({ name }) => name === ATTRIBUTES))
    throw new BusyError("The attributes file was damaged during the repair.");
  const faults = all.filter(({ name }) => isChosenFile(name, chunk));
  for (const { name, blocks } of faults) transfer.expect(bytesOfBlocks(files[name], blocks));

  let isWhole = true;
  for (const { name, blocks } of faults) {
    await withPartialFile(disk, partial(`${dir}/${name}`), async (file) => {
      const wanted = await stillLacking(file, files[name], blocks);
      const source = sourceOf(version, attributes, name);
      const lacking = new Set(await fetchBlocks(source, name, files[name], wanted, file, transfer));
      const fetched = new Set(blocks.filter((block) => !lacking.has(block)));
      for await (const [block, bytes] of ownBlocks(store, `${dir}/${name}`, files[name], fetched)) {
        await file.write(block * HASH_BLOCK_BYTES, [bytes]);
        await transfer.fetched(0);
      }
      await file.truncate(files[name].sizeBytes);
      await file.sync();
      isWhole &&= lacking.size === 0;
    });
  }
  for (const { name } of faults) await disk.rename(partial(`${dir}/${name}`), `${dir}/${name}`);
  await disk.syncDirectory(dir);
  await group.load();
  return isWhole;
}

async function validAttributes(
  store: StoreParts,
  dir: string,
  version: RemoteVersion,
  transfer: Transfer,
): Promise<StoredAttributes> {
  const own = await readAttributes(store.disk, dir).catch(keepDamage);
  if (!(own instanceof DamageError)) return own;
  const { bytes, attributes } = await fetchAttributes(version, transfer);
  await replaceWhole(store.disk, `${dir}/${ATTRIBUTES}`, bytes);
  return attributes;
}

async function* ownBlocks(
  store: StoreParts,
  path: string,
  hashes: FileHashes,
  leaveOut: Set<number>,
): AsyncGenerator<[number, Buffer]> {
  const files = new FileCache(store.disk, 1);
  const source = new BadSectors(store.disk).tolerate(files.file(path), path);
  try {
    for (const block of allBlocksOf(hashes))
      if (!leaveOut.has(block)) yield [block, await readBlock(source, hashes, block)];
  } finally {
    await files.close();
  }
}
