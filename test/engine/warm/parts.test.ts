/** The code across three sites: whatever can be computed is computed right, and from as little far away as will do. */
import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import fc from "fast-check";
import { columnOf, encodeStripe, partOf, shardsOf, shardsOfPart, xorInto } from "../../../engine/warm/code/parts.ts";
import { isRecoverable, obtainableFrom, recipeFor } from "../../../engine/warm/code/recipe.ts";
import { derive } from "../../../engine/warm/code/reed-solomon.ts";

const F4 = { data: 10, parity: 4, spansSites: true };

function cooked(code, { reads, steps }, stripe) {
  const rows = new Map(reads.map((shard) => [shard, stripe[shard]]));
  const columns = (shards) => shards.map((shard) => columnOf(code, shard));
  for (const { kind, shard, shards, from } of steps) {
    const bytes = from.map((source) => rows.get(source));
    if (kind === "xor") rows.set(shard, xorInto(Buffer.alloc(37), bytes));
    else
      for (const [at, row] of derive(
        { known: columns(from), bytes, wanted: columns(shards) },
        shards.map(() => Buffer.alloc(37)),
      ).entries())
        rows.set(shards[at], row);
  }
  return rows;
}

test("a recipe gives the right bytes from the shards that are left, exactly when they are enough", () => {
  const codes = fc.record({
    data: fc.integer({ min: 1, max: 5 }),
    parity: fc.integer({ min: 1, max: 3 }),
    spansSites: fc.boolean(),
  });
  const costs = fc.array(fc.constantFrom(1, 4, 1000, Infinity, Infinity), { minLength: 24, maxLength: 24 });
  let solved = 0;
  fc.assert(
    fc.property(codes, costs, fc.uniqueArray(fc.nat(23), { minLength: 1 }), (code, cost, picks) => {
      const stripe = shardsOf(code).map(() => randomBytes(37));
      encodeStripe(code, stripe);
      const wanted = picks.filter((shard) => shard < stripe.length);
      const recipe = recipeFor(code, wanted, (shard) => cost[shard]);
      const obtainable = obtainableFrom(
        code,
        shardsOf(code).filter((shard) => cost[shard] < Infinity),
      );
      expect(recipe !== undefined).toBe(wanted.every((shard) => obtainable.has(shard)));
      if (!recipe) return;
      solved += Number(recipe.steps.length > 1);
      expect(recipe.reads.filter((shard) => cost[shard] === Infinity)).toEqual([]);
      const rows = cooked(code, recipe, stripe);
      expect(wanted.map((shard) => rows.get(shard))).toEqual(wanted.map((shard) => stripe[shard]));
    }),
    { numRuns: 2000, seed: 1 },
  );
  expect(solved).toBeGreaterThan(100);
});

test("a site and four shards of each other site can be lost, but not two sites", () => {
  const without = (isLost) => shardsOf(F4).flatMap((shard) => (isLost(shard) ? [] : [{ shard }]));
  for (const site of [0, 1, 2]) {
    const lost = (count) => (shard) =>
      partOf(F4, shard) === site || (columnOf(F4, shard) + 3 * partOf(F4, shard)) % 14 < count;
    expect([isRecoverable(F4, without(lost(4))), isRecoverable(F4, without(lost(5)))]).toEqual([true, false]);
    expect(
      isRecoverable(
        F4,
        without((shard) => partOf(F4, shard) !== site),
      ),
    ).toBe(false);
  }
});

test.each([
  [4, 0],
  [5, 2],
  [14, 20],
])("a site that has lost %i shards rebuilds them with %i reads from the others", (count, far) => {
  for (const site of [0, 1, 2]) {
    const lost = shardsOfPart(F4, site).slice(14 - count);
    const { reads } = recipeFor(F4, lost, (shard) =>
      lost.includes(shard) ? Infinity : partOf(F4, shard) === site ? 4 : 1000,
    );
    expect(reads.filter((shard) => partOf(F4, shard) !== site)).toHaveLength(far);
  }
});
