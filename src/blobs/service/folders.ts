/**
 * Lists names with a delimiter, so that all the names in one folder count as one entry. The source is told to skip the rest of a
 * folder once it has given a live needle in it. If a source reads on all the same, a long folder is left by a new search.
 */

import type { Skip } from "../../../engine/listing.ts";
import { type AddressId, ID_END, type IdRange } from "../../../engine/needle/address.ts";
import { isLive } from "../../../engine/needle/summary.ts";
import type { Delimiter, ListedBatch } from "./blob-source.ts";

/** After this many skipped names in one folder, a new search costs less than reading on. */
const MOST_PASSED = 512;

export interface Folders extends Delimiter {
  /** What all the ids in a needle's folder start with, or undefined if the needle does not show that a folder exists. */
  folderOf(id: AddressId): AddressId | undefined;
}

type Scan = (range: IdRange, expected: number, folders?: Folders) => AsyncIterable<ListedBatch>;

/** The id up to and including its first delimiter, or undefined if its name has none. */
export function folderIn(id: AddressId, { prefixBytes, mark }: Delimiter): AddressId | undefined {
  const at = mark === "" ? -1 : id.indexOf(mark, prefixBytes);
  // A NUL that is not escaped ends the name, and the alternate key follows.
  return at >= 0 && !/\0(?!\xff)/.test(id.slice(prefixBytes, at)) ? id.slice(0, at + mark.length) : undefined;
}

/** Like `scan`, but with only the first needle of each folder. */
export async function* firstOfEachFolder(
  scan: Scan,
  { startId, endId }: IdRange,
  expected: number,
  folders: Folders,
): AsyncGenerator<ListedBatch> {
  if (folders.mark === "") return yield* scan({ startId, endId }, expected);
  let nextId = startId;
  search: for (let wanted = expected; nextId < endId; wanted = 1) {
    let passed = 0;
    for await (const { needles, hasUnnamedLosses } of scan({ startId: nextId, endId }, wanted, folders)) {
      const firsts = needles.filter(({ id }) => {
        passed = id < nextId ? passed + 1 : 0;
        if (passed > 0) return false;
        const folder = folders.folderOf(id);
        if (folder !== undefined) nextId = folder + ID_END;
        return true;
      });
      yield { needles: firsts, hasUnnamedLosses };
      if (passed > MOST_PASSED) continue search;
    }
    return;
  }
}

/** Skips the rest of a folder after its first needle that is live at `nowMs`. */
export function skipOf(folderOf: Folders["folderOf"], nowMs: number): Skip {
  return (needle) => {
    const folder = isLive(needle, nowMs) ? folderOf(needle.id) : undefined;
    return folder && folder + ID_END;
  };
}
