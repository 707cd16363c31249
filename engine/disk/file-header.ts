/**
 * Every file starts with this header. It keeps its shape in all formats, so that a newer file can be told from a
 * damaged one.
 *
 *   0  "HAYL"    4  kind, four letters    8  format, u32    12  CRC-32 of the above
 *
 * Integers are little-endian throughout.
 */
import { decode, Encoder } from "cbor-x";
import { DamageError, RefusedError } from "../errors.ts";
import { CRC_BYTES, checkCrc, hasValidCrc, stampCrc } from "./checksums.ts";

/** The format of a new store. See docs/reference/formats.md. */
export const NEWEST_FORMAT = 2;
export const FILE_HEADER_BYTES = 16;

const KINDS = {
  store: "STOR",
  volume: "VOLM",
  checkpoint: "CKPT",
  journal: "JRNL",
  cluster: "CLUS",
  map: "CMAP",
  scrub: "SCRB",
  clock: "CLCK",
  access: "ACCS",
  damage: "DMGE",
  message: "PEER",
  global_version: "GVER",
  chunk: "CHNK",
  needle_list: "NLST",
  needle_index: "NIDX",
  layer_index: "LIDX",
  bloom: "BLOM",
  filenames: "NAME",
  attributes: "ATTR",
  shard: "SHRD",
  keys: "KEYS",
  spill: "SPIL",
} as const;

export type FileKind = keyof typeof KINDS;

/** The kinds of file that are new or have changed since format 1. All others are written as in format 1, in a store of any format. */
const NEWEST_FORMATS: Partial<Record<FileKind, number>> = { store: 2, attributes: 2, journal: 2 };

/** A zeroed buffer of `totalBytes` that starts with the header. */
export function withFileHeader(kind: FileKind, totalBytes = FILE_HEADER_BYTES, format = 1): Buffer {
  const bytes = Buffer.alloc(totalBytes);
  bytes.write(`HAYL${KINDS[kind]}`, "latin1");
  bytes.writeUInt32LE(format, 8);
  stampCrc(bytes.subarray(0, FILE_HEADER_BYTES));
  return bytes;
}

export function checkFileHeader(bytes: Buffer, kind: FileKind): void {
  const header = bytes.subarray(0, FILE_HEADER_BYTES);
  const whole = header.length === FILE_HEADER_BYTES && hasValidCrc(header);
  if (!whole || header.toString("latin1", 0, 8) !== `HAYL${KINDS[kind]}`) {
    throw new DamageError(`The ${kind} file does not start with its header.`);
  }
  const format = header.readUInt32LE(8);
  const newest = NEWEST_FORMATS[kind] ?? 1;
  if (format < 1 || format > newest) {
    throw new RefusedError(
      `A ${kind} file has format ${format}, and this release reads up to format ${newest}. Use a newer Hayloft.`,
    );
  }
}

const plainCbor = new Encoder({ useRecords: false, variableMapSize: true, tagUint8Array: false });

/** Standard CBOR with none of the library's extensions: equal values give equal bytes. */
export function encodeCbor(value: unknown): Buffer {
  return plainCbor.encode(value);
}

/** Decodes CBOR that this host can trust. Use it only for bytes that have passed a checksum. */
export function decodeCbor(bytes: Uint8Array, what: string): unknown {
  try {
    return decode(bytes);
  } catch {
    throw new DamageError(`${what} is not valid CBOR.`);
  }
}

/** Encodes a "document", which is a small file of the header, one CBOR value, and a CRC-32 of both. */
export function encodeDocument(kind: FileKind, value: object, format = 1): Buffer {
  const body = encodeCbor(value);
  const bytes = withFileHeader(kind, FILE_HEADER_BYTES + body.length + CRC_BYTES, format);
  bytes.set(body, FILE_HEADER_BYTES);
  return stampCrc(bytes);
}

export function decodeDocument<T>(kind: FileKind, bytes: Buffer): T {
  checkFileHeader(bytes, kind);
  checkCrc(bytes, `The ${kind} file`);
  return decodeCbor(bytes.subarray(FILE_HEADER_BYTES, -CRC_BYTES), `The ${kind} file`) as T;
}
