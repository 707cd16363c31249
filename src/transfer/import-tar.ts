import { labelOf } from "./entry.ts";
import { type ImportAnswer, type ImportOptions, type ImportTarget, runImport } from "./importer.ts";
import { readTar } from "./read-tar.ts";

/** Progress is in bytes of the source, of which there are `totalBytes`. */
export function importTar(
  target: ImportTarget,
  source: AsyncIterable<Uint8Array>,
  options: ImportOptions,
  totalBytes = 0,
): Promise<ImportAnswer> {
  return runImport(target, options, async (importer) => {
    let doneBytes = 0;
    async function* counted(): AsyncGenerator<Uint8Array> {
      for await (const bytes of source) {
        doneBytes += bytes.length;
        await importer.pause(doneBytes, totalBytes);
        yield bytes;
      }
    }
    for await (const item of readTar(counted())) {
      if ("reason" in item) importer.ledger.omit(item);
      else if ((item.description?.expiresMs || Number.POSITIVE_INFINITY) > (target.nowMs?.() ?? Date.now()))
        await importer.add(item);
      else importer.ledger.omit({ path: labelOf(item), reason: "it has expired", failed: false });
    }
  });
}
