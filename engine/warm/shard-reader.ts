/**
 * Reads ranges of a warm version from its shards. A healthy read goes straight to the data shards that hold the range. If such
 * a read fails or takes over a second, only that range is rebuilt from other shards, as in f4's backoff read, and from the nearest
 * that will do. The bytes that go to the decoder are always checked against their CRCs, so damage in one shard cannot spread to the
 * result. If too few shards can be read, the error is a `BusyError` while a host that may have others does not answer, and a
 * `WarmLossError` otherwise.
 */
import type { Clock } from "../clock.ts";
import { Mutex } from "../concurrency/mutex.ts";
import { hedged } from "../concurrency/patience.ts";
import { mapBounded } from "../concurrency/settle.ts";
import type { TaskRunner } from "../concurrency/task.ts";
import { BufferPool } from "../disk/buffer-pool.ts";
import { BusyError, DamageError, DiskError, keepFailure, StoreError, WarmLossError } from "../errors.ts";
import { columnOf, xorInto } from "./code/parts.ts";
import { type Recipe, recipeFor } from "./code/recipe.ts";
import { type Derivation, derive, deriveShards } from "./code/reed-solomon.ts";
import { SHARD_BLOCK_BYTES } from "./files/shard-file.ts";
import type { ShardShelf } from "./files/shard-shelf.ts";
import { gather, type ShardSource } from "./gather.ts";
import type { ShardMap } from "./shard-map.ts";
import { labelOf, rangesOf, type UnitRange, type WarmVersion } from "./warm-version.ts";

const RANGES_AT_ONCE = 4;
/** Rebuilds are limited, because each holds its range of `data` shards in memory. */
const REBUILDS_AT_ONCE = 16;
/** Up to this length, handing the bytes to a Worker would cost the event loop more than decoding them. */
const INLINE_BYTES = 128 * 1024;

/** A read of a shard that takes longer than this may be on a disk that hangs, so other shards are read too. */
const HEDGE_MS = 1000;
/** No client waits for a repair, and the other shards may be in other sites. */
const REPAIR_HEDGE_MS = 10_000;

/** What a read costs, by where the shard is. One from another site costs more than a whole part from this one. */
const COSTS = { here: 2, thisSite: 4, otherSite: 1000, extraIfDamaged: 1 };

/** Buffers for a rebuild's reads. Allocating one for each shard would cost more than the decoding. */
const ROOMS = new BufferPool(INLINE_BYTES + 2 * SHARD_BLOCK_BYTES, 64);

interface Rebuild {
  version: WarmVersion;
  wanted: readonly number[];
  hedgeMs: number;
  /** A shard whose read has failed or is overdue, and which is read again only as a last resort. */
  avoided?: number;
}

export class ShardReader {
  /** How many ranges have been rebuilt for reads. */
  rebuilds = 0;
  readonly #clock: Clock;
  readonly #shelf: ShardShelf;
  readonly #map: ShardMap;
  readonly #runTask: TaskRunner;
  readonly #lanes = Array.from({ length: REBUILDS_AT_ONCE }, () => new Mutex());
  readonly #worker = new Mutex();

  constructor(clock: Clock, shelf: ShardShelf, map: ShardMap, runTask: TaskRunner) {
    this.#clock = clock;
    this.#shelf = shelf;
    this.#map = map;
    this.#runTask = runTask;
  }

  /** Reads a range of the warm version's stream. Without `isChecked`, the caller must check the bytes itself. */
  async read(version: WarmVersion, offsetBytes: number, lengthBytes: number, isChecked: boolean): Promise<Buffer> {
    const rebuild = async (range: UnitRange & { shard: number }): Promise<Buffer> => {
      const lane = this.#lanes.find(({ isHeld }) => !isHeld) ?? this.#lanes[this.rebuilds % REBUILDS_AT_ONCE];
      this.rebuilds++;
      const order = { version, wanted: [range.shard], hedgeMs: HEDGE_MS, avoided: range.shard };
      return (await lane.run(() => this.#rebuild(order, range)))[0];
    };
    const readRange = async (range: UnitRange & { shard: number }): Promise<Buffer> => {
      let failure: StoreError | undefined;
      const bytes = await hedged(this.#clock, HEDGE_MS, [false, true], async (isRebuilt) => {
        const outcome = await (isRebuilt
          ? rebuild(range).catch(keepFailure)
          : this.#sourcesOf(version, range, isChecked).get(range.shard)?.read());
        if (!(outcome instanceof StoreError)) return outcome;
        if (isRebuilt) failure = outcome;
        return undefined;
      });
      if (!bytes) throw failure;
      return bytes;
    };
    const ranges = rangesOf(version, offsetBytes, lengthBytes);
    return ranges.length === 1
      ? readRange(ranges[0])
      : Buffer.concat(await mapBounded(ranges, RANGES_AT_ONCE, readRange));
  }

  /** Gets the same range of each of the shards, checked. Each is read or rebuilt, whichever takes less from far away. */
  readShards(version: WarmVersion, wanted: readonly number[], range: UnitRange): Promise<Buffer[]> {
    return this.#rebuild({ version, wanted, hedgeMs: REPAIR_HEDGE_MS }, range);
  }

  /** The shards of which some host has a copy. A source tries the nearest copy first. */
  #sourcesOf(version: WarmVersion, range: UnitRange, isChecked: boolean): Map<number, ShardSource> {
    const { domain, self, site } = this.#map.holders;
    const others = domain === "disk" ? [] : this.#map.copiesOf(version).filter(({ holder }) => holder.name !== self);
    const copies = [
      ...this.#shelf
        .of(version)
        .map(({ shard, isDamaged }) => ({ shard, isDamaged, host: this.#shelf, cost: COSTS.here })),
      ...others.map(({ shard, isDamaged, holder }) => ({
        shard,
        isDamaged,
        host: holder.host,
        cost: holder.site === site ? COSTS.thisSite : COSTS.otherSite,
      })),
    ];
    for (const copy of copies) copy.cost += copy.isDamaged ? COSTS.extraIfDamaged : 0;
    const sources = new Map<number, ShardSource>();
    for (const [shard, own] of Map.groupBy(
      copies.sort((a, b) => a.cost - b.cost),
      (copy) => copy.shard,
    )) {
      const read = async (room?: Buffer): Promise<Buffer | StoreError> => {
        let outcome: Buffer | StoreError | undefined;
        for (const host of new Set(own.map((copy) => copy.host))) {
          outcome = await host.read(version, shard, range, isChecked, room).catch(keepFailure);
          if (!(outcome instanceof StoreError)) break;
        }
        return outcome as Buffer | StoreError;
      };
      sources.set(shard, { cost: own[0].cost, read });
    }
    return sources;
  }

  async #rebuild(order: Rebuild, range: UnitRange, isMapFresh = false): Promise<Buffer[]> {
    const { version, wanted } = order;
    const sources = this.#sourcesOf(version, range, true);
    const rooms = range.endBytes - range.startBytes <= INLINE_BYTES ? ROOMS : undefined;
    const { recipe, rows, failures, release } = await gather(this.#clock, { ...order, sources, rooms });
    try {
      if (recipe) {
        await this.#cook(version, recipe, rows);
        const rowOf = (shard: number): Buffer => rows.get(shard) as Buffer;
        return wanted.map((shard) =>
          rooms && recipe.reads.includes(shard) ? Buffer.from(rowOf(shard)) : rowOf(shard),
        );
      }
    } finally {
      release();
    }
    if (!isMapFresh) return this.#map.refresh().then(() => this.#rebuild(order, range, true));
    const isDamage = (failure?: StoreError): boolean =>
      !failure || failure instanceof DamageError || failure instanceof DiskError;
    const costIfWhole = (shard: number): number =>
      sources.has(shard) && isDamage(failures.get(shard)) ? 1 : Number.POSITIVE_INFINITY;
    const halves = recipeFor(version, wanted, costIfWhole) && halvesOf(range);
    if (!halves) throw this.#tooFew(version, sources.size - failures.size, !failures.values().every(isDamage));
    const [first, second] = [await this.#rebuild(order, halves[0], true), await this.#rebuild(order, halves[1], true)];
    return first.map((bytes, at) => Buffer.concat([bytes, second[at]]));
  }

  /** Adds the rows that the recipe's steps compute. */
  async #cook(version: WarmVersion, { steps }: Recipe, rows: Map<number, Buffer>): Promise<void> {
    const columnsOf = (shards: readonly number[]): number[] => shards.map((shard) => columnOf(version, shard));
    for (const step of steps) {
      const bytes = step.from.map((shard) => rows.get(shard) as Buffer);
      if (step.kind === "xor") {
        rows.set(step.shard, xorInto(Buffer.allocUnsafe(bytes[0].length), bytes));
        continue;
      }
      const decoded = await this.#derive({ known: columnsOf(step.from), bytes, wanted: columnsOf(step.shards) });
      for (const [at, shard] of step.shards.entries()) rows.set(shard, decoded[at]);
    }
  }

  async #derive(order: Derivation): Promise<Buffer[]> {
    const { length } = order.bytes[0];
    if (length * order.wanted.length <= INLINE_BYTES)
      return derive(
        order,
        order.wanted.map(() => Buffer.allocUnsafe(length)),
      );
    const rows = await this.#worker.run(() => this.#runTask(deriveShards, order, {}));
    return rows.map(({ buffer, byteOffset }) => Buffer.from(buffer, byteOffset, length));
  }

  #tooFew(version: WarmVersion, count: number, mayPass: boolean): StoreError {
    const needed = version.spansSites
      ? `no two of its three parts have the ${version.data} each that it takes`
      : `it takes ${version.data}`;
    const what = `Only ${count} shards of ${labelOf(version)} can be read, and ${needed}.`;
    const absent = this.#map.holders.domain === "host" ? this.#map.absent : [];
    if (absent.length > 0 || mayPass)
      return new BusyError(`${what} Hosts that may have other shards do not answer. ${absent.join(" ")}`.trim());
    return new WarmLossError(what);
  }
}

/** Splits a range at a block's boundary, since shards may be damaged in different blocks. Undefined if it lies in one block. */
function halvesOf({ stripe, startBytes, endBytes }: UnitRange): [UnitRange, UnitRange] | undefined {
  const [first, last] = [startBytes, endBytes - 1].map((at) => Math.floor(at / SHARD_BLOCK_BYTES));
  const middle = Math.ceil((first + last) / 2) * SHARD_BLOCK_BYTES;
  return first === last
    ? undefined
    : [
        { stripe, startBytes, endBytes: middle },
        { stripe, startBytes: middle, endBytes },
      ];
}
