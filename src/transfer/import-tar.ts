/** Stores the entries of a tar in a bucket. */
import { labelOf } from "./entries/entry.ts";
import { type ImportAnswer, type ImportOptions, type ImportTarget, runImport } from "./importer.ts";
import { readTar } from "./tar/read-tar.ts";

/** The import pauses after this many entries, because one piece of a compressed source can hold any number of them. */
const ENTRIES_PER_TURN = 256;

export interface TarOptions extends ImportOptions {
  /** The size of the source, for reporting progress. */
  totalBytes?: number;
  /** See `WINDOW_LOG`. */
  windowLog?: number;
}

export function importTar(
  target: ImportTarget,
  source: AsyncIterable<Uint8Array>,
  options: TarOptions,
): Promise<ImportAnswer> {
  const { totalBytes = 0, windowLog } = options;
  return runImport(target, options, async (importer) => {
    let [doneBytes, entries] = [0, 0];
    async function* counted(): AsyncGenerator<Uint8Array> {
      for await (const bytes of source) {
        doneBytes += bytes.length;
        await importer.pause(doneBytes, totalBytes);
        yield bytes;
      }
    }
    for await (const item of readTar(counted(), windowLog)) {
      if (++entries % ENTRIES_PER_TURN === 0) await importer.pause(doneBytes, totalBytes);
      if ("reason" in item) importer.ledger.omit(item);
      else if ((item.description?.expiresMs || Number.POSITIVE_INFINITY) > (target.nowMs?.() ?? Date.now()))
        await importer.add(item);
      else importer.ledger.omit({ path: labelOf(item), reason: "it has expired", failed: false });
    }
  });
}
