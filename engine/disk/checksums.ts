import { DamageError } from "../errors.ts";

export const CRC_BYTES = 4;

export function crc32(bytes: Uint8Array, seed = 0): number {
  return Bun.hash.crc32(bytes, seed);
}

export function sha1(bytes: Uint8Array): string {
  return Bun.SHA1.hash(bytes, "hex");
}

/** Fills the last four bytes of `record` with the CRC-32 of the others. */
export function stampCrc(record: Buffer, seed = 0): Buffer {
  const at = record.length - CRC_BYTES;
  record.writeUInt32LE(crc32(record.subarray(0, at), seed), at);
  return record;
}

export function hasValidCrc(record: Buffer, seed = 0): boolean {
  const at = record.length - CRC_BYTES;
  return at > 0 && record.readUInt32LE(at) === crc32(record.subarray(0, at), seed);
}

export function checkCrc(record: Buffer, what: string, seed = 0): void {
  if (!hasValidCrc(record, seed)) throw new DamageError(`${what} fails its checksum.`);
}
