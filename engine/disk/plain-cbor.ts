/**
 * Decodes CBOR that another host, or anyone who can compute a checksum, may have written. The library trusts announced lengths, and
 * has tags that run constructors or change how later values are read. So the bytes are walked first, without allocating.
 */
import { DamageError } from "../errors.ts";
import { decodeCbor } from "./file-header.ts";

const MAJOR = { bytes: 2, text: 3, array: 4, map: 5, tag: 6 };

/** Whether the bytes are exactly one value, with no tags or indefinite lengths, and at most `mostValues` values in all. */
function isPlain(bytes: Uint8Array, mostValues: number): boolean {
  let at = 0;
  for (let values = 1, done = 0; done < values; done++) {
    if (at >= bytes.length) return false;
    const major = bytes[at] >> 5;
    let argument = bytes[at++] & 31;
    if (major === MAJOR.tag || argument > 27) return false;
    if (argument >= 24) {
      const end = at + 2 ** (argument - 24);
      if (end > bytes.length) return false;
      for (argument = 0; at < end; at++) argument = argument * 256 + bytes[at];
    }
    if (major === MAJOR.bytes || major === MAJOR.text) at += argument;
    else if (major === MAJOR.array) values += argument;
    else if (major === MAJOR.map) values += 2 * argument;
    if (values > mostValues) return false;
  }
  return at === bytes.length;
}

export function decodePlainCbor(bytes: Uint8Array, what: string, mostValues = bytes.length): unknown {
  if (!isPlain(bytes, mostValues)) throw new DamageError(`${what} is not valid CBOR, or holds too many values.`);
  return decodeCbor(bytes, what);
}
