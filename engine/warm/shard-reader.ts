/**
 * Reads ranges of a warm version from its shards. A healthy read goes straight to the data shards that hold the range. If such
 * a read fails or takes over a second, only that range is rebuilt from the other shards, as in f4's backoff read. The bytes
 * that go to the decoder are always checked against their CRCs, so damage in one shard cannot spread to the result. If too few
 * shards can be read, the error is a `BusyError` while a host that may have others does not answer, and a `WarmLossError`
 * otherwise.
 */
import type { Clock } from "../clock.ts";
import { Mutex } from "../concurrency/mutex.ts";
import { hedged } from "../concurrency/patience.ts";
import { mapBounded, settleAll } from "../concurrency/settle.ts";
import type { TaskRunner } from "../concurrency/task.ts";
import { BufferPool } from "../disk/buffer-pool.ts";
import { BusyError, DamageError, DiskError, keepFailure, StoreError, WarmLossError } from "../errors.ts";
import { type Derivation, derive, deriveShards, shardsOf } from "./code/reed-solomon.ts";
import { SHARD_BLOCK_BYTES } from "./files/shard-file.ts";
import type { ShardShelf } from "./files/shard-shelf.ts";
import type { ShardHost } from "./shard-host.ts";
import type { ShardMap } from "./shard-map.ts";
import { labelOf, rangesOf, type UnitRange, type WarmVersion } from "./warm-version.ts";

const RANGES_AT_ONCE = 4;
/** Rebuilds are limited, because each holds its range of `data` shards in memory. */
const REBUILDS_AT_ONCE = 16;
/** Up to this length, handing the bytes to a Worker would cost the event loop more than decoding them. */
const INLINE_BYTES = 128 * 1024;

/** A read of a shard that takes longer than this may be on a disk that hangs, so other shards are read too. */
const HEDGE_MS = 1000;

/** Buffers for a rebuild's reads. Allocating one for each shard would cost more than the decoding. */
const ROOMS = new BufferPool(INLINE_BYTES + 2 * SHARD_BLOCK_BYTES, 64);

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
      return (await lane.run(() => this.#rebuild(version, [range.shard], range)))[0];
    };
    const readRange = async (range: UnitRange & { shard: number }): Promise<Buffer> => {
      let failure: StoreError | undefined;
      const bytes = await hedged(this.#clock, HEDGE_MS, [false, true], async (isRebuilt) => {
        const outcome = await (isRebuilt
          ? rebuild(range).catch(keepFailure)
          : this.#readShard(version, range.shard, range, isChecked));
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

  /** Reads and checks the same range of each of the shards, and rebuilds it for those that cannot be read. */
  async readShards(version: WarmVersion, shards: readonly number[], range: UnitRange): Promise<Buffer[]> {
    const copies = await settleAll(shards.map((shard) => this.#readShard(version, shard, range, true)));
    const lacking = shards.filter((_, at) => copies[at] instanceof StoreError);
    const rebuilt = lacking.length > 0 ? await this.#rebuild(version, lacking, range) : [];
    return copies.map((copy, at) => (copy instanceof StoreError ? rebuilt[lacking.indexOf(shards[at])] : copy));
  }

  /** Returns a function that lists the hosts that have a shard, with this host first. */
  #holdersOf(version: WarmVersion): (shard: number) => ShardHost[] {
    const own = this.#shelf.of(version);
    const others =
      this.#map.holders.domain === "disk"
        ? []
        : this.#map.copiesOf(version).filter(({ holder }) => holder.name !== this.#map.holders.self);
    return (shard) => [
      ...(own.some((copy) => copy.shard === shard) ? [this.#shelf] : []),
      ...others.filter((copy) => copy.shard === shard).map(({ holder }) => holder.host),
    ];
  }

  async #readShard(
    version: WarmVersion,
    shard: number,
    range: UnitRange,
    isChecked: boolean,
    hosts = this.#holdersOf(version)(shard),
    room?: Buffer,
  ): Promise<Buffer | StoreError> {
    let failure: StoreError | undefined;
    for (const host of hosts) {
      const bytes = await host.read(version, shard, range, isChecked, room).catch(keepFailure);
      if (!(bytes instanceof StoreError)) return bytes;
      failure = bytes;
    }
    return failure ?? NOT_FOUND;
  }

  async #rebuild(
    version: WarmVersion,
    wanted: readonly number[],
    range: UnitRange,
    isMapFresh = false,
  ): Promise<Buffer[]> {
    const holdersOf = this.#holdersOf(version);
    // The wanted shards come last. Their reads have failed, but perhaps in another block, or on a host that has passed them on.
    const rankOf = (shard: number): number =>
      wanted.includes(shard) ? 2 : Number(holdersOf(shard)[0] !== this.#shelf);
    const waiting = shardsOf(version)
      .map((shard) => [rankOf(shard), shard])
      .sort(([a], [b]) => a - b)
      .map(([, shard]) => shard);
    const valid = new Map<number, Buffer>();
    const failures: StoreError[] = [];
    const rooms: Buffer[] = [];
    const enough = Promise.withResolvers<void>();
    let running = 0;
    const readNext = async (): Promise<void> => {
      running++;
      const room = range.endBytes - range.startBytes <= INLINE_BYTES ? ROOMS.take() : undefined;
      let isUsed = false;
      while (!isUsed && valid.size < version.data && waiting.length > 0) {
        const shard = waiting.shift() as number;
        const bytes = await this.#readShard(version, shard, range, true, holdersOf(shard), room);
        isUsed = !(bytes instanceof StoreError) && valid.size < version.data;
        if (isUsed) valid.set(shard, bytes as Buffer);
        else if (bytes instanceof StoreError && bytes !== NOT_FOUND) failures.push(bytes);
      }
      // An abandoned read owns its buffer until it ends.
      if (room && isUsed) rooms.push(room);
      else if (room) ROOMS.give(room);
      if (--running === 0 || valid.size === version.data) enough.resolve();
    };
    const start = (count: number): void => {
      for (let at = 0; at < count; at++) readNext().catch(enough.reject);
    };
    start(version.data);
    await enough.promise.finally(this.#clock.after(HEDGE_MS, () => start(waiting.length)));
    const known = [...valid.keys()].sort((a, b) => a - b);
    try {
      if (wanted.every((shard) => valid.has(shard)))
        return wanted.map((shard) => Buffer.from(valid.get(shard) as Buffer));
      if (valid.size === version.data)
        return await this.#derive({ known, bytes: known.map((shard) => valid.get(shard) as Buffer), wanted });
    } finally {
      for (const room of rooms) ROOMS.give(room);
    }
    if (!isMapFresh) return this.#map.refresh().then(() => this.#rebuild(version, wanted, range, true));
    const damaged = failures.filter((failure) => failure instanceof DamageError || failure instanceof DiskError).length;
    const halves = valid.size + damaged >= version.data ? halvesOf(range) : undefined;
    if (!halves) throw this.#tooFew(version, valid.size, failures.length > damaged);
    const [first, second] = [
      await this.#rebuild(version, wanted, halves[0], true),
      await this.#rebuild(version, wanted, halves[1], true),
    ];
    return first.map((bytes, at) => Buffer.concat([bytes, second[at]]));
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
    const what = `Only ${count} shards of ${labelOf(version)} can be read, and it takes ${version.data}.`;
    const absent = this.#map.holders.domain === "host" ? this.#map.absent : [];
    if (absent.length > 0 || mayPass)
      return new BusyError(`${what} Hosts that may have other shards do not answer. ${absent.join(" ")}`.trim());
    return new WarmLossError(what);
  }
}

const NOT_FOUND = new DamageError("No host is known to have the shard.");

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
