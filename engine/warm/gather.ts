/**
 * Reads the rows from which some shards can be computed. It starts the reads of the cheapest recipe, and chooses again whenever one of
 * them fails or is overdue. What has arrived is kept for the next recipe, and an overdue read still counts if it ends first.
 */
import type { Clock } from "../clock.ts";
import type { BufferPool } from "../disk/buffer-pool.ts";
import { StoreError } from "../errors.ts";
import { type Recipe, recipeFor } from "./code/recipe.ts";
import type { Code } from "./code/reed-solomon.ts";

const OVERDUE_COST = 1e9;

export interface ShardSource {
  cost: number;
  /** It may use `room` until it has ended. */
  read(room?: Buffer): Promise<Buffer | StoreError>;
}

export interface GatherOrder {
  version: Code;
  wanted: readonly number[];
  sources: ReadonlyMap<number, ShardSource>;
  /** A read that takes longer than this is overdue. */
  hedgeMs: number;
  /** A shard that counts as overdue from the start. */
  avoided?: number;
  rooms?: BufferPool;
}

export interface Gathered {
  /** All its reads are in `rows`. Undefined if too few shards could be read. */
  recipe?: Recipe;
  rows: Map<number, Buffer>;
  failures: ReadonlyMap<number, StoreError>;
  /** Gives the rooms back. No row that was read may be used after that. */
  release(): void;
}

export function gather(
  clock: Clock,
  { version, wanted, sources, hedgeMs, avoided, rooms }: GatherOrder,
): Promise<Gathered> {
  const { promise, resolve, reject } = Promise.withResolvers<Gathered>();
  const [rows, failures] = [new Map<number, Buffer>(), new Map<number, StoreError>()];
  const [started, overdue] = [new Set<number>(), new Set(avoided === undefined ? [] : [avoided])];
  const used: Buffer[] = [];
  let recipe: Recipe | undefined;
  let isOver = false;
  let cancelTimer: (() => void) | undefined;

  const costOf = (shard: number): number => {
    if (rows.has(shard)) return 0;
    const source = failures.has(shard) ? undefined : sources.get(shard);
    if (!source) return Number.POSITIVE_INFINITY;
    // A read that is under way costs nothing more, but must not seem as good as one that has arrived.
    return overdue.has(shard) ? OVERDUE_COST : started.has(shard) ? 0.001 : source.cost;
  };
  const endIfDone = (): void => {
    if (recipe && !recipe.reads.every((shard) => rows.has(shard))) return;
    isOver = true;
    cancelTimer?.();
    const release = (): void => {
      for (const room of used.splice(0)) rooms?.give(room);
    };
    resolve({ recipe, rows, failures, release });
  };
  const read = async (shard: number): Promise<void> => {
    started.add(shard);
    const room = rooms?.take();
    const outcome = await (sources.get(shard) as ShardSource).read(room);
    const isUsed = !isOver && !(outcome instanceof StoreError);
    if (room && isUsed) used.push(room);
    else if (room) rooms?.give(room);
    if (isOver) return;
    if (outcome instanceof StoreError) failures.set(shard, outcome);
    else rows.set(shard, outcome);
    if (isUsed && overdue.size <= Number(avoided !== undefined && avoided !== shard)) endIfDone();
    else choose();
  };
  const choose = (): void => {
    recipe = recipeFor(version, wanted, costOf);
    const fresh = recipe?.reads.filter((shard) => !started.has(shard)) ?? [];
    for (const shard of fresh) read(shard).catch(reject);
    if (fresh.length > 0) {
      cancelTimer?.();
      cancelTimer = clock.after(hedgeMs, () => {
        for (const shard of started) overdue.add(shard);
        choose();
      });
    }
    endIfDone();
  };
  choose();
  return promise;
}
