/** The filter sets private fields of its library. These tests fail if a new release of that library stops going by them. */
import { expect, test } from "bun:test";
import { FILE_HEADER_BYTES } from "../../../engine/disk/file-header.ts";
import { KeyFilter } from "../../../engine/version/key-filter.ts";

const keysOf = (prefix, count) => Array.from({ length: count }, (_, at) => Bun.MD5.hash(`${prefix} ${at}`, "hex"));

test("a key sets exactly the bits that the format names, in the file's own bytes", () => {
  const filter = KeyFilter.sizedFor(1000);
  const expected = Buffer.alloc(1200);
  for (const key of keysOf("stored", 1000)) {
    filter.add(key);
    const [first, step] = [key.slice(8, 20), key.slice(20, 32)].map((hex) => BigInt(`0x${hex}`));
    for (let at = 0n; at < 7n; at++) {
      const bit = Number((first + at * step) % 9600n);
      expected[bit >> 3] |= 1 << (bit & 7);
    }
  }
  expect(filter.bytes.subarray(FILE_HEADER_BYTES)).toEqual(expected);
});

test("a filter that is loaded from those bytes has every key, and about one in a hundred others", () => {
  const written = KeyFilter.sizedFor(10_000);
  for (const key of keysOf("stored", 10_000)) written.add(key);
  const loaded = new KeyFilter(Buffer.from(written.bytes));
  expect(keysOf("stored", 10_000).every((key) => loaded.mayHold(key))).toBe(true);
  expect(keysOf("other", 10_000).filter((key) => loaded.mayHold(key)).length).toBeWithin(50, 150);
});
