import type { Disk } from "../disk/disk.ts";
import { withFile } from "../disk/whole-file.ts";
import { type HotEntry, hotEntry } from "../hot/index-records.ts";
import type { EncodedNeedle } from "../needle/needle.ts";
import type { Batches } from "../sort/merge-sorted.ts";
import { writeSpill } from "../sort/spill.ts";
import type { Copies } from "./inputs.ts";

/** Writes needles to scratch files, for a merge to use in place of its own. Returns undefined if there are no needles. */
export async function writeCopies(
  disk: Disk,
  path: string,
  batches: Batches<EncodedNeedle>,
): Promise<Copies | undefined> {
  let endBytes = 0;
  const entries = await withFile(disk.open(path, "create"), (file) => {
    async function* store(): AsyncGenerator<HotEntry[]> {
      for await (const needles of batches) {
        await file.write(
          endBytes,
          needles.flatMap((needle) => needle.parts),
        );
        yield needles.map(({ summary, needleBytes }) => {
          endBytes += needleBytes;
          return hotEntry(summary, 0, endBytes - needleBytes, needleBytes);
        });
      }
    }
    return writeSpill(disk, `${path}-entries`, store());
  });
  return endBytes > 0 ? { entries, path } : undefined;
}
