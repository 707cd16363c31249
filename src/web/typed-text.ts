/** Decodes text that a person has saved with an editor, whether it comes as a file or as a body. */

function encodingOf(bytes: Uint8Array): Bun.Encoding {
  const start = bytes.subarray(0, 2).toHex();
  // With no byte-order mark, UTF-16 shows by the zero half of its first character.
  if (start === "fffe" || (bytes.length >= 2 && bytes[0] !== 0 && bytes[1] === 0)) return "utf-16le" as Bun.Encoding;
  if (start === "feff" || (bytes.length >= 2 && bytes[0] === 0)) return "utf-16be" as Bun.Encoding;
  return "utf-8";
}

/** The text with no byte-order mark, or undefined if it is neither UTF-8 nor UTF-16. */
export function textOfTyped(bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}
