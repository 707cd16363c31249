/** Small changes to valid inputs, which reach deeper into a parser than random ones do. */
import fc from "fast-check";

const ODD = [
  undefined,
  null,
  true,
  -1,
  0,
  1,
  3,
  255,
  0.5,
  2 ** 31,
  2 ** 53,
  Number.NaN,
  Number.POSITIVE_INFINITY,
  2n ** 60n,
  "",
  "../x",
  "x".repeat(3000),
  [],
  [null],
  {},
  { length: 1e9 },
  { toString: 1 },
];

/** Where in a value to change something, and what to put there. */
export const mutation = fc.tuple(
  fc.nat(),
  fc.oneof({ weight: 4, arbitrary: fc.constantFrom(...ODD) }, fc.jsonValue({ maxDepth: 2 })),
);

function pathsIn(value, path = []) {
  const isLeaf = typeof value !== "object" || value === null || value instanceof Uint8Array;
  return [path, ...(isLeaf ? [] : Object.keys(value).flatMap((key) => pathsIn(value[key], [...path, key])))];
}

function replaced(value, [key, ...rest], odd) {
  if (key === undefined) return odd;
  return Object.assign(Array.isArray(value) ? [...value] : { ...value }, { [key]: replaced(value[key], rest, odd) });
}

/** A copy of the value with one part replaced. */
export function mutated(value, [place, odd]) {
  const paths = pathsIn(value);
  return replaced(value, paths[place % paths.length], odd);
}

/** Places in some bytes, mostly near their start, and what to write there. */
export const damage = fc.array(fc.tuple(fc.oneof(fc.nat(511), fc.nat()), fc.nat(255)), { minLength: 1, maxLength: 4 });

export function damaged(bytes, how) {
  const copy = Buffer.from(bytes);
  for (const [place, byte] of how) copy[place % copy.length] = byte;
  return copy;
}

/** CBOR that announces more than it has, nests deeply, or uses the library's extensions. */
export const hostileCbor = fc.oneof(
  fc.uint8Array().map(Buffer.from),
  fc
    .constantFrom(
      "9a05f5e100",
      "ba00f00000",
      "9b7fffffffffffffff",
      "9f",
      "7a7fffffff",
      "d81b8266526567457870612e",
      "d81c81d81d00",
      "d9dfff8319e0008161610a",
      `${"81".repeat(20_000)}00`,
    )
    .map((hex) => Buffer.from(hex, "hex")),
);
