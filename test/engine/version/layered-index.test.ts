import { expect, test } from "bun:test";
import fc from "fast-check";
import { DamageError } from "../../../engine/errors.ts";
import { KeyFilter } from "../../../engine/version/key-filter.ts";
import { chooseSizeCode, LayeredIndex, LayeredIndexBuilder } from "../../../engine/version/layered-index.ts";
import { Random } from "../../support/random.ts";

/** Builds the index of [prefix, size] pairs, and the plain map that it has to agree with. */
function build(pairs) {
  pairs.sort(([a], [b]) => a - b);
  const builder = new LayeredIndexBuilder(pairs.length, chooseSizeCode(pairs.slice(0, 50).map(([, size]) => size)));
  const map = new Map();
  let placeUnits = 0;
  for (const [prefix, sizeUnits] of pairs) {
    builder.add(prefix, sizeUnits);
    map.set(prefix, [...(map.get(prefix) ?? []), { placeUnits, sizeUnits }]);
    placeUnits += sizeUnits;
  }
  return { files: builder.finish(), map, placeUnits };
}

const anyPrefix = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const collidingPrefix = fc.constantFrom(0, 1, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1);
const size = fc.oneof(fc.integer({ min: 30, max: 40 }), fc.integer({ min: 1, max: 17_000_000 }));
const pairLists = fc.array(fc.tuple(fc.oneof(anyPrefix, collidingPrefix), size), { maxLength: 1500, size: "max" });

test("the index agrees with a plain map, with colliding prefixes", () => {
  fc.assert(
    fc.property(pairLists, fc.array(anyPrefix), (pairs, others) => {
      const { files, map } = build(pairs);
      const index = new LayeredIndex(files);
      for (const prefix of [...map.keys(), ...others]) expect(index.find(prefix)).toEqual(map.get(prefix) ?? []);
    }),
    { numRuns: 60 },
  );
});

test("places go on past 2^32", () => {
  const random = new Random(1);
  const pairs = Array.from({ length: 20_000 }, () => [random.below(2 ** 32), 1 + random.below(16_000_000)]);
  const { files, map, placeUnits } = build(pairs);
  const index = new LayeredIndex(files);
  expect(placeUnits).toBeGreaterThan(2 ** 36);
  for (const [prefix, slots] of map) expect(index.find(prefix)).toEqual(slots);
});

test("a few large blobs do not widen every entry", () => {
  const random = new Random(2);
  const sized = (sizeOf) =>
    new LayeredIndex(build(Array.from({ length: 50_000 }, () => [random.below(2 ** 32), sizeOf()])).files);
  const even = sized(() => 60 + random.below(10));
  const skewed = sized(() => (random.chance(0.005) ? 250_000 : 60 + random.below(10)));
  expect(skewed.sizeBytes).toBeLessThan(even.sizeBytes * 1.02);
});

test("damaged index files give slots or a typed error, and never hang", () => {
  fc.assert(
    fc.property(
      pairLists,
      fc.constantFrom("layerIndex", "needleIndex"),
      fc.nat(),
      fc.nat(255),
      fc.boolean(),
      (pairs, name, place, value, isCut) => {
        const { files, map } = build(pairs);
        const at = place % files[name].length;
        if (isCut) files[name] = files[name].subarray(0, at);
        else files[name][at] = value;
        try {
          const index = new LayeredIndex(files);
          for (const prefix of map.keys()) expect(index.find(prefix).length).toBeLessThanOrEqual(pairs.length);
        } catch (error) {
          expect(error).toBeInstanceOf(DamageError);
        }
      },
    ),
    { numRuns: 300 },
  );
});

test("the filter holds every key, and about 1% of others, in 1.2 bytes a key", () => {
  const keyOf = (number) => Bun.SHA256.hash(String(number), "hex").slice(0, 32);
  const built = KeyFilter.sizedFor(50_000);
  for (let at = 0; at < 50_000; at++) built.add(keyOf(at));
  const filter = new KeyFilter(Buffer.from(built.bytes));
  const held = (from) =>
    Array.from({ length: 50_000 }, (_, at) => filter.mayHold(keyOf(from + at))).filter(Boolean).length;
  expect(held(0)).toBe(50_000);
  expect(held(50_000)).toBeWithin(400, 620);
  expect(filter.bytes.length).toBe(16 + 60_000);
  expect(() => new KeyFilter(built.bytes.subarray(0, 17))).toThrow(DamageError);
});
