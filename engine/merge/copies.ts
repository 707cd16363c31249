import type { Disk } from "../disk/disk.ts";
import { withFile } from "../disk/whole-file.ts";
import { addEntry, entryKey, hotEntry } from "../hot/index-records.ts";
import type { EncodedNeedle } from "../needle/needle.ts";
import type { Batches } from "../sort/merge-sorted.ts";
import { RecordBuffer } from "../sort/records.ts";
import { writeBlocks } from "../sort/spill.ts";
import type { Copies } from "./inputs.ts";

/** Writes needles to scratch files, for a merge to use in place of its own. Returns undefined if there are no needles. */
export async function writeCopies(
  disk: Disk,
  path: string,
  batches: Batches<EncodedNeedle>,
): Promise<Copies | undefined> {
  let endBytes = 0;
  const entries = await withFile(disk.open(path, "create"), (file) => {
    async function* store(): AsyncGenerator<Buffer> {
      for await (const needles of batches) {
        await file.write(
          endBytes,
          needles.flatMap((needle) => needle.parts),
        );
        const records = new RecordBuffer();
        for (const { summary, needleBytes } of needles) {
          addEntry(records, entryKey(0, summary.id), hotEntry(summary, 0, endBytes, needleBytes));
          endBytes += needleBytes;
        }
        yield records.filled;
      }
    }
    return writeBlocks(disk, `${path}-entries`, store());
  });
  return endBytes > 0 ? { entries, path } : undefined;
}
