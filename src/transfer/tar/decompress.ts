/**
 * Detects a tar's compression from its first bytes, and decompresses gzip and Zstandard in bounded memory. Other formats are
 * refused with a message that names them.
 */

import { pipeline, Readable, type Transform } from "node:stream";
import { constants, createGunzip, createZstdDecompress } from "node:zlib";
import { StoreError } from "../../../engine/errors.ts";
import { BadTarError, damagedTar } from "./bad-tar.ts";
import { BLOCK_BYTES, isHeader } from "./tar-header.ts";

const chunkSize = 256 * 1024;

/** The largest Zstandard window, as a power of two. A host allows what `zstd -19` needs, and a command what `zstd -d` allows. */
export const WINDOW_LOG = { host: 23, command: 27 };

const GZIP = /^1f8b/;
/** Matches a Zstandard frame, or the skippable frame that pzstd starts with. */
const ZSTD = /^(?:28b52ffd|5.2a4d18)/;
const OTHERS: [start: RegExp, name: string, command: string][] = [
  [/^fd377a585a00/, "xz", "xz -dc"],
  [/^425a683/, "bzip2", "bzip2 -dc"],
  [/^04224d18/, "lz4", "lz4 -dc"],
  [/^4c5a4950/, "lzip", "lzip -dc"],
  [/^894c5a4f/, "lzop", "lzop -dc"],
  [/^5d0000/, "lzma", "xz -dc"],
  [/^1f9d/, "compress", "gzip -dc"],
];
const ARCHIVES: [start: RegExp, name: string][] = [
  [/^504b0[35]0[46]/, "zip"],
  [/^377abcaf271c/, "7z"],
  [/^526172211a07/, "rar"],
];

function decoderFor(start: Buffer, windowLog: number): Transform | undefined {
  // A plain tar starts with a file's name, which may look like any of the formats.
  if (start.length >= BLOCK_BYTES && isHeader(start)) return undefined;
  const hex = start.toString("hex", 0, 8);
  if (GZIP.test(hex)) return createGunzip({ chunkSize });
  if (ZSTD.test(hex))
    return createZstdDecompress({ chunkSize, params: { [constants.ZSTD_d_windowLogMax]: windowLog } });
  for (const [pattern, name, command] of OTHERS) {
    if (!pattern.test(hex)) continue;
    throw new BadTarError(
      `This is compressed with ${name}, and only gzip and zstd are read. Use: ${command} FILE | hayloft import - ...`,
    );
  }
  for (const [pattern, name] of ARCHIVES)
    if (pattern.test(hex))
      throw new BadTarError(`This is a ${name} archive, not a tar. Unpack it, and import the folder.`);
  return undefined;
}

/** Yields the tar's plain bytes, whether or not it is compressed. Every failure is thrown as a `StoreError`. */
export async function* decompressed(source: AsyncIterable<Uint8Array>, windowLog: number): AsyncGenerator<Uint8Array> {
  const pieces = source[Symbol.asyncIterator]();
  let start = Buffer.alloc(0);
  async function* whole(): AsyncGenerator<Uint8Array> {
    yield start;
    yield* { [Symbol.asyncIterator]: () => pieces };
  }
  try {
    while (start.length < BLOCK_BYTES) {
      const next = await pieces.next();
      if (next.done) break;
      start = Buffer.concat([start, next.value]);
    }
    const decoder = decoderFor(start, windowLog);
    yield* decoder ? pipeline(Readable.from(whole(), { highWaterMark: 1 }), decoder, () => {}) : whole();
  } catch (error) {
    if (error instanceof StoreError) throw error;
    const { code, message } = error as NodeJS.ErrnoException;
    if (code !== "ZSTD_error_frameParameter_windowTooLarge") throw damagedTar(message.replace(/\.$/, ""));
    throw new BadTarError(
      `This needs a zstd window of over ${2 ** (windowLog - 20)} MiB. Use: zstd -dc --long=31 FILE | hayloft import - ...`,
    );
  }
}
