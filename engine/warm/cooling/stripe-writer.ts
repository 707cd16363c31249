import { settleAll } from "../../concurrency/settle.ts";
import type { DiskFile } from "../../disk/disk.ts";
import { encodeStripe, shardOfUnit, shardsOf, streamUnitsOf } from "../code/parts.ts";
import { checksumsOf, encodeShardHeader, unitOffsetOf } from "../files/shard-file.ts";
import type { WarmVersion } from "../warm-version.ts";

export type StripeShape = Omit<WarmVersion, "sizeBytes" | "slots">;

/** Cuts a stream into stripes, computes each stripe's parity, and writes each shard to its own file. */
export class StripeWriter {
  sizeBytes = 0;
  readonly #shape: StripeShape;
  readonly #files: readonly DiskFile[];
  /** The stripe that is being filled: the units of the stream, and then those that are computed from them. */
  readonly #stripe: Buffer;
  #filledBytes = 0;
  #stripes = 0;

  constructor(shape: StripeShape, files: readonly DiskFile[]) {
    this.#shape = shape;
    this.#files = files;
    this.#stripe = Buffer.allocUnsafe(files.length * shape.unitBytes);
  }

  async add(pieces: Iterable<Buffer>): Promise<void> {
    const dataBytes = streamUnitsOf(this.#shape) * this.#shape.unitBytes;
    for (const piece of pieces) {
      this.sizeBytes += piece.length;
      for (let at = 0; at < piece.length; ) {
        const copiedBytes = piece.copy(this.#stripe, this.#filledBytes, at, at + dataBytes - this.#filledBytes);
        at += copiedBytes;
        this.#filledBytes += copiedBytes;
        if (this.#filledBytes === dataBytes) await this.#flush();
      }
    }
  }

  async finish(slots: number): Promise<WarmVersion> {
    if (this.#filledBytes > 0) await this.#flush();
    const version = { ...this.#shape, sizeBytes: this.sizeBytes, slots };
    await settleAll(this.#files.map((file, shard) => file.write(0, [encodeShardHeader(version, shard)])));
    return version;
  }

  async #flush(): Promise<void> {
    const shape = this.#shape;
    const data = streamUnitsOf(shape);
    const stripe = this.#stripes++;
    const unitBytes = Math.ceil(this.#filledBytes / data);
    this.#stripe.fill(0, this.#filledBytes, data * unitBytes);
    const ofStream = Array.from({ length: data }, (_, unit) => shardOfUnit(shape, unit));
    const units: Buffer[] = [];
    for (const [at, shard] of [...new Set([...ofStream, ...shardsOf(shape)])].entries())
      units[shard] = this.#stripe.subarray(at * unitBytes, (at + 1) * unitBytes);
    encodeStripe(shape, units);
    const write = async (file: DiskFile, shard: number): Promise<void> => {
      await file.write(unitOffsetOf(shape, stripe), [units[shard]]);
      await file.write(unitOffsetOf(shape, stripe) + unitBytes, [checksumsOf(shape, shard, stripe, units[shard])]);
    };
    await settleAll(this.#files.map(write));
    this.#filledBytes = 0;
  }
}
