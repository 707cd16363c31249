import { expect, test } from "bun:test";
import fc from "fast-check";
import { sortRecords } from "../../../engine/sort/radix-sort.ts";
import { offsetsIn, RecordBuffer } from "../../../engine/sort/records.ts";
import { pairsOf } from "../../support/records.ts";

/** Keys that share long prefixes, are prefixes of each other, and repeat. */
const keys = fc.string({ unit: fc.constantFrom("\0", "\x01", "a", "\xff", "shared/".repeat(40)), maxLength: 5 });

test("records are sorted as their keys are as strings, and equal ones keep their order", () => {
  fc.assert(
    fc.property(fc.array(keys, { maxLength: 600, size: "max" }), (given) => {
      const pairs = given.map((key, at) => [key, Buffer.from(`${at}`)]);
      const records = new RecordBuffer();
      for (const [key, value] of pairs) records.add(key, value);
      const offsets = sortRecords(records.bytes, offsetsIn(records.filled));
      expect(pairsOf({ bytes: records.bytes, offsets })).toEqual(
        pairs.sort(([a], [b]) => (a < b ? -1 : Number(a > b))),
      );
    }),
  );
});
