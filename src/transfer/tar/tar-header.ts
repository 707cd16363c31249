/**
 * Decodes a tar's header block, and the pax records that may come before one. Texts are bytes, one to a character.
 *
 *     0  name (100)    124  size (12)    136  time (12)    148  checksum (8)    156  type    257  magic (8)
 *   345  in ustar and pax, the name's prefix (155)
 */
import { damagedTar } from "./bad-tar.ts";

export const BLOCK_BYTES = 512;

export interface TarHeader {
  path: string;
  type: string;
  sizeBytes: number;
  /** Undefined if the header's time is no number. */
  modifiedMs: number | undefined;
}

export function paddedBytes(sizeBytes: number): number {
  return Math.ceil(sizeBytes / BLOCK_BYTES) * BLOCK_BYTES;
}

/** The text of a field, up to its first NUL. */
export function textAt(bytes: Buffer, at: number, lengthBytes: number): string {
  const field = bytes.subarray(at, at + lengthBytes);
  const end = field.indexOf(0);
  return field.toString("latin1", 0, end < 0 ? field.length : end);
}

/** Reads a number in octal or in GNU's base 256. NaN unless it is a safe integer that is not negative. */
export function numberAt(block: Buffer, at: number, lengthBytes = 12): number {
  if (block[at] === 0x80) {
    const value = block.subarray(at + 1, at + lengthBytes).reduce((sum, byte) => sum * 256 + byte, 0);
    return Number.isSafeInteger(value) ? value : Number.NaN;
  }
  const digits = textAt(block, at, lengthBytes).trim();
  return /^[0-7]*$/.test(digits) ? Number.parseInt(digits || "0", 8) : Number.NaN;
}

/** NaN unless the text is a safe whole number. */
export function decimalOf(text: string | undefined): number {
  return /^\d{1,15}$/.test(text ?? "") ? Number(text) : Number.NaN;
}

export function isHeader(block: Buffer): boolean {
  // The checksum counts its own field as spaces.
  let sum = 8 * 0x20;
  for (let at = 0; at < 148; at++) sum += block[at];
  for (let at = 156; at < BLOCK_BYTES; at++) sum += block[at];
  return sum === numberAt(block, 148, 8);
}

export function decodeHeader(block: Buffer): TarHeader {
  if (!isHeader(block)) throw damagedTar("a header fails its checksum");
  const sizeBytes = numberAt(block, 124);
  if (Number.isNaN(sizeBytes)) throw damagedTar("an entry's size is no number");
  const name = textAt(block, 0, 100);
  const prefix = block[345] !== 0 && textAt(block, 257, 6) === "ustar" ? `${textAt(block, 345, 155)}/` : "";
  const type = block[156] === 0 ? "0" : String.fromCharCode(block[156]);
  return { path: prefix + name, type, sizeBytes, modifiedMs: timeMsAt(block, 136) };
}

/** A time before 1970, which GNU writes in base 256, is given as 0. No blob can have an earlier one. */
function timeMsAt(block: Buffer, at: number): number | undefined {
  const seconds = block[at] === 0xff ? 0 : numberAt(block, at);
  return Number.isNaN(seconds) ? undefined : seconds * 1000;
}

/** Reads a pax time, which is in seconds with an optional fraction, as whole milliseconds. Undefined if it is malformed. */
export function decodePaxTime(text: string): number | undefined {
  const [, sign, seconds, fraction = ""] = /^(-?)(\d{1,12})(?:\.(\d*))?$/.exec(text) ?? [];
  // The digits are joined as text, because a product of floats could fall just short of the millisecond.
  return seconds === undefined ? undefined : Number(sign + seconds + fraction.slice(0, 3).padEnd(3, "0"));
}

/** Each record is "LENGTH KEY=VALUE\n". The values point into `bytes`, and a very long key is clipped. */
export function* paxRecordsIn(bytes: Buffer): Generator<[key: string, value: Buffer]> {
  for (let at = 0; at < bytes.length && bytes[at] !== 0; ) {
    const keyAt = bytes.indexOf(0x20, at) + 1;
    const end = at + decimalOf(bytes.toString("latin1", at, Math.min(keyAt - 1, at + 16)));
    const valueAt = bytes.indexOf(0x3d, keyAt) + 1;
    if (!(valueAt > keyAt && valueAt < end && bytes[end - 1] === 0x0a)) throw damagedTar("a pax record is malformed");
    yield [bytes.toString("latin1", keyAt, Math.min(valueAt - 1, keyAt + 64)), bytes.subarray(valueAt, end - 1)];
    at = end;
  }
}
