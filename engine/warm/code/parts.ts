/**
 * How a warm version's shards are numbered. A plain version has one *part*: the shards of one Reed-Solomon code. A version that spans
 * sites has three, one for each site. The first two each hold half of every stripe, and the third holds their XOR. The code is linear,
 * so the parity of the third is also the XOR of the others' parity. A *column* is the shards of the same rank in each part, and any
 * two of a column give the third.
 *
 *              data                parity
 *   part 0     0  1 …  9     10 … 13        the first half of each stripe
 *   part 1    14 15 … 23     24 … 27        the second half
 *   part 2    28 29 … 37     38 … 41        part 0 XOR part 1
 */
import { multiplyRows } from "./kernel.ts";
import { type Code, columnsOf, derive } from "./reed-solomon.ts";

export const SITE_PARTS = 3;
const SUM = [Uint8Array.of(1, 1)];

export function partsOf({ spansSites }: Code): number[] {
  return spansSites ? [0, 1, 2] : [0];
}

export function shardsOf(code: Code): number[] {
  return partsOf(code).flatMap((part) => shardsOfPart(code, part));
}

export function shardsOfPart(code: Code, part: number): number[] {
  return columnsOf(code).map((column) => shardAt(code, part, column));
}

export function shardAt({ data, parity }: Code, part: number, column: number): number {
  return part * (data + parity) + column;
}

export function partOf({ data, parity }: Code, shard: number): number {
  return Math.floor(shard / (data + parity));
}

export function columnOf({ data, parity }: Code, shard: number): number {
  return shard % (data + parity);
}

/** The other shards of the shard's column, whose XOR it is. A plain version has none. */
export function siblingsOf(code: Code, shard: number): number[] {
  const column = partsOf(code).map((part) => shardAt(code, part, columnOf(code, shard)));
  return column.filter((other) => other !== shard);
}

/** How many units of the stream one stripe has. */
export function streamUnitsOf({ data, spansSites }: Code): number {
  return spansSites ? 2 * data : data;
}

/** The shard that holds that unit of each stripe unchanged. */
export function shardOfUnit(code: Code, unit: number): number {
  return shardAt(code, Math.floor(unit / code.data), unit % code.data);
}

export function xorInto<Row extends Uint8Array>(into: Row, pair: readonly Uint8Array[]): Row {
  multiplyRows(SUM, pair, [into]);
  return into;
}

/** Fills in one stripe's rows, by shard, of which those that hold the stream must be set. */
export function encodeStripe(code: Code, rows: readonly Uint8Array[]): void {
  const { data } = code;
  const columns = columnsOf(code);
  for (const part of partsOf(code)) {
    const own = shardsOfPart(code, part).map((shard) => rows[shard]);
    if (part < SITE_PARTS - 1)
      derive(
        { known: columns.slice(0, data), bytes: own.slice(0, data), wanted: columns.slice(data) },
        own.slice(data),
      );
    else for (const column of columns) xorInto(own[column], [rows[column], rows[shardAt(code, 1, column)]]);
  }
}
