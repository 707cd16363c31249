import fc from "fast-check";
import { contentOf } from "./memory-host.ts";

const trickyCharacter = fc.constantFrom("\0", "\x01", "/", "a", "b", "é", "\uffff", "😀", "\ufeff", " ");
const text = (maxLength) =>
  fc.oneof(fc.string({ unit: trickyCharacter, maxLength }), fc.string({ unit: "binary", maxLength }));

export const blobNames = fc.record({
  bucket: fc.stringMatching(/^[a-z0-9.-]{3,63}$/),
  name: text(200).filter((name) => name !== ""),
  alt: text(16).filter((alt) => !alt.includes("\0")),
});

export const hex = (bytes) =>
  fc.uint8Array({ minLength: bytes, maxLength: bytes }).map((each) => Buffer.from(each).toString("hex"));

export const stamps = hex(11).map((rest) => `00${rest}`);

/** Past 2^32, where JavaScript's bit operators end. */
export const offsets = fc.integer({ min: 0, max: 2 ** 48 - 1 });

const headerBytes = fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes).toString("latin1"));

export const contents = fc
  .tuple(
    fc.uint8Array({ maxLength: 300 }),
    fc.record({
      cookie: fc.stringMatching(/^[\w-]{0,64}$/),
      contentType: fc.constantFrom("application/octet-stream", "image/png", "text/plain; name=\xe9"),
      headers: fc.array(fc.tuple(fc.stringMatching(/^[a-z-]{1,20}$/), headerBytes), { maxLength: 4 }),
      expiresMs: offsets,
    }),
  )
  .map(([body, metadata]) => contentOf(body, metadata));

export const summaries = fc.record({
  stamp: stamps,
  flags: fc.constantFrom(0, 1),
  blobBytes: fc.nat(),
  partCount: fc.nat(10_000),
  sizeBytes: fc.nat(16 * 1024 * 1024),
  expiresMs: offsets,
  md5: hex(16),
});

/** Every way to choose `count` of the numbers below `end`. */
export function choices(end, count) {
  if (count === 0) return [[]];
  return Array.from({ length: end }, (_, last) => choices(last, count - 1).map((rest) => [...rest, last])).flat();
}
