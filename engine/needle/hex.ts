/** Keys, stamps and MD5s are short hex strings. These loops convert them without a substring or a call into native code. */

const DIGITS = Buffer.from("0123456789abcdef");

function digitAt(text: string, at: number): number {
  const code = text.charCodeAt(at);
  return (code & 0xf) + (code >> 6) * 9;
}

/** Parses the hex digits from `start` up to `end`. There may be at most 13, so that the number is exact. */
export function hexBetween(text: string, start: number, end: number): number {
  let value = 0;
  for (let at = start; at < end; at++) value = value * 16 + digitAt(text, at);
  return value;
}

export function writeHex(text: string, into: Uint8Array, at: number): void {
  for (let digit = 0; digit < text.length; digit += 2)
    into[at + (digit >> 1)] = (digitAt(text, digit) << 4) | digitAt(text, digit + 1);
}

/** Writes the bytes from `start` up to `end` as hex digits, and returns the offset after them. */
export function spellHex(bytes: Uint8Array, start: number, end: number, into: Uint8Array, at: number): number {
  for (let from = start; from < end; from++) {
    into[at++] = DIGITS[bytes[from] >> 4];
    into[at++] = DIGITS[bytes[from] & 0xf];
  }
  return at;
}
