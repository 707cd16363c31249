/**
 * Lists names with a delimiter, so that all the names in one folder count as one entry. A short folder is read through. In a long
 * one, the listing starts a new search at the folder's end.
 */
import type { IdRange } from "../../../engine/listing.ts";
import { type AddressId, ID_END } from "../../../engine/needle/address.ts";
import type { ListedBatch } from "./blob-source.ts";

/** After this many skipped names in one folder, a new search costs less than reading on. */
const MOST_PASSED = 512;

type Scan = (range: IdRange, expected: number) => AsyncIterable<ListedBatch>;

/** Like `scan`, but with only the first needle of each folder. `folderOf` gives what all the ids in a needle's folder start with. */
export async function* firstOfEachFolder(
  scan: Scan,
  { startId, endId }: IdRange,
  expected: number,
  folderOf: (id: AddressId) => AddressId | undefined,
): AsyncGenerator<ListedBatch> {
  let nextId = startId;
  search: for (let wanted = expected; nextId < endId; wanted = 1) {
    let passed = 0;
    for await (const { needles, hasUnnamedLosses } of scan({ startId: nextId, endId }, wanted)) {
      const firsts = needles.filter(({ id }) => {
        passed = id < nextId ? passed + 1 : 0;
        if (passed > 0) return false;
        const folder = folderOf(id);
        if (folder !== undefined) nextId = folder + ID_END;
        return true;
      });
      yield { needles: firsts, hasUnnamedLosses };
      if (passed > MOST_PASSED) continue search;
    }
    return;
  }
}
