import { DamageError } from "../errors.ts";

export const CRC_BYTES = 4;

/** Up to this length, a loop costs less than making a view for the native code. */
const SHORT_BYTES = 160;

/** Four CRC-32 lookup tables, so that the loop can take four bytes per step ("slicing-by-4"). */
const TABLES = new Int32Array(4 * 256);
for (let byte = 0; byte < 256; byte++) {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? 0xedb88320 ^ (crc >>> 1) : crc >>> 1;
  TABLES[byte] = crc;
}
for (let at = 256; at < TABLES.length; at++) TABLES[at] = TABLES[TABLES[at - 256] & 0xff] ^ (TABLES[at - 256] >>> 8);

export function crc32(bytes: Uint8Array, seed = 0): number {
  return crc32Between(bytes, 0, bytes.length, seed);
}

export function crc32Between(bytes: Uint8Array, start: number, end: number, seed = 0): number {
  if (end - start > SHORT_BYTES)
    return Bun.hash.crc32(end - start === bytes.length ? bytes : bytes.subarray(start, end), seed);
  let crc = ~seed;
  let at = start;
  for (; at + 4 <= end; at += 4) {
    crc ^= bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24);
    crc =
      TABLES[768 + (crc & 0xff)] ^
      TABLES[512 + ((crc >>> 8) & 0xff)] ^
      TABLES[256 + ((crc >>> 16) & 0xff)] ^
      TABLES[crc >>> 24];
  }
  for (; at < end; at++) crc = TABLES[(crc ^ bytes[at]) & 0xff] ^ (crc >>> 8);
  return ~crc >>> 0;
}

/** The CRC-32 of a string that holds one byte per character. */
export function crc32OfText(text: string): number {
  let crc = -1;
  for (let at = 0; at < text.length; at++) crc = TABLES[(crc ^ text.charCodeAt(at)) & 0xff] ^ (crc >>> 8);
  return ~crc >>> 0;
}

export function sha1(bytes: Uint8Array): string {
  return Bun.SHA1.hash(bytes, "hex");
}

/** Fills the last four bytes of `record` with the CRC-32 of the others. */
export function stampCrc(record: Buffer, seed = 0): Buffer {
  const at = record.length - CRC_BYTES;
  record.writeUInt32LE(crc32Between(record, 0, at, seed), at);
  return record;
}

export function hasValidCrc(record: Buffer, seed = 0): boolean {
  const at = record.length - CRC_BYTES;
  return at > 0 && record.readUInt32LE(at) === crc32Between(record, 0, at, seed);
}

export function checkCrc(record: Buffer, what: string, seed = 0): void {
  if (!hasValidCrc(record, seed)) throw new DamageError(`${what} fails its checksum.`);
}
