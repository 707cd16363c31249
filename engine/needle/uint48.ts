/** Sizes, offsets and times are stored in six bytes, little-endian. Buffer's methods for that width are several times slower. */

const TWO_TO_32 = 2 ** 32;

export function readUint48(bytes: Buffer, at: number): number {
  return bytes.readUInt32LE(at) + bytes.readUInt16LE(at + 4) * TWO_TO_32;
}

/** Throws if the value is negative or does not fit. */
export function writeUint48(bytes: Buffer, value: number, at: number): void {
  bytes.writeUInt16LE(Math.floor(value / TWO_TO_32), at + 4);
  bytes.writeUInt32LE(value >>> 0, at);
}
