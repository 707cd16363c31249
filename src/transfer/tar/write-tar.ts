/** Streams entries as a tar, each with its notes in a pax record. */

import { pack } from "tar-stream";
import type { Entry, Omission } from "../entries/entry.ts";
import { encodeNotes, PAX_KEY, pathOf } from "./tar-notes.ts";

const RUN_BYTES = 256 * 1024;
const NO_BYTES = Buffer.alloc(0);

/** If `items` throws, so does this stream, before the tar's end marker. A failed tar therefore never looks complete. */
export async function* tarOf(items: AsyncIterable<Entry | Omission> | Iterable<Entry>): AsyncGenerator<Uint8Array> {
  const archive = pack();
  const feed = async (): Promise<void> => {
    for await (const item of items) {
      const { body = NO_BYTES, sizeBytes: size = 0, modifiedMs = Date.now() } = "reason" in item ? {} : item;
      const timeMs = Math.max(0, Math.floor(modifiedMs));
      // The notes have the time too, but other programs read only the standard record.
      const pax = { mtime: (timeMs / 1000).toFixed(3), [PAX_KEY]: encodeNotes(item) };
      const written = Promise.withResolvers<unknown>();
      const sink = archive.entry({ name: pathOf(item), size, mtime: new Date(timeMs), pax }, written.resolve);
      let wake = (): void => {};
      sink
        .on("error", () => {})
        .on("drain", () => wake())
        .on("close", () => wake());
      for await (const bytes of body instanceof Uint8Array ? [body] : body) {
        if (archive.destroying) return;
        if (sink.write(bytes) || bytes === body) continue;
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
      }
      sink.end(undefined);
      const failure = await written.promise;
      if (failure) throw failure;
    }
    archive.finalize();
  };
  const feeding = feed().catch((error) => archive.destroy(error));
  try {
    // Headers and small bodies go out together.
    let [pieces, heldBytes]: [Uint8Array[], number] = [[], 0];
    for await (const bytes of archive as AsyncIterable<Uint8Array>) {
      if (bytes.length >= RUN_BYTES || heldBytes >= RUN_BYTES) {
        if (heldBytes > 0) yield Buffer.concat(pieces);
        [pieces, heldBytes] = [[], 0];
      }
      if (bytes.length >= RUN_BYTES) {
        yield bytes;
      } else {
        pieces.push(bytes);
        heldBytes += bytes.length;
      }
    }
    yield Buffer.concat(pieces);
  } finally {
    archive.destroy();
    await feeding;
  }
}
