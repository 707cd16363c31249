/**
 * Finds the cheapest way to get some shards from others. A shard can be read, or decoded from enough shards of its part, or be the XOR
 * of the two others in its column, and each of those can in turn be got in any of these ways. The caller says what each read costs. With
 * reads from other sites made dear, a lost host is rebuilt within its site, and a lost site from as few columns as there is data.
 */
import { columnOf, partOf, partsOf, shardOfUnit, shardsOf, siblingsOf, streamUnitsOf } from "./parts.ts";
import type { Code } from "./reed-solomon.ts";

export type Step =
  { kind: "xor"; shard: number; from: number[] } | { kind: "decode"; shards: number[]; from: number[] };

export interface Recipe {
  reads: number[];
  /** In order, each after what it needs. */
  steps: Step[];
}

/** `costOf` gives infinity for a shard that cannot be read. Undefined if some wanted shard cannot be had in any way. */
export function recipeFor(
  code: Code,
  wanted: readonly number[],
  costOf: (shard: number) => number,
): Recipe | undefined {
  const costs = shardsOf(code).map(costOf);
  const recipe: Recipe = { reads: [], steps: [] };
  const had = new Set<number>();
  const take = (shard: number, sources: Sources): void => {
    if (had.has(shard)) return;
    const from = sources[shard];
    for (const source of from ?? []) take(source, sources);
    had.add(shard);
    // Whatever the recipe has already is free for the next shard.
    costs[shard] = 0;
    if (!from) recipe.reads.push(shard);
    else if (partOf(code, from[0]) !== partOf(code, shard)) recipe.steps.push({ kind: "xor", shard, from });
    else addDecoding(code, recipe, shard, from);
  };
  for (const shard of wanted.toSorted((a, b) => Math.sign(costs[a] - costs[b]) || a - b)) {
    const sources = had.has(shard) ? [] : cheapestSources(code, shard, costs);
    if (!sources) return undefined;
    take(shard, sources);
  }
  return recipe;
}

/** One pass of the decoder gives any number of shards of a part. */
function addDecoding(code: Code, { steps }: Recipe, shard: number, from: number[]): void {
  const earlier = steps.find((step) => step.kind === "decode" && partOf(code, step.from[0]) === partOf(code, shard));
  if (earlier?.kind === "decode") earlier.shards.push(shard);
  else
    steps.push({
      kind: "decode",
      shards: [shard],
      from: from.toSorted((a, b) => columnOf(code, a) - columnOf(code, b)),
    });
}

/** By shard, the shards from which it is computed, or undefined if it is read. */
type Sources = (number[] | undefined)[];

/** Settles the shards from the cheapest upwards, as Dijkstra's algorithm does, until the target is among them. */
function cheapestSources(code: Code, target: number, readCosts: readonly number[]): Sources | undefined {
  const costs = [...readCosts];
  const sources: Sources = [];
  const open = new Set(costs.keys());
  const settled = partsOf(code).map((): number[] => []);
  const offer = (shard: number, from: number[]): void => {
    const cost = from.reduce((sum, source) => sum + costs[source], 0);
    if (open.has(shard) && cost < costs[shard]) [costs[shard], sources[shard]] = [cost, from];
  };
  for (;;) {
    let next = target;
    for (const shard of open) if (costs[shard] < costs[next]) next = shard;
    if (costs[next] === Number.POSITIVE_INFINITY) return undefined;
    if (next === target) return sources;
    open.delete(next);
    const [one, other] = siblingsOf(code, next);
    if (code.spansSites && open.has(one) !== open.has(other))
      offer(open.has(one) ? one : other, [next, open.has(one) ? other : one]);
    const own = settled[partOf(code, next)];
    if (own.push(next) !== code.data) continue;
    const from = [...own];
    for (const shard of open) if (partOf(code, shard) === partOf(code, next)) offer(shard, from);
  }
}

/** The given shards, with all that can be computed from them. */
export function obtainableFrom(code: Code, given: Iterable<number>): Set<number> {
  const had = new Set(given);
  for (let before = -1; had.size > before; ) {
    before = had.size;
    const counts = partsOf(code).map(() => 0);
    for (const shard of had) counts[partOf(code, shard)]++;
    for (const shard of shardsOf(code)) {
      const isSum = code.spansSites && siblingsOf(code, shard).every((other) => had.has(other));
      if (isSum || counts[partOf(code, shard)] >= code.data) had.add(shard);
    }
  }
  return had;
}

/** Whether the whole stream can be computed from these shards. */
export function isRecoverable(code: Code, given: Iterable<{ shard: number }>): boolean {
  const had = obtainableFrom(
    code,
    Array.from(given, ({ shard }) => shard),
  );
  return Array.from({ length: streamUnitsOf(code) }, (_, unit) => shardOfUnit(code, unit)).every((shard) =>
    had.has(shard),
  );
}
