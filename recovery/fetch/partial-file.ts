/** Lets an interrupted fetch resume in the middle of a file. */

import type { Disk, DiskFile } from "../../engine/disk/disk.ts";
import { withFile } from "../../engine/disk/whole-file.ts";
import { isMissing } from "../../engine/errors.ts";
import { type FileHashes, HASH_BLOCK_BYTES } from "../../engine/version/attributes.ts";
import { isValidBlock, readBlock } from "../../engine/version/hashed-file.ts";

/** Opens a file that is being fetched. What an earlier attempt has written to it is kept. */
export function withPartialFile<T>(disk: Disk, path: string, action: (file: DiskFile) => Promise<T>): Promise<T> {
  const opening = disk.open(path, "write").catch((error) => {
    if (!isMissing(error)) throw error;
    return disk.open(path, "create");
  });
  return withFile(opening, action);
}

/**
 * Returns those of `blocks` that the file does not hold yet. The blocks that it does hold are written again, because an
 * earlier attempt may have ended in a failed sync. After that, Linux still shows bytes that no later sync would save.
 */
export async function stillLacking(file: DiskFile, hashes: FileHashes, blocks: readonly number[]): Promise<number[]> {
  const sizeBytes = await file.sizeBytes();
  const lacking: number[] = [];
  for (const block of blocks) {
    const bytes = block * HASH_BLOCK_BYTES < sizeBytes && (await readBlock(file, hashes, block));
    if (bytes && isValidBlock(hashes, block, bytes)) await file.write(block * HASH_BLOCK_BYTES, [bytes]);
    else lacking.push(block);
  }
  return lacking;
}
