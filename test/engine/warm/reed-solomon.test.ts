import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import fc from "fast-check";
import { columnsOf, derive } from "../../../engine/warm/code/reed-solomon.ts";
import { choices } from "../../support/arbitraries.ts";

function encode(data, parity, length) {
  const shards = columnsOf({ data, parity });
  const rows = shards.map(() => randomBytes(length));
  derive({ known: shards.slice(0, data), bytes: rows.slice(0, data), wanted: shards.slice(data) }, rows.slice(data));
  return rows;
}

function expectDecodes(rows, wanted) {
  const known = [...rows.keys()].filter((shard) => !wanted.includes(shard));
  const made = derive(
    { known, bytes: known.map((shard) => rows[shard]), wanted },
    wanted.map(() => Buffer.alloc(rows[0].length)),
  );
  expect(made).toEqual(wanted.map((shard) => rows[shard]));
}

/** Long multiplication, with no table. */
function times(a, b) {
  let sum = 0;
  for (let bit = 0, shifted = a; bit < 8; bit++, shifted = (shifted << 1) ^ (shifted & 0x80 ? 0x11d : 0))
    if (b & (1 << bit)) sum ^= shifted;
  return sum;
}

test("the parity is that of the documented matrix", () => {
  const rows = encode(10, 4, 100);
  const over = (value) => Array.from({ length: 256 }, (_, at) => at).find((other) => times(value, other) === 1);
  for (let shard = 10; shard < 14; shard++)
    expect(rows[shard]).toEqual(
      rows[0].map((_, at) => rows.slice(0, 10).reduce((sum, row, data) => sum ^ times(row[at], over(shard ^ data)), 0)),
    );
});

test("with 10+4, every choice of 4 lost shards decodes", () => {
  const [rows, all] = [encode(10, 4, 8300), choices(14, 4)];
  expect(all).toHaveLength(1001);
  for (const lost of all) expectDecodes(rows, lost);
});

test("any code decodes any length", () => {
  const cases = fc
    .tuple(fc.integer({ min: 1, max: 32 }), fc.integer({ min: 1, max: 16 }))
    .chain(([data, parity]) =>
      fc.tuple(
        fc.constant(data),
        fc.shuffledSubarray(columnsOf({ data, parity }), { minLength: parity, maxLength: parity }),
        fc.integer({ min: 1, max: 20_000 }),
      ),
    );
  fc.assert(fc.property(cases, ([data, lost, length]) => expectDecodes(encode(data, lost.length, length), lost)));
});
